"""Argument checks whose errors name the argument and its value."""

import math
import numbers
from collections.abc import Collection
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_splitting._core.numerics import widen

T = TypeVar("T")


def real(name: str, value: Any) -> float:
    """Return a number, or a tensor of one element, as a float. It may be infinite but not NaN."""
    if type(value) is int:
        return float(value)
    if type(value) is not float:
        scalar = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
        if isinstance(scalar, bool) or not isinstance(scalar, numbers.Real):
            raise TypeError(f"{name} must be a real number, got {value!r}")
        value = float(scalar)
    if math.isnan(value):
        raise ValueError(f"{name} must be a number, got {value!r}")
    return value


def finite(name: str, value: Any) -> float:
    """Return a finite float."""
    if math.isinf(number := real(name, value)):
        raise ValueError(f"{name} must be finite, got {value!r}")
    return number


def nonnegative(name: str, value: Any) -> float:
    """Return a finite float that is 0 or more."""
    if (number := finite(name, value)) < 0:
        raise ValueError(f"{name} must be 0 or more, got {value!r}")
    return number


def positive(name: str, value: Any) -> float:
    """Return a finite float above 0."""
    if (number := finite(name, value)) <= 0:
        raise ValueError(f"{name} must be above 0, got {value!r}")
    return number


def fraction(name: str, value: Any, *, closed: bool = False) -> float:
    """Return a float in [0, 1), or in [0, 1] if `closed`."""
    number = real(name, value)
    if not (0 <= number < 1 or (closed and number == 1)):
        raise ValueError(f"{name} must be in [0, 1{']' if closed else ')'}, got {value!r}")
    return number


def integer(name: str, value: Any, *, minimum: int | None = None) -> int:
    """Return an int, no less than `minimum` if there is one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if minimum is not None and int(value) < minimum:
        raise ValueError(f"{name} must be {minimum} or more, got {value!r}")
    return int(value)


def choice(name: str, value: Any, options: Collection[T]) -> T:
    """Return the option that `value` is."""
    for option in options:
        if isinstance(value, type(option)) and value == option:
            return option
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def flag(name: str, value: Any) -> bool:
    """Return True or False."""
    return choice(name, value, (False, True))


def floating(name: str, value: Any) -> Tensor:
    """Return a real floating-point tensor as it is."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")
    if not value.is_floating_point():
        kind = "a complex tensor (torch.view_as_real makes it real), " if value.is_complex() else ""
        raise TypeError(f"{name} must be a real floating-point tensor, got {kind}dtype {value.dtype}")
    return value


def tensor_copy(name: str, value: Any, *, allow_infinite: bool = False) -> Tensor:
    """Return a private floating-point copy of a tensor, an array or nested lists."""
    try:
        tensor = torch.as_tensor(value, dtype=None if hasattr(value, "dtype") else torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor of real numbers, got {value!r}") from error
    if not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = widen(tensor)
    bad = floating(name, tensor).isnan() if allow_infinite else ~floating(name, tensor).isfinite()
    if bad.any():
        raise ValueError(f"{name} must not contain {tensor[bad][0].item()}")
    return tensor.detach().clone()


def broadcasts(name: str, operand: float | Tensor | None, x: Tensor) -> None:
    """Refuse a tensor argument of an operator that does not broadcast to the shape of `x`."""
    if isinstance(operand, Tensor):
        pairs = zip(reversed(operand.shape), reversed(x.shape), strict=False)
        if operand.dim() > x.dim() or any(size not in (1, target) for size, target in pairs):
            raise ValueError(f"{name} of shape {tuple(operand.shape)} does not fit shape {tuple(x.shape)}")


def has_dim(operator: object, dim: int, x: Tensor) -> None:
    """Refuse a tensor that lacks the dimension along which an operator works."""
    if not -x.dim() <= dim < x.dim():
        raise ValueError(f"{operator!r}: a tensor of shape {tuple(x.shape)} has no dim {dim}")


def loss_value(loss: Any) -> float:
    """Return what a closure returned as a float, which may be NaN."""
    try:
        return float(loss.detach() if isinstance(loss, Tensor) else loss)
    except (TypeError, ValueError, RuntimeError) as error:
        got = f"shape {tuple(loss.shape)}" if hasattr(loss, "shape") else repr(loss)
        raise TypeError(f"the loss must be a single number, got {got}") from error
