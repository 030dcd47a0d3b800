"""Calls to a noisy loss: a stream of samples, and flat gradients."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.flat import FlatParameters
from torch_splitting.optim.base import Closure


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


def variables(params: Iterable[Tensor], user: str, *, differentiated: bool) -> FlatParameters:
    """Return those of the tensors that a method moves."""
    if isinstance(params, Tensor):
        raise TypeError("params must be an iterable of tensors, got one tensor: put it in a list")
    given = {str(index): checks.floating("params", param) for index, param in enumerate(params)}
    moved = {k: p for k, p in given.items() if (p.requires_grad if differentiated else not is_frozen(p))}
    return FlatParameters(moved, user)


def flat_gradient(flat: FlatParameters, closure: Closure) -> tuple[float, Tensor]:
    """Return the loss and its gradient, and leave `.grad` alone."""
    with torch.enable_grad():
        value = checks.loss_value(loss := closure())
    if not getattr(loss, "requires_grad", False):
        raise ValueError("the loss has no graph back to the parameters: use a zeroth-order method")
    return value, flat.join(torch.autograd.grad(loss, flat.params, allow_unused=True))
