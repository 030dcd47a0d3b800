"""csrc/prox.h and csrc/metric.h in plain torch, operation for operation, so that both round alike.

Each works with tensors as its coefficients too, as `torch.compile` passes them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_splitting._core.devices import moved
from torch_splitting._core.numerics import is_number
from torch_splitting._native import IDENTITY, Kernel


def evaluate(kernel: Kernel, x: Tensor) -> Tensor:
    """Apply a kernel in plain torch. The result may be `x` itself."""
    operands = _operands(kernel)
    formula, (scale, offset, shift) = _FORMULAS[kernel.name], kernel.affine
    if _changes_no_variable(kernel):
        return formula(x, *kernel.coefficients, *operands)
    return formula(x * scale + offset, *kernel.coefficients, *operands) + shift


class InMetric(NamedTuple):
    """The first coefficients of a formula of csrc/metric.h, each with the step size as a factor.

    With w = x − center, the function is strength·base(w) + (ridge/2)·w² + tilt·w. It moves a weight by at
    most `limit`, as `held_near` says.
    """

    strength: float
    ridge: float = 0.0
    tilt: float = 0.0
    center: float = 0.0
    limit: float = math.inf

    @classmethod
    def of(cls, kernel: Kernel) -> Self:
        """Return those of a kernel."""
        return cls(*kernel.coefficients[: len(cls._fields)])

    def put_into(self, kernel: Kernel) -> Kernel:
        """Return a kernel with these in place of its own."""
        return kernel._replace(coefficients=(*self, *kernel.coefficients[len(self) :]))

    def around(self, base: str, *shape: float) -> Kernel:
        """Return the kernel of a base function, given the coefficients that shape it."""
        return Kernel(f"metric {base}", (*self, *shape))


def held_near(z: Tensor, start: Tensor, point: Tensor, limit: float) -> Tensor:
    """Clamp a prox to within `limit` of the way from a weight's `start` to the `point` of its gradient step.

    The start lies strictly inside that interval, so the clamp neither adds nor removes a fixed point.
    """
    return z.clamp(torch.minimum(start, point) - limit, torch.maximum(start, point) + limit)


def evaluate_in_metric(kernel: Kernel, x: Tensor, reach: Tensor) -> Tensor:
    """Apply a kernel of csrc/metric.h with no limit. Each element's step is in proportion to its reach."""
    strength, ridge, tilt, center, _, *shape = kernel.coefficients
    operands = _operands(kernel)
    formula, step = _AT_STEP[kernel.name.removeprefix("metric ")], reach * strength
    if not (is_number(center, 0) and is_number(tilt, 0)):
        x = x - center - reach * tilt
    if not is_number(ridge, 0):
        shrink = (reach * ridge).add_(1).reciprocal_()
        x, step = x * shrink, step * shrink
    z = formula(x, step, *shape, *operands)
    return z if is_number(center, 0) else z + center


def evaluate_limited(kernel: Kernel, x: Tensor, reach: Tensor, start: Tensor) -> Tensor:
    """Apply a kernel of csrc/metric.h within its limit, to weights that began the step at `start`."""
    _, _, _, center, limit, *shape = kernel.coefficients
    z = held_near(evaluate_in_metric(kernel, x, reach), start, x, limit)
    if kernel.name == "metric clamp":  # a constraint holds whatever the limit
        low, high = shape
        return z.clamp(low + center, high + center)
    return z


def is_in_metric(kernel: Kernel) -> bool:
    """Whether a kernel is one of csrc/metric.h."""
    return kernel.name.startswith("metric ")


def evaluate_(kernel: Kernel, x: Tensor) -> None:
    """Apply a kernel in place. The elastic net, by far the most used, then needs no copy."""
    if kernel.name == "elastic_net" and _changes_no_variable(kernel):
        threshold, shrink = kernel.coefficients
        x.sub_(x.clamp(-threshold, threshold)).mul_(shrink)
    elif (z := evaluate(kernel, x)) is not x:
        x.copy_(z)


def _operands(kernel: Kernel) -> list[Any]:
    return [operand for operand in (kernel.weights, kernel.dim) if operand is not None]


def _changes_no_variable(kernel: Kernel) -> bool:
    return not isinstance(kernel.affine[0], Tensor) and kernel.affine == IDENTITY.affine


def ignores_position(kernel: Kernel) -> bool:
    """Whether a kernel treats every element alike, so that its argument may be cut up or joined."""
    return kernel.weights is None and kernel.dim is None


def slice_norms(x: Tensor, dim: int) -> Tensor:
    """Return the Euclidean norm of each slice along `dim`, shaped to broadcast against `x`."""
    others = [d for d in range(x.dim()) if d != dim % x.dim()]
    return torch.linalg.vector_norm(x, dim=others, keepdim=True) if others else x.abs()


def slice_means(x: Tensor, dim: int) -> Tensor:
    """Return the mean of each slice along `dim`, shaped to broadcast against `x`."""
    others = [d for d in range(x.dim()) if d != dim % x.dim()]
    return x.mean(others, keepdim=True) if others else x


def _elastic_net(x: Tensor, threshold: float, shrink: float) -> Tensor:
    return shrink * (x - x.clamp(-threshold, threshold))


def _weighted_l1(x: Tensor, step: float, weights: Tensor) -> Tensor:
    threshold = step * moved(weights, x.device, x.dtype)
    return x - x.clamp(-threshold, threshold)


def _with_sign(magnitude: Tensor, x: Tensor) -> Tensor:
    return magnitude.copysign(x) + 0.0  # the sum turns −0 into 0


def _piecewise(x: Tensor, shift: Any, soft_end: Any, root: Any, slope: Any, ramp_end: Any) -> Tensor:
    size = x.abs()
    ramp = torch.where(size <= ramp_end, torch.minimum((size - root) * slope, size), size)
    return _with_sign(torch.where(size <= soft_end, size - shift, ramp).clamp(min=0), x)


def _log_sum(x: Tensor, threshold: Any, strength: Any, epsilon: float) -> Tensor:
    size = x.abs()
    base = size + epsilon
    root = (base * base - 4 * strength).clamp(min=0).sqrt()
    kept = (size - torch.full_like(x, 2) * strength / (base + root)).clamp(min=0)
    return _with_sign(torch.where(size <= threshold, 0, kept), x)


def _l_half(x: Tensor, threshold: Any, strength: Any) -> Tensor:
    dropped = x.abs() <= threshold
    size = torch.where(dropped, threshold + 1, x.abs())  # keeps the gradient of the unused branch finite
    half_strength = torch.full_like(x, 0.5) * strength
    cut = torch.zeros_like(x)
    for _ in range(4):
        z = size - cut
        pull = half_strength / z.sqrt()
        cut = cut + (pull - cut) / (1 - pull / (2 * z))
    return _with_sign(torch.where(dropped, 0, size - cut), x)


def _group_lasso(x: Tensor, threshold: float, dim: int) -> Tensor:
    norms = slice_norms(x, dim)
    dropped = (norms <= threshold) & (threshold > 0)
    share = torch.ones_like(norms) * threshold / torch.where(norms == 0, 1, norms)
    return x * torch.where(dropped, 0, 1 - share) + 0.0


def _mcp_at_step(x: Tensor, step: Tensor, w: float, a: float) -> Tensor:
    cut = torch.where(step >= a, w * (step * a).sqrt(), step * w)
    return _piecewise(x, cut, cut, cut, a / (a - step), torch.where(step >= a, cut, a * w))


def _scad_at_step(x: Tensor, step: Tensor, w: float, a: float) -> Tensor:
    jump, convex = (
        torch.where(step >= a + 1, w * (step * (a + 1)).sqrt(), w * (a + 1 + step) / 2),
        step < a - 1,
    )
    soft_end, ramp_end = torch.where(convex, (1 + step) * w, jump), torch.where(convex, a * w, jump)
    return _piecewise(x, step * w, soft_end, step * a * w / (a - 1), (a - 1) / (a - 1 - step), ramp_end)


def _log_sum_at_step(x: Tensor, step: Tensor, epsilon: float) -> Tensor:
    size = (z := _log_sum(x, -1, step, epsilon)).abs()
    return torch.where(step * (size / epsilon).log1p() > size * (x.abs() - size / 2), 0, z)


def _l_half_at_step(x: Tensor, step: Tensor) -> Tensor:
    size = x.abs()
    return _l_half(x, torch.where(size * size * size <= 3.375 * step * step, size, -1), step)


_AT_STEP: dict[str, Callable[..., Tensor]] = {
    "l1": lambda x, step: x - x.clamp(-step, step),
    "weighted_l1": _weighted_l1,
    "clamp": lambda x, step, low, high: x.clamp(low, high),
    "l0": lambda x, step: torch.where(x * x <= 2 * step, 0, x),
    "mcp": _mcp_at_step,
    "scad": _scad_at_step,
    "log_sum": _log_sum_at_step,
    "l_half": _l_half_at_step,
    "group_lasso": _group_lasso,
}
_FORMULAS: dict[str, Callable[..., Tensor]] = {
    "identity": lambda x: x,
    "elastic_net": _elastic_net,
    "clamp": torch.clamp,
    "weighted_l1": _weighted_l1,
    "piecewise": _piecewise,
    "log_sum": _log_sum,
    "l_half": _l_half,
    "group_lasso": _group_lasso,
}
