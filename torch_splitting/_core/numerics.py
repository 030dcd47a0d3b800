"""What keeps arithmetic accurate on inputs of any size, and honest about NaN."""

import contextlib
import math

import torch
from torch import Tensor

WITHOUT_FLOAT64 = ("mps",)


def precise(x: Tensor) -> Tensor:
    """Return `x` in float32 at least."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def widest(device: torch.device) -> torch.dtype:
    """Return the widest floating-point type that a device has."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def widen(x: Tensor) -> Tensor:
    """Return `x` in the widest floating-point type of its device."""
    return x.to(widest(x.device))


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Return a context in which products on a device keep the dtype of their factors."""
    if not torch.amp.is_autocast_available(device.type):
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


def is_number(coefficient: float | Tensor, value: float) -> bool:
    """Whether a coefficient is known to have this value. Under `torch.compile` it is a tensor, and is not."""
    return not isinstance(coefficient, Tensor) and coefficient == value


def unit(x: Tensor, dims: tuple[int, ...] = ()) -> Tensor:
    """Return the largest size in `x`, or 1 in place of 0. Dividing by it keeps squares in range."""
    size = x.detach().abs().amax(dims, keepdim=bool(dims))
    return torch.where(size == 0, 1, size)


def tensor_norm(x: Tensor) -> Tensor:
    """Return the Euclidean norm, without overflow or underflow in the squares."""
    if x.numel() == 0:
        return x.new_zeros(())
    scale = unit(x)
    return scale * torch.linalg.vector_norm(x / scale)


def norm(x: Tensor) -> float:
    """Return `tensor_norm` as a number. One product gives it, unless the squares leave the dtype's range."""
    square = dot(x, x)
    return math.sqrt(square) if 1e-25 < square < math.inf else tensor_norm(x).item()


def dot(x: Tensor, y: Tensor) -> float:
    """Return the inner product of two tensors of one shape."""
    return (x.dot(y) if x.dim() == 1 else x.reshape(-1).dot(y.reshape(-1))).item()


def tolerance(dtype: torch.dtype) -> float:
    """Return the relative distance from a set that counts as rounding."""
    eps = torch.finfo(dtype).eps
    return max(eps, min(eps**0.5, 2e-5))


def nan_if(condition: Tensor, x: Tensor) -> Tensor:
    """Return `x` with NaN wherever `condition` holds."""
    return torch.where(condition, math.nan, x)
