"""The formulas of csrc/prox.h in plain torch, operation for operation, so that both round alike.

Each works with tensors as its coefficients too, as `torch.compile` passes them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_splitting._core.devices import moved
from torch_splitting._native import IDENTITY, Kernel


def evaluate(kernel: Kernel, x: Tensor) -> Tensor:
    """Apply a kernel in plain torch. The result may be `x` itself."""
    operands = [operand for operand in (kernel.weights, kernel.dim) if operand is not None]
    formula, (scale, offset, shift) = _FORMULAS[kernel.name], kernel.affine
    if _changes_no_variable(kernel):
        return formula(x, *kernel.coefficients, *operands)
    return formula(x * scale + offset, *kernel.coefficients, *operands) + shift


def evaluate_(kernel: Kernel, x: Tensor) -> None:
    """Apply a kernel in place. The elastic net, by far the most used, then needs no copy."""
    if kernel.name == "elastic_net" and _changes_no_variable(kernel):
        threshold, shrink = kernel.coefficients
        x.sub_(x.clamp(-threshold, threshold)).mul_(shrink)
    elif (z := evaluate(kernel, x)) is not x:
        x.copy_(z)


def _changes_no_variable(kernel: Kernel) -> bool:
    return not isinstance(kernel.affine[0], Tensor) and kernel.affine == IDENTITY.affine


def ignores_position(kernel: Kernel) -> bool:
    """Whether a kernel treats every element alike, so that its argument may be cut up or joined."""
    return kernel.weights is None and kernel.dim is None


def slice_norms(x: Tensor, dim: int) -> Tensor:
    """Return the Euclidean norm of each slice along `dim`, shaped to broadcast against `x`."""
    others = [d for d in range(x.dim()) if d != dim % x.dim()]
    return torch.linalg.vector_norm(x, dim=others, keepdim=True) if others else x.abs()


def _elastic_net(x: Tensor, threshold: float, shrink: float) -> Tensor:
    return shrink * (x - x.clamp(-threshold, threshold))


def _weighted_l1(x: Tensor, step: float, weights: Tensor) -> Tensor:
    threshold = step * moved(weights, x.device, x.dtype)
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
