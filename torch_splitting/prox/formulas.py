"""The formulas of csrc/prox.h in plain torch, operation for operation, so that both round alike.

None of them branches on a coefficient, which lets `torch.compile` take coefficients as tensors.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core.tensor_list import Values, each
from torch_splitting._native import Kernel

NO_CHANGE = Kernel("identity").affine


def evaluate(kernel: Kernel, x: Values) -> Values:
    """Apply a kernel in plain torch. The result may be `x` itself."""
    if not isinstance(kernel.affine[0], Tensor) and kernel.affine == NO_CHANGE:
        return _apply(kernel, x)
    scale, offset, shift = kernel.affine
    return each(lambda z: z + shift, _apply(kernel, each(lambda v: v * scale + offset, x)))


def ignores_position(kernel: Kernel) -> bool:
    """Whether a kernel treats every element alike, so that its argument may be cut up or joined."""
    return kernel.weights is None and kernel.name != "group_lasso"


def _apply(kernel: Kernel, x: Values) -> Values:
    if kernel.name in _ON_LISTS:
        return _ON_LISTS[kernel.name](x, *kernel.coefficients)
    operands: tuple[Any, ...] = () if kernel.weights is None else (kernel.weights,)
    if kernel.name == "group_lasso":
        operands = (kernel.dim,)
    return each(lambda v: _ON_TENSORS[kernel.name](v, *kernel.coefficients, *operands), x)


def slice_norms(x: Tensor, dim: int) -> Tensor:
    """Return the Euclidean norm of each slice along `dim`, shaped to broadcast against `x`."""
    others = [d for d in range(x.dim()) if d != dim % x.dim()]
    return torch.linalg.vector_norm(x, dim=others, keepdim=True) if others else x.abs()


def _elastic_net(x: Values, threshold: float, shrink: float) -> Values:
    return shrink * (x - x.clamp(-threshold, threshold))


def _clamp(x: Values, low: float, high: float) -> Values:
    return x.clamp(low, high)


def _weighted_l1(x: Tensor, step: float, weights: Tensor) -> Tensor:
    threshold = step * weights.to(x)
    return x - x.clamp(-threshold, threshold)


def _with_sign(magnitude: Tensor, x: Tensor) -> Tensor:
    return magnitude.copysign(x) + 0.0  # the sum turns −0 into 0


def _piecewise(
    x: Tensor, shift: float, soft_end: float, root: float, slope: float, ramp_end: float
) -> Tensor:
    size = x.abs()
    ramp = torch.where(size <= ramp_end, torch.minimum((size - root) * slope, size), size)
    return _with_sign(torch.where(size <= soft_end, size - shift, ramp).clamp(min=0), x)


def _log_sum(x: Tensor, threshold: float, strength: float, epsilon: float) -> Tensor:
    size = x.abs()
    base = size + epsilon
    root = (base * base - 4 * strength).clamp(min=0).sqrt()
    kept = (size - torch.full_like(x, 2) * strength / (base + root)).clamp(min=0)
    return _with_sign(torch.where(size <= threshold, 0, kept), x)


def _l_half(x: Tensor, threshold: float, strength: float) -> Tensor:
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


_ON_LISTS: dict[str, Callable[..., Any]] = {
    "identity": lambda x: x,
    "elastic_net": _elastic_net,
    "clamp": _clamp,
}
_ON_TENSORS: dict[str, Callable[..., Tensor]] = {
    "weighted_l1": _weighted_l1,
    "piecewise": _piecewise,
    "log_sum": _log_sum,
    "l_half": _l_half,
    "group_lasso": _group_lasso,
}
