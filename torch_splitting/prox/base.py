"""What a regularizer and a set are."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torch_splitting._core.numerics import precise, tensor_norm, tolerance, widen
from torch_splitting._native import Kernel


class Selection(NamedTuple):
    """Which magnitudes an operator keeps among tensors that it ranks together.

    Attributes:
        keep: How many stay in all.
        floors: How many stay at least in each tensor, or () for no such limit.
        power: If given, what stays shrinks to (|x|ᵖ − Tᵖ)^(1/p), with T the largest size that goes.
    """

    keep: int
    floors: Sequence[int] = ()
    power: float | None = None


class Prox(ABC):
    """A function h, known through its proximal operator. A subclass defines `prox` and `value`.

    Examples:
        >>> class Sum(Prox):
        ...     def prox(self, x, step):
        ...         return x - step
        ...
        ...     def value(self, x):
        ...         return x.sum()
        >>> Sum().prox(torch.ones(2), 0.25)
        tensor([0.7500, 0.7500])
    """

    @abstractmethod
    def prox(self, x: Tensor, step: float) -> Tensor:
        """Return argmin h(z) + ‖z − x‖²/(2·step), and leave `x` alone."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """Return h(x) as a tensor with no dimensions."""

    def __call__(self, x: Tensor, step: float) -> Tensor:
        return self.prox(x, step)

    @property
    def convex(self) -> bool:
        """Whether h is known to be convex."""
        return False

    @property
    def separable(self) -> bool:
        """Whether h is one function of a number, summed over the elements: any piece can go alone."""
        return False

    @property
    def elementwise(self) -> bool:
        """Whether h is a sum over the elements, though perhaps with another function for each."""
        return self.separable

    @property
    def joint(self) -> bool:
        """Whether h couples the tensors of a parameter group. If so, `prox_group` gets all of them."""
        return False

    @property
    def slice_dim(self) -> int | None:
        """The dimension whose slices h treats alike and apart, if it does: any of them can go alone."""
        return None

    @property
    def indicator(self) -> bool:
        """Whether h is 0 on a set and infinite off it, so that the prox projects. `feedback` needs it."""
        return False

    @property
    def axis_aligned(self) -> bool:
        """Whether h is such a set, on which scaling a gradient's elements moves no stationary point.

        Boxes and limits on the nonzeros are. `precondition` and `regrowth` need it.
        """
        return False

    @property
    def discrete(self) -> bool:
        """Whether the prox rounds small moves away, so that training needs a dense copy of the weights."""
        return False

    @property
    def finite(self) -> bool:
        """Whether h is known to be a penalty alone, with no constraint in it."""
        return False

    @property
    def blockwise(self) -> bool:
        """Whether h is a sum over elements or groups of them, and its prox can take a step for each.

        `AdamSDR` then calls `block_means` and `prox_in_metric`. Any other operator gets one step a tensor.
        """
        return self.axis_aligned

    @property
    def proportional(self) -> bool:
        """Whether h asks for a share of whichever tensors it gets. Those that never train then stay out."""
        return False

    def magnitude_selection(self, sizes: Sequence[int]) -> Selection | None:
        """If the prox only keeps the largest magnitudes among tensors of these sizes, say how many.

        An optimizer then selects them itself, in place and across processes, and does not call `prox`.
        """
        return None

    def block_means(self, xs: Sequence[Tensor]) -> list[Tensor]:
        """Average a parameter group over each block of a `blockwise` operator: by default, each element."""
        return list(xs)

    def prox_in_metric(self, xs: Sequence[Tensor], steps: Sequence[Tensor]) -> list[Tensor]:
        """Return the prox with a step for each block. By default, `prox` gets a tensor as its step."""
        return [self.prox(x, cast(float, step)) for x, step in zip(xs, steps, strict=True)]

    def prox_group(self, xs: Sequence[Tensor], step: float) -> list[Tensor]:
        """Return the prox of a parameter group. A joint operator overrides this."""
        return [self.prox(x, step) for x in xs]

    def value_group(self, xs: Sequence[Tensor]) -> Tensor:
        """Return h of a parameter group. A joint operator overrides this."""
        return sum(
            (self.value(x).cpu().double() for x in xs), torch.zeros((), dtype=torch.float64, device="cpu")
        )

    def check(self, x: Tensor) -> None:  # noqa: B027
        """Raise `ValueError` if the operator cannot act on a tensor of this shape."""

    def check_group(self, xs: Sequence[Tensor]) -> None:
        """Raise `ValueError` if the operator cannot act on this parameter group."""
        for x in xs:
            self.check(x)

    def kernel(self, step: float) -> Kernel | None:
        """Describe the prox to the fused kernels, if they have its formula."""
        return None

    def metric_kernel(self, step: float) -> Kernel | None:
        """Do as `kernel`, for a step that the metric of `AdamSDR` scales element by element."""
        return None


class Set(Prox):
    """The indicator of a closed set. A subclass defines `project` and, if the set is bounded, `lmo`."""

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """Return a point of the set nearest to `x`."""

    def lmo(self, direction: Tensor) -> Tensor:
        """Return a point of the set that minimises the inner product with `direction`."""
        raise ValueError(f"{self!r} has no linear oracle: lmo needs a bounded set")

    @property
    def bounded(self) -> bool:
        """Whether `lmo` is available."""
        return type(self).lmo is not Set.lmo

    @property
    def indicator(self) -> bool:
        return True

    def prox(self, x: Tensor, step: float) -> Tensor:
        return self.project(x)

    def contains(self, x: Tensor) -> bool:
        """Whether `x` lies in the set, up to the rounding of its dtype."""
        point = precise(x.detach())
        distance = tensor_norm(widen(self.project(point.clone())) - widen(point))
        return bool(distance <= tolerance(x.dtype) * tensor_norm(widen(point)))

    def value(self, x: Tensor) -> Tensor:
        return x.new_tensor(0.0 if self.contains(x) else math.inf)


@dataclass(frozen=True)
class Function(Prox):
    """A plain function `(x, step) -> Tensor` as a prox. Its value is unknown, and reported as NaN."""

    function: Callable[[Tensor, float], Tensor]

    def prox(self, x: Tensor, step: float) -> Tensor:
        return self.function(x, step)

    def value(self, x: Tensor) -> Tensor:
        return x.new_tensor(math.nan)


ProxLike = Prox | Callable[[Tensor, float], Tensor]


def fits(prox: Prox, x: Tensor) -> bool:
    """Whether an operator can act on a tensor of this shape."""
    try:
        prox.check(x)
    except ValueError:
        return False
    return True


def as_prox(prox: Any, name: str = "prox") -> Prox:
    """Return a `Prox` as it is, and wrap a plain function."""
    if isinstance(prox, Prox):
        return prox
    if isinstance(prox, type):
        raise TypeError(f"{name} must be an instance, got the class {prox.__name__}: call it first")
    if not callable(prox):
        raise TypeError(f"{name} must be a Prox or a function (x, step) -> Tensor, got {prox!r}")
    return Function(prox)
