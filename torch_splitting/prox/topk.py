"""The set of tensors with at most k nonzeros."""

import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Literal

import torch
from torch import Tensor

from torch_splitting import _native
from torch_splitting._core import checks
from torch_splitting.prox._builtin import assign, builtin, guarded, is_builtin
from torch_splitting.prox.base import Set


class Limit(Set):
    """What `TopK` and `GroupTopK` share: at most k items are nonzero, in each tensor or in the group."""

    k: int | None
    sparsity: float | None
    scope: str
    axis_aligned = True

    def __post_init__(self) -> None:
        if (self.k is None) == (self.sparsity is None):
            raise ValueError(f"give one of k and sparsity, got k={self.k!r} and sparsity={self.sparsity!r}")
        if self.k is None:
            assign(self, sparsity=checks.fraction("sparsity", self.sparsity, closed=True))
        else:
            assign(self, k=checks.integer("k", self.k, minimum=0))
        checks.choice("scope", self.scope, ("tensor", "group"))

    @abstractmethod
    def _project(self, xs: Sequence[Tensor]) -> list[Tensor]:
        """Project tensors that are ranked together."""

    @abstractmethod
    def _holds(self, xs: Sequence[Tensor]) -> bool:
        """Whether tensors that are ranked together meet the limit."""

    @property
    def joint(self) -> bool:
        return self.scope == "group"

    def keep(self, total: int) -> int:
        """Return how many of `total` items may be nonzero."""
        return total - round(self.sparsity * total) if self.sparsity is not None else min(self.k or 0, total)

    def rankings(self, xs: Sequence[Tensor]) -> list[Sequence[Tensor]]:
        """Split a parameter group into the lists of tensors that are ranked together."""
        return [xs] if self.joint and xs else [[x] for x in xs]

    @guarded
    def project(self, x: Tensor) -> Tensor:
        return self._project([x])[0]

    def contains(self, x: Tensor) -> bool:
        return self._holds([x])

    def prox_group(self, xs: Sequence[Tensor], step: float) -> list[Tensor]:
        if not (self.joint and xs):
            return super().prox_group(xs, step)
        self.check_group([checks.floating("x", x) for x in xs])
        return self._project(xs)

    def value_group(self, xs: Sequence[Tensor]) -> Tensor:
        met = self._holds(xs) if self.joint else all(map(self.contains, xs))
        return torch.tensor(0.0 if met else math.inf, dtype=torch.float64)


@builtin
class TopK(Limit):
    """At most k nonzeros: the projection keeps the k largest magnitudes.

    Among equal magnitudes the first in row-major order stay. NaN is never zeroed.

    Args:
        k: How many elements to keep.
        sparsity: Or the share of elements to zero, rounded to the nearest count.
        scope: "tensor" limits each tensor; "group" ranks across the parameter group.

    Example:
        >>> TopK(2).project(torch.tensor([1.0, -3.0, 2.0, 2.0]))
        tensor([ 0., -3.,  2.,  0.])
    """

    k: int | None = None
    _: KW_ONLY
    sparsity: float | None = None
    scope: Literal["tensor", "group"] = "tensor"

    def budget(self, total: int) -> int | None:
        return self.keep(total) if is_builtin(self) else None  # a subclass may project otherwise

    def project_group_(self, xs: Sequence[Tensor]) -> None:
        """Project a parameter group in place."""
        for ranked in self.rankings(xs):
            keep_largest_(ranked, self.keep(sum(x.numel() for x in ranked)))

    def _project(self, xs: Sequence[Tensor]) -> list[Tensor]:
        self.project_group_(copies := [x.clone() for x in xs])
        return copies

    def _holds(self, xs: Sequence[Tensor]) -> bool:
        return sum(int(torch.count_nonzero(x)) for x in xs) <= self.keep(sum(x.numel() for x in xs))


def keep_largest_(xs: Sequence[Tensor], k: int) -> None:
    """Zero all but the k largest magnitudes among some tensors, by a selection and not a sort."""
    if all(x.dtype == xs[0].dtype and _native.accepts(x) for x in xs):
        _native.keep_largest_(xs, k)
        return
    dtype = functools.reduce(torch.promote_types, (x.dtype for x in xs), torch.float32)
    sizes = torch.cat([x.detach().flatten().to(xs[0].device, dtype) for x in xs]).abs_()
    if k >= len(sizes):
        return
    if k == 0:
        dropped = ~sizes.isnan()
    else:
        least = sizes.kthvalue(len(sizes) - k + 1).values
        above, tied = ~(sizes <= least), sizes == least
        dropped = ~(above | (tied & (tied.cumsum(0) <= k - above.sum())))
        dropped |= least.isnan() & ~sizes.isnan()  # NaN ranks highest, so it then fills all k places
    for x, mask in zip(xs, dropped.split([x.numel() for x in xs]), strict=True):
        x.masked_fill_(mask.view(x.shape).to(x.device), 0)
