"""Running a model so that it leaves no trace."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import Tensor, nn

from torch_splitting._core.random_state import rewinder


@contextmanager
def same_buffers(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Lend the modules copies of their buffers, so that BatchNorm statistics and the like stay put."""
    originals = [(module._buffers, dict(module._buffers)) for module in modules if module._buffers]
    try:
        for buffers, original in originals:
            buffers.update({name: buffer.clone() for name, buffer in original.items() if buffer is not None})
        yield
    finally:
        for buffers, original in originals:
            buffers.update(original)


@contextmanager
def same_randomness(params: Iterable[Tensor]) -> Iterator[None]:
    """Rewind the global generators afterwards, so that their draws repeat."""
    rewind = rewinder(params)
    try:
        yield
    finally:
        rewind()
