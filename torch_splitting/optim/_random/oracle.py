"""Calls to a noisy loss: its value, a stream of samples, and flat gradients."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core import checks, shards
from torch_splitting.optim._step import precision
from torch_splitting.optim.base import Closure


def loss_value(loss: Any) -> float:
    """Return what a closure returned as a float, which may be NaN."""
    try:
        return float(loss.detach() if isinstance(loss, Tensor) else loss)
    except (TypeError, ValueError, RuntimeError) as error:
        got = f"shape {tuple(loss.shape)}" if hasattr(loss, "shape") else repr(loss)
        raise TypeError(f"the loss must be a single number, got {got}") from error


def in_process_group() -> bool:
    """Whether this is one of several processes of `torch.distributed`."""
    dist = torch.distributed
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def mean_over_processes(values: list[float], device: torch.device) -> list[float]:
    """Return the mean of each value over the default process group."""
    total = torch.tensor(values, dtype=torch.float64, device=device)
    torch.distributed.all_reduce(total)
    return (total / torch.distributed.get_world_size()).tolist()


def is_frozen(param: Tensor) -> bool:
    """Whether this is a module's parameter that is switched off. A plain tensor needs no `requires_grad`."""
    return isinstance(param, torch.nn.Parameter) and not param.requires_grad


def sampled_losses(loss_fn: Callable[..., Any], data: Iterable[Any] | None) -> Iterator[Closure]:
    """Yield a closure for each batch of `data`, pass after pass, or with no data `loss_fn` itself."""
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be a function, got {loss_fn!r}")
    if data is None:
        yield from itertools.repeat(loss_fn)
    while data is not None:
        empty = True
        for batch in data:
            empty = False
            yield functools.partial(loss_fn, batch)
        if empty:
            raise ValueError("data ran out of batches: pass a list, a DataLoader or an endless iterator")


class FlatParameters:
    """Parameters, read and written as one vector."""

    def __init__(self, params: Iterable[Tensor], user: str, *, differentiated: bool) -> None:
        if isinstance(params, Tensor):
            raise TypeError("params must be an iterable of tensors, got one tensor: put it in a list")
        given = [checks.floating("params", param) for param in params]
        self.params = [p for p in given if (p.requires_grad if differentiated else not is_frozen(p))]
        if not self.params:
            raise ValueError("params holds no tensor that requires a gradient")
        if any(map(shards.is_sharded, self.params)):
            raise TypeError(f"{user} does not take DTensor parameters")

    def read(self) -> Tensor:
        """Return a copy of the values."""
        return self._join(self.params)

    @torch.no_grad()
    def write(self, vector: Tensor) -> None:
        """Set the values."""
        for param, piece in zip(self.params, self.split(vector), strict=True):
            param.copy_(piece)

    def split(self, vector: Tensor) -> list[Tensor]:
        """Return views of a vector, shaped like the parameters."""
        pieces = vector.split([param.numel() for param in self.params])
        return [piece.view(param.shape) for piece, param in zip(pieces, self.params, strict=True)]

    def gradient(self, closure: Closure) -> tuple[float, Tensor]:
        """Return the loss and its gradient, and leave `.grad` alone."""
        with torch.enable_grad():
            loss = closure()
        value = loss_value(loss)
        if not getattr(loss, "requires_grad", False):
            raise ValueError("the loss has no graph back to the parameters: use a zeroth-order method")
        return value, self._join(torch.autograd.grad(loss, self.params, materialize_grads=True))

    def _join(self, tensors: Sequence[Tensor]) -> Tensor:
        device = self.params[0].device
        return torch.cat(
            [t.detach().to_dense().to(device, precision.state_dtype(t)).flatten() for t in tensors]
        )
