"""Sets that bound each element."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.devices import moved
from torch_splitting._native import Kernel
from torch_splitting.prox._builtin import assign, builtin, guarded
from torch_splitting.prox._fusable import run
from torch_splitting.prox.base import Set
from torch_splitting.prox.formulas import InMetric

Bound = float | Tensor


class _Interval(Set):
    convex = elementwise = axis_aligned = True

    @property
    @abstractmethod
    def _bounds(self) -> tuple[Bound, Bound]: ...

    @property
    def separable(self) -> bool:
        return not any(isinstance(bound, Tensor) for bound in self._bounds)

    @property
    def bounded(self) -> bool:
        return all(
            torch.as_tensor(bound, dtype=torch.float64, device="cpu").isfinite().all()
            for bound in self._bounds
        )

    def check(self, x: Tensor) -> None:
        for name, bound in zip(("low", "high"), self._bounds, strict=True):
            checks.broadcasts(name, bound, x)

    def kernel(self, step: float) -> Kernel | None:
        low, high = self._bounds
        return None if isinstance(low, Tensor) or isinstance(high, Tensor) else Kernel("clamp", (low, high))

    def metric_kernel(self, step: float) -> Kernel | None:
        kernel = self.kernel(step)
        return None if kernel is None else InMetric(step).around("clamp", *kernel.coefficients)

    @guarded
    def project(self, x: Tensor) -> Tensor:
        kernel = self.kernel(0.0)
        return x.clamp(*self._bounds_like(x)) if kernel is None else run(kernel, x)

    @guarded
    def lmo(self, direction: Tensor) -> Tensor:
        if not self.bounded:
            return super().lmo(direction)
        low, high = self._bounds_like(direction)
        return torch.where(direction.isnan(), direction, torch.where(direction > 0, low, high))

    def _bounds_like(self, x: Tensor) -> tuple[Tensor, Tensor]:
        low, high = (moved(bound, x.device, x.dtype) for bound in self._bounds)
        return low, high


def _bound(name: str, value: Any) -> Bound:
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return checks.tensor_copy(name, value, allow_infinite=True)
    return checks.real(name, value)


@builtin
class Box(_Interval):
    """The set low ≤ x ≤ high. A bound is a number, perhaps infinite, or a tensor that broadcasts.

    Examples:
        >>> Box(-1.0, 1.0).project(torch.tensor([-3.0, 0.5]))
        tensor([-1.0000,  0.5000])
    """

    low: Bound
    high: Bound

    def __post_init__(self) -> None:
        assign(self, low=_bound("low", self.low), high=_bound("high", self.high))
        low, high = self._bounds_like(torch.empty(0, dtype=torch.float64))
        try:
            empty = (low > high) | (low == math.inf) | (high == -math.inf)
        except RuntimeError as error:
            raise ValueError(f"low and high must broadcast together, got {self!r}") from error
        if empty.any():
            raise ValueError(f"low must not exceed high, and some number must lie between: got {self!r}")

    @property
    def _bounds(self) -> tuple[Bound, Bound]:
        return self.low, self.high


@builtin
class NonNegative(_Interval):
    """The set x ≥ 0.

    Examples:
        >>> NonNegative().project(torch.tensor([-3.0, 2.0]))
        tensor([0., 2.])
    """

    @property
    def _bounds(self) -> tuple[Bound, Bound]:
        return 0.0, math.inf


@builtin
class LinfBall(_Interval):
    """The set max |x_i| ≤ radius.

    Examples:
        >>> LinfBall(2.0).lmo(torch.tensor([-3.0, 0.5]))
        tensor([ 2., -2.])
    """

    radius: float

    def __post_init__(self) -> None:
        assign(self, radius=checks.nonnegative("radius", self.radius))

    @property
    def _bounds(self) -> tuple[Bound, Bound]:
        return -self.radius, self.radius
