"""Opens TensorBoard's writer, for the monitor and the solvers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol


class Writer(Protocol):
    """The least that a `SummaryWriter`, or a stand-in for one, must offer."""

    def add_scalar(self, tag: str, scalar_value: float, global_step: int, /) -> Any: ...


LogDir = str | os.PathLike[str] | Writer


def check_log_dir(name: str, value: Any) -> None:
    """Refuse what is neither a folder, a writer nor None."""
    if not (isinstance(value, str | os.PathLike | None) or hasattr(value, "add_scalar")):
        raise TypeError(f"{name} must be a folder or a SummaryWriter, got {value!r}")


@contextmanager
def opened(log_dir: LogDir | None) -> Iterator[Any]:
    """Lend a writer for a folder, by default a new one under runs/. A caller's own writer stays open."""
    if not isinstance(log_dir, str | os.PathLike | None):
        yield log_dir
        getattr(log_dir, "flush", lambda: None)()
        return
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as error:
        raise ImportError("logging needs TensorBoard: pip install 'torch_splitting[tensorboard]'") from error
    with SummaryWriter(None if log_dir is None else os.fspath(log_dir)) as writer:
        yield writer
