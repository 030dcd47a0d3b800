"""A limit on the nonzeros, part of the way from a start to its target."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_splitting._core import shards
from torch_splitting.prox.combinators import Tied
from torch_splitting.prox.coupled import Coupled
from torch_splitting.prox.quantized import Quantized, Rounded
from torch_splitting.prox.structured import NMSparsity
from torch_splitting.prox.topk import Limit, Smoothable

# The k and the sparsity of a limit, one of them None, and perhaps a share to start at.
Target = tuple[Any, ...]


def limit_of(prox: Any) -> Any:
    """Return the limit or the N:M pattern that an operator is or wraps, or None."""
    while prox is not None and not isinstance(prox, Smoothable):
        prox = getattr(prox, "inner", None) if dataclasses.is_dataclass(prox) else None
    return prox


def top_k_of(prox: Any) -> Any:
    """Do as `limit_of`, but return None for an N:M pattern."""
    return limit if isinstance(limit := limit_of(prox), Limit) else None


def grid_of(prox: Any) -> Quantized | None:
    """Return the grid onto which an operator of `sparse_optimizer` rounds, if it does."""
    return prox.grid if isinstance(prox, Rounded) else None


def present_sparsity(prox: Any, xs: Sequence[Tensor]) -> float:
    """Return the share of the limit's items that are zero in a group now."""
    if not isinstance(prox, Limit):
        return present_sparsity(
            prox.inner, prox.joined(map(shards.whole, xs)) if isinstance(prox, Tied | Coupled) else xs
        )
    total = sum(map(prox.items, xs))
    return 1 - sum(prox.nonzero_items(shards.whole(x)) for x in xs) / total if total else 0.0


def ramped(prox: Any, xs: Sequence[Tensor], target: Target, progress: float) -> Any:
    """Return an operator with its limit at this share of the way: the same object, if it is there."""
    if isinstance(prox, NMSparsity):
        return dataclasses.replace(prox, fade=None if progress == 1 else progress)
    if not isinstance(prox, Limit):
        inner = ramped(
            prox.inner, prox.outline(xs) if isinstance(prox, Tied | Coupled) else xs, target, progress
        )
        return prox if inner is prox.inner else dataclasses.replace(prox, inner=inner)
    k, sparsity, start = (*target, 0.0)[:3]
    if sparsity is not None:
        sparsity = sparsity * progress + min(start, sparsity) * (1 - progress)
    else:
        sizes = list(map(prox.items, xs))
        total = sum(sizes) if prox.joint else max(sizes, default=0)
        k += round(max(round(total * (1 - start)) - k, 0) * (1 - progress))
    limit: Any = prox
    return (
        prox
        if (k, sparsity) == (prox.k, prox.sparsity)
        else dataclasses.replace(limit, k=k, sparsity=sparsity)
    )
