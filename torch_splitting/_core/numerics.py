"""What keeps the operators accurate on inputs of any size, and honest about NaN."""

import math

import torch
from torch import Tensor


def wide(x: Tensor) -> Tensor:
    """Return `x` in the widest floating-point type of its device."""
    return x.to(torch.float32 if x.device.type == "mps" else torch.float64)


def unit(x: Tensor, dims: tuple[int, ...] = ()) -> Tensor:
    """Return the largest size in `x`, or 1 in place of 0. Dividing by it keeps squares in range."""
    size = x.detach().abs().amax(dims, keepdim=bool(dims))
    return torch.where(size == 0, 1, size)


def norm(x: Tensor) -> Tensor:
    """Return the Euclidean norm, without overflow or underflow in the squares."""
    if x.numel() == 0:
        return x.new_zeros(())
    scale = unit(x)
    return scale * torch.linalg.vector_norm(x / scale)


def tolerance(dtype: torch.dtype) -> float:
    """Return the relative distance from a set that counts as rounding."""
    eps = torch.finfo(dtype).eps
    return max(eps, min(eps**0.5, 2e-5))


def nan_if(condition: Tensor, x: Tensor) -> Tensor:
    """Return `x` with NaN wherever `condition` holds."""
    return torch.where(condition, math.nan, x)
