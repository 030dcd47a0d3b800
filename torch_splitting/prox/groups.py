"""Relatives of the group lasso: with an ℓ₁ term, and over groups given by index."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.devices import moved
from torch_splitting._core.numerics import widen
from torch_splitting.prox._builtin import assign, builtin, guarded, is_registered
from torch_splitting.prox.base import Prox
from torch_splitting.prox.norms import L1, GroupLasso


class _GroupNorm(Prox):
    """A sum of norms of groups, with no kernel of its own."""

    convex = finite = True
    blockwise = property(is_registered)

    def prox_in_metric(self, xs: Sequence[Tensor], steps: Sequence[Tensor]) -> list[Tensor]:
        # For a norm, a step is a change of scale: prox(x, t) = t·prox(x/t, 1).
        return [self.prox(x / step, 1.0) * step for x, step in zip(xs, steps, strict=True)]


@builtin
class SparseGroupLasso(_GroupNorm):
    """h(x) = l1·‖x‖₁ + weight · Σ_i ‖slice i along dim‖₂: few slices, and few nonzeros in each.

    Examples:
        >>> SparseGroupLasso(l1=1.0, weight=1.0).prox(torch.tensor([[5.0, 0.5], [1.5, 1.5]]), step=1.0)
        tensor([[3., 0.],
                [0., 0.]])
    """

    l1: float
    weight: float
    dim: int = 0

    def __post_init__(self) -> None:
        elements, slices = self._terms
        assign(self, l1=elements.l1, weight=slices.weight, dim=slices.dim)

    @functools.cached_property
    def _terms(self) -> tuple[L1, GroupLasso]:
        return L1(self.l1), GroupLasso(self.weight, self.dim)

    def check(self, x: Tensor) -> None:
        checks.has_dim(self, self.dim, x)

    def block_means(self, xs: Sequence[Tensor]) -> list[Tensor]:
        return self._terms[1].block_means(xs)

    @guarded
    def prox(self, x: Tensor, step: float) -> Tensor:
        elements, slices = self._terms
        return slices.prox(elements.prox(x, step), step)

    @guarded
    def value(self, x: Tensor) -> Tensor:
        elements, slices = self._terms
        return elements.value(x) + slices.value(x)


def _items(name: str, value: Any) -> list[Any]:
    try:
        return list(value.tolist() if hasattr(value, "tolist") else value)
    except TypeError:
        raise TypeError(f"{name} must be a sequence, got {value!r}") from None


@builtin
class IndexedGroupLasso(_GroupNorm):
    """h(x) = Σ_g weight_g · ‖x[groups[g]]‖₂. What no group names is left alone.

    Attributes:
        weight: One number, or one for each group (often in proportion to the root of its size).
        groups: A list of indices for each group. They may not overlap: no formula would be exact.
        dim: The dimension that is indexed, so that a group is several slices. None indexes `x.flatten()`.

    Examples:
        >>> IndexedGroupLasso(1.0, [[0, 2], [1]]).prox(torch.tensor([3.0, 0.5, 4.0, 0.1]), step=1.0)
        tensor([2.4000, 0.0000, 3.2000, 0.1000])
    """

    weight: float | Sequence[float]
    groups: Sequence[Sequence[int]]
    dim: int | None = None

    def __post_init__(self) -> None:
        groups = tuple(
            tuple(checks.integer("an index in groups", i, minimum=0) for i in _items("each of groups", group))
            for group in _items("groups", self.groups)
        )
        weight: float | tuple[float, ...]
        if isinstance(self.weight, numbers.Real | str) or getattr(self.weight, "ndim", None) == 0:
            weight = checks.nonnegative("weight", self.weight)
        else:
            weight = tuple(checks.nonnegative("weight", value) for value in _items("weight", self.weight))
            if len(weight) != len(groups):
                raise ValueError(f"weight has {len(weight)} numbers for {len(groups)} groups")
        dim = None if self.dim is None else checks.integer("dim", self.dim)
        assign(self, weight=weight, groups=groups, dim=dim)
        indices, counts = self._members[0].unique(return_counts=True)
        if (counts > 1).any():
            raise ValueError(f"groups must not overlap, got index {indices[counts > 1][0]} more than once")

    @functools.cached_property
    def _members(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return every index, the group of each, and the weight of each group."""
        pairs = [(index, label) for label, group in enumerate(self.groups) for index in group]
        indices, labels = torch.tensor(pairs, dtype=torch.int64, device="cpu").view(-1, 2).T.contiguous()
        weights = torch.tensor(self.weight, dtype=torch.float64, device="cpu").expand(len(self.groups))
        return indices, labels, weights

    def check(self, x: Tensor) -> None:
        if self.dim is not None:
            checks.has_dim(self, self.dim, x)
        indices = self._members[0]
        if len(indices) and indices.max() >= (x.numel() if self.dim is None else x.shape[self.dim]):
            raise ValueError(f"{self!r}: a tensor of shape {tuple(x.shape)} has no index {indices.max()}")

    @guarded
    def prox(self, x: Tensor, step: float) -> Tensor:
        indices, labels = self._indices_and_labels(x)
        rows, norms = self._rows(x), self._norms(x)
        thresholds = step * moved(self._members[2], x.device, norms.dtype)
        kept = (1 - thresholds / torch.where(norms == 0, 1, norms)).clamp(min=0)
        kept = torch.where((norms == 0) & (thresholds > 0), 0, kept)
        factors = rows.new_ones(len(rows)).index_copy(0, indices, kept.to(x.dtype)[labels])
        z = rows * factors.view(-1, *[1] * (rows.dim() - 1)) if len(rows) else rows
        return (z.view(x.shape) if self.dim is None else z.movedim(0, self.dim)) + 0.0

    @guarded
    def value(self, x: Tensor) -> Tensor:
        norms = self._norms(x)
        return (moved(self._members[2], x.device, norms.dtype) * norms).sum().to(x.dtype)

    def _indices_and_labels(self, like: Tensor) -> list[Tensor]:
        return [moved(tensor, like.device) for tensor in self._members[:2]]

    def block_means(self, xs: Sequence[Tensor]) -> list[Tensor]:
        return [self.group_means(x) for x in xs]

    def group_means(self, x: Tensor) -> Tensor:
        """Return `x` with the elements of each group replaced by their mean."""
        indices, labels = self._indices_and_labels(x)
        rows = self._rows(x)
        means = rows.unsqueeze(-1).flatten(1).mean(1)
        sums, counts = (
            means.new_zeros(len(self.groups)).index_add(0, labels, v)
            for v in (means[indices], torch.ones_like(means[indices]))
        )
        shared = (sums / counts)[labels].view(-1, *[1] * (rows.dim() - 1)).expand(-1, *rows.shape[1:])
        rows = rows.index_copy(0, indices, shared)
        return rows.view(x.shape) if self.dim is None else rows.movedim(0, self.dim)

    def _rows(self, x: Tensor) -> Tensor:
        return x.flatten() if self.dim is None else x.movedim(self.dim, 0)

    def _norms(self, x: Tensor) -> Tensor:
        indices, labels = self._indices_and_labels(x)
        squares = widen(self._rows(x)).square().unsqueeze(-1).flatten(1).sum(1)
        sums = squares.new_zeros(len(self.groups)).index_add(0, labels, squares[indices])
        return torch.where(sums == 0, 0, torch.where(sums == 0, 1, sums).sqrt())  # a finite gradient at 0
