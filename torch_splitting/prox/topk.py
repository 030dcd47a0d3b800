"""The set of tensors with at most k nonzeros."""

import itertools
import math
import numbers
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Literal

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting.prox._builtin import assign, builtin, guarded, is_builtin
from torch_splitting.prox._selection import select_
from torch_splitting.prox.base import Selection, Set

# The share of the overall density that each layer keeps, where a tool chooses the floor. A layer that is
# emptied cuts the network in two.
USUAL_FLOOR = 0.1


class Smoothable(Set):
    """A set of sparse tensors whose prox, given a `power`, also shrinks what lies just above the cut."""

    power: float | None
    axis_aligned = True

    def __post_init__(self) -> None:
        if self.power is not None:
            if not checks.real("power", self.power) >= 1:
                raise ValueError(f"power must be 1 or more, got {self.power!r}")
            assign(self, power=None if math.isinf(self.power) else float(self.power))

    @abstractmethod
    def _project(self, xs: Sequence[Tensor], power: float | None) -> list[Tensor]:
        """Project tensors that are ranked together, and shrink them if there is a power."""

    @guarded
    def project(self, x: Tensor) -> Tensor:
        return self._project([x], None)[0]

    def prox(self, x: Tensor, step: float) -> Tensor:
        return self.project(x) if self.power is None else self._smoothed(x)

    @guarded
    def _smoothed(self, x: Tensor) -> Tensor:
        return self._project([x], self.power)[0]


class Limit(Smoothable):
    """What `TopK` and `GroupTopK` share: at most k items are nonzero, in each tensor or in the group."""

    k: int | None
    sparsity: float | None
    scope: str
    floor: float | None
    balance: float | None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.k is None) == (self.sparsity is None):
            raise ValueError(f"give one of k and sparsity, got k={self.k!r} and sparsity={self.sparsity!r}")
        if isinstance(self.k, numbers.Real) and not isinstance(self.k, numbers.Integral) and 0 <= self.k <= 1:
            share = f"{type(self).__name__}(sparsity={self.k})"
            raise TypeError(f"k must be an integer, got {self.k!r}: for that share of zeros, write {share}")
        if self.k is None:
            assign(self, sparsity=checks.fraction("sparsity", self.sparsity, closed=True))
        else:
            assign(self, k=checks.integer("k", self.k, minimum=0))
        checks.choice("scope", self.scope, ("tensor", "group"))
        for name in ("floor", "balance"):
            if (share := getattr(self, name)) is not None:
                assign(self, **{name: checks.fraction(name, share, closed=True)})

    @abstractmethod
    def items(self, x: Tensor) -> int:
        """Return how many items a tensor has."""

    @abstractmethod
    def nonzero_items(self, x: Tensor) -> int:
        """Return how many of them are not zero."""

    @property
    def joint(self) -> bool:
        return self.scope == "group"

    @property
    def proportional(self) -> bool:
        return self.sparsity is not None

    def keep(self, total: int) -> int:
        """Return how many of `total` items may be nonzero."""
        return total - round(self.sparsity * total) if self.sparsity is not None else min(self.k or 0, total)

    def rankings(self, xs: Sequence[Tensor]) -> list[Sequence[Tensor]]:
        """Split a parameter group into the lists of tensors that are ranked together."""
        return [xs] if self.joint and xs else [[x] for x in xs]

    def check_group(self, xs: Sequence[Tensor]) -> None:
        super().check_group(xs)
        for ranked in self.rankings(xs) if self.floor else ():
            sizes = list(map(self.items, ranked))
            if (needed := sum(self._floors(sizes))) > (kept := self.keep(sum(sizes))):
                raise ValueError(f"{self!r}: the floors take {needed} places, and only {kept} are kept")

    def _floors(self, sizes: Sequence[int]) -> list[int]:
        return [math.ceil(round(self.floor * size, 9)) for size in sizes] if self.floor else []

    def _selection(self, sizes: Sequence[int], power: float | None = None) -> Selection:
        floors = self._floors(sizes)
        keep = max(self.keep(sum(sizes)), sum(floors))
        if self.balance and keep:
            unit = self.balance * (keep - sum(floors)) / sum(map(math.sqrt, sizes))
            pairs = itertools.zip_longest(sizes, floors, fillvalue=0)
            floors = [min(size, floor + int(unit * math.sqrt(size))) for size, floor in pairs]
        return Selection(keep, floors, power)

    def _holds(self, xs: Sequence[Tensor]) -> bool:
        return sum(map(self.nonzero_items, xs)) <= self._selection(list(map(self.items, xs))).keep

    def contains(self, x: Tensor) -> bool:
        return self._holds([x])

    def prox_group(self, xs: Sequence[Tensor], step: float) -> list[Tensor]:
        if not (self.joint and xs):
            return super().prox_group(xs, step)
        self.check_group([checks.floating("x", x) for x in xs])
        return self._project(xs, self.power)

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
        floor: The share of each tensor that stays whatever the others hold, so that none is emptied.
        balance: How much of the group's budget, after the floors, is handed out before the tensors compete
            by magnitude for the rest. Each tensor's part grows with the square root of its size, so small
            tensors stay denser than large ones.
        power: p makes the prox the smooth top-k: sign(x)·(|x|ᵖ − Tᵖ)^(1/p), with T the largest size that
            goes. Weights then enter and leave without a jump. Use it with `feedback=1`. `project` stays hard.

    Examples:
        >>> TopK(2).project(torch.tensor([1.0, -3.0, 2.0, 2.0]))
        tensor([ 0., -3.,  2.,  0.])
    """

    k: int | None = None
    _: KW_ONLY
    sparsity: float | None = None
    scope: Literal["tensor", "group"] = "tensor"
    floor: float | None = None
    balance: float | None = None
    power: float | None = None

    def items(self, x: Tensor) -> int:
        return x.numel()

    def nonzero_items(self, x: Tensor) -> int:
        return int(torch.count_nonzero(x))

    def magnitude_selection(self, sizes: Sequence[int]) -> Selection | None:
        return self._selection(sizes, self.power) if is_builtin(self) else None  # a subclass may differ

    def project_group_(self, xs: Sequence[Tensor]) -> None:
        """Project a parameter group in place."""
        for ranked in self.rankings(xs):
            select_(ranked, self._selection([x.numel() for x in ranked]))

    def _project(self, xs: Sequence[Tensor], power: float | None) -> list[Tensor]:
        select_(copies := [x.clone() for x in xs], self._selection([x.numel() for x in xs], power))
        return copies


def keep_largest_(xs: Sequence[Tensor], k: int) -> None:
    """Zero all but the k largest magnitudes among some tensors."""
    select_(xs, Selection(k))
