"""Progress bars."""

from typing import Any


def bar(name: str, total: int | None, **options: Any) -> Any:
    """Return a tqdm bar."""
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install 'torch_splitting[progress]'") from error
    return tqdm(desc=name, total=total, **options)
