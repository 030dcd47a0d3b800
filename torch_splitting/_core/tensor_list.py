"""Arithmetic on lists of tensors, so that a formula is written once for one tensor or for many."""

from collections.abc import Callable
from typing import Self, TypeVar

import torch
from torch import Tensor


class TensorList:
    """Tensors of one device and dtype, whose operators are `torch._foreach` operations."""

    def __init__(self, tensors: list[Tensor] | tuple[Tensor, ...]) -> None:
        self.tensors = list(tensors)

    def __add__(self, other: "TensorList | float") -> "TensorList":
        if isinstance(other, TensorList):
            return TensorList(torch._foreach_add(self.tensors, other.tensors))
        return TensorList(torch._foreach_add(self.tensors, other))

    def __sub__(self, other: Self) -> "TensorList":
        return TensorList(torch._foreach_sub(self.tensors, other.tensors))

    def __mul__(self, other: Self) -> "TensorList":
        return TensorList(torch._foreach_mul(self.tensors, other.tensors))

    def __truediv__(self, other: Self) -> "TensorList":
        return TensorList(torch._foreach_div(self.tensors, other.tensors))

    def sqrt(self) -> "TensorList":
        return TensorList(torch._foreach_sqrt(self.tensors))

    def __rmul__(self, factor: float) -> "TensorList":
        return self if factor == 1 else TensorList(torch._foreach_mul(self.tensors, factor))

    def clamp(self, low: float, high: float) -> "TensorList":
        clamped = torch._foreach_clamp_min(self.tensors, low)
        torch._foreach_clamp_max_(clamped, high)
        return TensorList(clamped)


Values = TypeVar("Values", Tensor, TensorList)


def each(function: Callable[[Tensor], Tensor], values: Values) -> Values:
    """Apply a function that has no `torch._foreach` form."""
    if isinstance(values, TensorList):
        return TensorList([function(tensor) for tensor in values.tensors])
    return function(values)
