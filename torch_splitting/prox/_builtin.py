"""What the library's own operators share: they are immutable, print well and turn into plain data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast, dataclass_transform

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.numerics import precise
from torch_splitting._native import Kernel
from torch_splitting.prox.base import Prox

P = TypeVar("P", bound=Prox)
Method = TypeVar("Method", bound=Callable[..., Tensor])

REGISTRY: dict[str, type[Prox]] = {}


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def builtin(cls: type[P]) -> type[P]:
    """Make a frozen dataclass of an operator, and let checkpoints refer to it by name.

    Its fields are plain data, tensors, other operators or tuples of these. Checkpoints store the
    names of the class and its fields, so neither may change. Optimizers update in place with such an
    operator: once `check_group` has passed, its prox must not raise, whatever the values.
    """
    operator: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    operator.__repr__, operator.__eq__, operator.__hash__ = _repr, _eq, _hash
    REGISTRY[cls.__name__] = operator
    return operator


def assign(operator: Prox, **fields: Any) -> None:
    """Store validated arguments, from `__post_init__`."""
    for name, value in fields.items():
        object.__setattr__(operator, name, value)


def of_inner(trait: str) -> Any:
    """Return a trait that is that of the operator's `inner`, and True if it has none."""
    return property(lambda self: self.inner is None or getattr(self.inner, trait))


def blockwise_as_inner() -> Any:
    """Return the trait `blockwise` of an operator that passes the metric on to its `inner`."""
    return property(lambda self: is_registered(self) and (self.inner is None or self.inner.blockwise))


def guarded(method: Method) -> Method:
    """Check the arguments of `prox`, `value`, `project` or `lmo`, and compute in float32 at least."""

    @functools.wraps(method)
    def wrapper(self: Prox, *args: Any, **kwargs: Any) -> Tensor:
        x, *step = (*args, *(kwargs[key] for key in sorted(kwargs, key=lambda key: key == "step")))
        self.check(checks.floating("x", x))
        step = [checks.nonnegative("step", value) for value in step]
        result = method(self, precise(x), *step)
        if method.__name__ == "value":
            return result
        return x.clone() if result is x else result.to(x.dtype)

    return cast(Method, wrapper)


def is_builtin(prox: Any) -> bool:
    """Whether an operator is the library's own throughout: no subclass, and no user code inside."""
    return is_registered(prox) and all(is_builtin(value) for value in vars(prox).values() if callable(value))


def is_registered(prox: Any) -> bool:
    """Whether an operator's class is the library's own. A subclass inherits traits that may not fit it."""
    return REGISTRY.get(type(prox).__name__) is type(prox)


class OnGroup(Prox):
    """An operator that is written for a group of tensors, and takes one tensor as a group of one."""

    def prox(self, x: Tensor, step: float) -> Tensor:
        return self.prox_group([x], step)[0]

    def value(self, x: Tensor) -> Tensor:
        return self.value_group([x]).to(x.device, torch.promote_types(x.dtype, torch.float32))


def sheltered(prox: Prox, x: Tensor) -> Tensor:
    """Return `x` for an operator to read: a copy for user code, which may write into its argument."""
    return x if is_builtin(prox) else x.clone()


def trusted_kernel(prox: Prox, step: float) -> Kernel | None:
    """Return an operator's kernel, unless it holds user code: a subclass inherits one that may not fit."""
    return prox.kernel(step) if is_builtin(prox) else None


def to_data(prox: Prox) -> tuple[str, dict[str, Any]]:
    """Return a built-in operator as plain data: a tuple, which torch.distributed.checkpoint keeps whole."""
    fields = _fields(prox).items()
    return type(prox).__name__, {key: to_data(v) if isinstance(v, Prox) else v for key, v in fields}


def from_data(data: tuple[str, dict[str, Any]]) -> Prox:
    """Rebuild an operator from `to_data`."""
    name, fields = data
    if name not in REGISTRY:
        raise ValueError(f"unknown operator {name!r}")
    return REGISTRY[name](**{key: from_data(v) if is_data(v) else v for key, v in fields.items()})


def is_data(value: Any) -> bool:
    """Whether a value has the form that `to_data` returns."""
    return isinstance(value, tuple | list) and len(value) == 2 and isinstance(value[1], dict)


def _fields(prox: Any) -> dict[str, Any]:
    return {field.name: getattr(prox, field.name) for field in dataclasses.fields(prox) if field.init}


def _show(value: Any) -> str:
    if isinstance(value, Tensor):
        return repr(value.tolist()) if value.numel() <= 6 else f"<tensor of shape {tuple(value.shape)}>"
    if isinstance(value, tuple):
        return f"({', '.join(map(_show, value))})" if len(value) <= 6 else f"<{len(value)} items>"
    return repr(value)


def _repr(self: Prox) -> str:
    shown = (f"{name}={_show(value)}" for name, value in _fields(self).items() if value is not None)
    return f"{type(self).__name__}({', '.join(shown)})"


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) or isinstance(b, Tensor):
        return isinstance(a, Tensor) and isinstance(b, Tensor) and torch.equal(a, b.to(a.device))
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    return bool(a == b)


def _eq(self: Prox, other: object) -> bool:
    return type(self) is type(other) and _same(tuple(_fields(self).values()), tuple(_fields(other).values()))


def _hash(self: Prox) -> int:
    return hash((type(self), *(v for v in _fields(self).values() if isinstance(v, float | int | str))))
