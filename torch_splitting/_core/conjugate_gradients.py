"""The method of conjugate gradients."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_splitting._core.numerics import dot, norm


def conjugate_gradient(apply: Callable[[Tensor], Tensor], rhs: Tensor, factor: float, limit: int) -> Tensor:
    """Solve apply(x) = rhs from x = 0, for a positive semidefinite map.

    It stops once the residual has shrunk by `factor`, or after `limit` iterations.
    """
    size = norm(rhs)
    if not 0 < size < math.inf:
        return rhs
    x = torch.zeros_like(rhs)
    residual = rhs / size  # at unit length, so that no square overflows
    direction = residual
    square = 1.0
    for _ in range(limit):
        image = apply(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            break
        step = square / curvature
        x.add_(direction, alpha=step)
        residual = residual.sub(image, alpha=step)
        previous, square = square, dot(residual, residual)
        if square <= factor**2:
            break
        direction = residual.add(direction, alpha=square / previous)
    return x * size
