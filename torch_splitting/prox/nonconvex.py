"""Nonconvex element-wise penalties, which shrink large weights less than ℓ₁ does.

Each prox is the global minimiser at every step size. The textbook formulas for MCP and SCAD hold
only while the subproblem stays convex; past that step the prox jumps, at the size where the best
small value and the untouched one cost the same.
"""

import functools
import math

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._native import Kernel
from torch_splitting.prox._builtin import assign, builtin, guarded
from torch_splitting.prox._fusable import Fusable
from torch_splitting.prox.formulas import InMetric


def _jump(at: float, shift: float | None = None) -> Kernel:
    """Keep sizes above `at`. Send the others to 0, or soft-threshold them by `shift`."""
    return Kernel("piecewise", (at if shift is None else shift, at, 0.0, 1.0, at))


@builtin
class L0(Fusable):
    """h(x) = weight · (the number of nonzeros). Its prox is the hard threshold at √(2·step·weight).

    Examples:
        >>> L0(0.5).prox(torch.tensor([-2.0, 0.9]), step=1.0)
        tensor([-2.,  0.])
    """

    weight: float

    def __post_init__(self) -> None:
        assign(self, weight=checks.nonnegative("weight", self.weight))

    def kernel(self, step: float) -> Kernel:
        return _jump(math.sqrt(2 * step * self.weight))

    def metric_kernel(self, step: float) -> Kernel:
        return InMetric(step * self.weight).around("l0")

    @guarded
    def value(self, x: Tensor) -> Tensor:
        return self.weight * torch.count_nonzero(x).to(x.dtype)


@builtin
class MCP(Fusable):
    """The minimax concave penalty: weight·|x| − x²/(2·concavity), flat beyond |x| = concavity·weight.

    Examples:
        >>> MCP(1.0, concavity=3.0).prox(torch.tensor([0.5, 2.0, 4.0]), step=1.0)
        tensor([0.0000, 1.5000, 4.0000])
    """

    weight: float
    concavity: float

    def __post_init__(self) -> None:
        weight = checks.nonnegative("weight", self.weight)
        assign(self, weight=weight, concavity=checks.positive("concavity", self.concavity))

    def kernel(self, step: float) -> Kernel:
        w, a = self.weight, self.concavity
        if step >= a:
            return _jump(w * math.sqrt(step * a))
        return Kernel("piecewise", (step * w, step * w, step * w, a / (a - step), a * w))

    def metric_kernel(self, step: float) -> Kernel:
        return InMetric(step).around("mcp", self.weight, self.concavity)

    @guarded
    def value(self, x: Tensor) -> Tensor:
        size = x.abs().clamp(max=self.concavity * self.weight)
        return (self.weight * size - size.square() / (2 * self.concavity)).sum()


@builtin
class SCAD(Fusable):
    """The smoothly clipped absolute deviation: weight·|x| up to |x| = weight, flat beyond concavity·weight.

    Between the two its slope falls linearly to 0. `concavity` is above 1, and usually 3.7.

    Examples:
        >>> SCAD(1.0, concavity=3.7).prox(torch.tensor([0.5, 1.5, 4.0]), step=1.0)
        tensor([0.0000, 0.5000, 4.0000])
    """

    weight: float
    concavity: float

    def __post_init__(self) -> None:
        weight = checks.nonnegative("weight", self.weight)
        assign(self, weight=weight, concavity=checks.finite("concavity", self.concavity))
        if self.concavity <= 1:
            raise ValueError(f"concavity must be above 1, got {self.concavity!r}")

    def kernel(self, step: float) -> Kernel:
        w, a = self.weight, self.concavity
        if step >= a + 1:
            return _jump(w * math.sqrt(step * (a + 1)))
        if step >= a - 1:
            return _jump(w * (a + 1 + step) / 2, shift=step * w)
        root, slope = step * a * w / (a - 1), (a - 1) / (a - 1 - step)
        return Kernel("piecewise", (step * w, (1 + step) * w, root, slope, a * w))

    def metric_kernel(self, step: float) -> Kernel:
        return InMetric(step).around("scad", self.weight, self.concavity)

    @guarded
    def value(self, x: Tensor) -> Tensor:
        size = x.abs().clamp(max=self.concavity * self.weight)
        bend = (size - self.weight).clamp(min=0)
        return (self.weight * size - bend.square() / (2 * (self.concavity - 1))).sum()


@builtin
class LogSum(Fusable):
    """h(x) = weight · Σ log(1 + |x_i|/epsilon), which nears a count of nonzeros as epsilon shrinks.

    Examples:
        >>> LogSum(1.0, epsilon=1.0).prox(torch.tensor([0.5, 1.5]), step=1.0)
        tensor([0., 1.])
    """

    weight: float
    epsilon: float

    def __post_init__(self) -> None:
        weight = checks.nonnegative("weight", self.weight)
        assign(self, weight=weight, epsilon=checks.positive("epsilon", self.epsilon))

    def kernel(self, step: float) -> Kernel:
        strength = step * self.weight
        return Kernel("log_sum", (_log_sum_threshold(strength, self.epsilon), strength, self.epsilon))

    def metric_kernel(self, step: float) -> Kernel:
        return InMetric(step * self.weight).around("log_sum", self.epsilon)

    @guarded
    def value(self, x: Tensor) -> Tensor:
        return self.weight * torch.log1p(x.abs() / self.epsilon).sum()


@functools.lru_cache(maxsize=64)
def _log_sum_threshold(strength: float, epsilon: float) -> float:
    """Return the largest size that the prox sends to 0."""
    if strength <= epsilon**2:  # the subproblem is convex
        return strength / epsilon
    # z is stationary for the size z + strength/(z + epsilon). Bisect for the z that costs as much as 0.
    low = math.sqrt(strength) - epsilon
    high = min(strength / epsilon, math.sqrt(2 * strength * math.log1p(strength / epsilon / epsilon)))
    while low < (z := (low + high) / 2) < high:
        if strength * (math.log1p(z / epsilon) - z / (z + epsilon)) > z * z / 2:
            low = z
        else:
            high = z
    return z + strength / (z + epsilon)


@builtin
class LHalf(Fusable):
    """h(x) = weight · Σ √|x_i|, the ℓ½ penalty.

    Examples:
        >>> LHalf(1.0).prox(torch.tensor([1.0, 4.25]), step=1.0)
        tensor([0., 4.])
    """

    weight: float

    def __post_init__(self) -> None:
        assign(self, weight=checks.nonnegative("weight", self.weight))

    def kernel(self, step: float) -> Kernel:
        strength = step * self.weight
        return Kernel("l_half", (1.5 * strength ** (2 / 3), strength))

    def metric_kernel(self, step: float) -> Kernel:
        return InMetric(step * self.weight).around("l_half")

    @guarded
    def value(self, x: Tensor) -> Tensor:
        return self.weight * x.abs().sqrt().sum()
