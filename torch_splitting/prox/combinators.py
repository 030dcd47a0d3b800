"""Operators made from another, only in the ways that keep the prox exact."""

import functools
import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.devices import moved
from torch_splitting._core.numerics import precise
from torch_splitting._native import Kernel
from torch_splitting.prox._builtin import (
    assign,
    blockwise_as_inner,
    builtin,
    guarded,
    of_inner,
    trusted_kernel,
)
from torch_splitting.prox._fusable import run
from torch_splitting.prox._metric import coarsened, prox_in_metric
from torch_splitting.prox.base import Prox, Set, as_prox
from torch_splitting.prox.formulas import InMetric


class _Combinator(Prox):
    """An operator whose prox is a change of variables around that of `inner`."""

    inner: Prox
    convex, separable, joint = map(of_inner, ("convex", "separable", "joint"))
    elementwise, proportional = map(of_inner, ("elementwise", "proportional"))
    slice_dim, indicator, axis_aligned = map(of_inner, ("slice_dim", "indicator", "axis_aligned"))
    finite, discrete = map(of_inner, ("finite", "discrete"))
    blockwise = blockwise_as_inner()

    @abstractmethod
    def _prox(self, xs: list[Tensor], step: float) -> list[Tensor]: ...

    @abstractmethod
    def _value(self, xs: Sequence[Tensor]) -> Tensor: ...

    def block_means(self, xs: Sequence[Tensor]) -> list[Tensor]:
        return coarsened(self.inner, xs)

    def check(self, x: Tensor) -> None:
        self.inner.check(x)

    def check_group(self, xs: Sequence[Tensor]) -> None:
        super().check_group(xs)
        self.inner.check_group(xs)

    @guarded
    def prox(self, x: Tensor, step: float) -> Tensor:
        kernel = trusted_kernel(self, step)
        return self._prox([x], step)[0] if kernel is None else run(kernel, x)

    def value(self, x: Tensor) -> Tensor:
        # Not guarded: a set inside must see the dtype whose rounding it is to allow for.
        return self.value_group([x]).to(x.device, torch.promote_types(x.dtype, torch.float32))

    def prox_group(self, xs: Sequence[Tensor], step: float) -> list[Tensor]:
        if not self.joint:
            return super().prox_group(xs, step)
        self.check_group(xs)
        zs = self._prox([precise(checks.floating("x", x)) for x in xs], checks.nonnegative("step", step))
        return [z.to(x.dtype) for x, z in zip(xs, zs, strict=True)]

    def value_group(self, xs: Sequence[Tensor]) -> Tensor:
        self.check_group([checks.floating("x", x) for x in xs])
        return self._value(xs)


@builtin
class Scaled(_Combinator):
    """h(x) = factor · inner(x). A constraint stays in force at factor 0.

    Examples:
        >>> from torch_splitting import L1
        >>> Scaled(L1(1.0), 0.5).prox(torch.tensor([2.0]), step=1.0)
        tensor([1.5000])
    """

    inner: Prox
    factor: float

    def __post_init__(self) -> None:
        assign(self, inner=as_prox(self.inner, "inner"), factor=checks.nonnegative("factor", self.factor))

    def kernel(self, step: float) -> Kernel | None:
        return self.inner.kernel(step * self.factor)

    def metric_kernel(self, step: float) -> Kernel | None:
        return self.inner.metric_kernel(step * self.factor)

    def prox_in_metric(self, xs: Sequence[Tensor], steps: Sequence[Tensor]) -> list[Tensor]:
        if self.factor == 0:
            return self.inner.prox_group(xs, 0.0)
        return prox_in_metric(self.inner, xs, [step * self.factor for step in steps])

    def _prox(self, xs: list[Tensor], step: float) -> list[Tensor]:
        return self.inner.prox_group(xs, step * self.factor)

    def _value(self, xs: Sequence[Tensor]) -> Tensor:
        value = self.inner.value_group(xs)
        return torch.where(value.isinf(), value, self.factor * value)


@builtin
class PlusL2(_Combinator):
    """h(x) = inner(x) + (l2/2)·‖x‖².

    Examples:
        >>> from torch_splitting import NonNegative
        >>> PlusL2(NonNegative(), 1.0).prox(torch.tensor([-2.0, 3.0]), step=1.0)
        tensor([0.0000, 1.5000])
    """

    inner: Prox
    l2: float
    indicator = axis_aligned = False

    def __post_init__(self) -> None:
        assign(self, inner=as_prox(self.inner, "inner"), l2=checks.nonnegative("l2", self.l2))

    def kernel(self, step: float) -> Kernel | None:
        shrink = 1 / (1 + step * self.l2)
        if (kernel := self.inner.kernel(step * shrink)) is None:
            return None
        scale, offset, shift = kernel.affine
        return kernel._replace(affine=(scale * shrink, offset, shift))

    def metric_kernel(self, step: float) -> Kernel | None:
        kernel = self.inner.metric_kernel(step)
        if kernel is None:
            return None
        # With w = x − center, (l2/2)·x² is (l2/2)·w² + l2·center·w, up to a constant.
        terms, added = InMetric.of(kernel), step * self.l2
        terms = terms._replace(ridge=terms.ridge + added, tilt=terms.tilt + added * terms.center)
        return terms.put_into(kernel)

    def prox_in_metric(self, xs: Sequence[Tensor], steps: Sequence[Tensor]) -> list[Tensor]:
        shrunk = [x / (1 + self.l2 * step) for x, step in zip(xs, steps, strict=True)]
        return prox_in_metric(self.inner, shrunk, [step / (1 + self.l2 * step) for step in steps])

    def _prox(self, xs: list[Tensor], step: float) -> list[Tensor]:
        shrink = 1 / (1 + step * self.l2)
        return self.inner.prox_group([x * shrink for x in xs], step * shrink)

    def _value(self, xs: Sequence[Tensor]) -> Tensor:
        squares = sum(precise(x).square().sum().cpu().double() for x in xs)
        return self.inner.value_group(xs) + self.l2 / 2 * squares


@builtin
class Shifted(_Combinator):
    """h(x) = inner(x − center). `center` is a number, or a tensor that broadcasts to the shape of x.

    A shifted set is a set, with `project` and `lmo`. Only a number as `center` stays fused.

    Examples:
        >>> from torch_splitting import L1, L1Ball
        >>> Shifted(L1(0.5), center=1.0).prox(torch.tensor([1.2, 3.0]), step=1.0)
        tensor([1.0000, 2.5000])
        >>> Shifted(L1Ball(1.0), center=[5.0, 5.0]).lmo(torch.tensor([0.5, -1.0]))
        tensor([5., 6.])
    """

    inner: Prox
    center: float | Tensor

    def __new__(cls, inner: Any = None, *args: Any, **kwargs: Any) -> Self:
        """Give a set the subclass that is one."""
        return cast(Self, object.__new__(ShiftedSet if cls is Shifted and isinstance(inner, Set) else cls))

    def __post_init__(self) -> None:
        many = isinstance(self.center, list | tuple) or getattr(self.center, "ndim", 0) > 0
        center = (checks.tensor_copy if many else checks.finite)("center", self.center)
        assign(self, inner=as_prox(self.inner, "inner"), center=center)

    @property
    def separable(self) -> bool:
        return self.inner.separable and not isinstance(self.center, Tensor)

    @property
    def slice_dim(self) -> int | None:
        return None if isinstance(self.center, Tensor) else self.inner.slice_dim

    def check(self, x: Tensor) -> None:
        checks.broadcasts("center", self.center, x)
        super().check(x)

    def kernel(self, step: float) -> Kernel | None:
        if isinstance(self.center, Tensor) or (kernel := self.inner.kernel(step)) is None:
            return None
        scale, offset, shift = kernel.affine
        return kernel._replace(affine=(scale, offset - scale * self.center, shift + self.center))

    def metric_kernel(self, step: float) -> Kernel | None:
        kernel = self.inner.metric_kernel(step)
        if kernel is None or isinstance(self.center, Tensor):
            return None
        terms = InMetric.of(kernel)
        return terms._replace(center=terms.center + self.center).put_into(kernel)

    def prox_in_metric(self, xs: Sequence[Tensor], steps: Sequence[Tensor]) -> list[Tensor]:
        zs = prox_in_metric(self.inner, [x - self._center_like(x) for x in xs], steps)
        return [z + self._center_like(z) for z in zs]

    def _center_like(self, x: Tensor) -> Tensor:
        return moved(self.center, x.device, x.dtype)

    def _prox(self, xs: list[Tensor], step: float) -> list[Tensor]:
        zs = self.inner.prox_group([x - self._center_like(x) for x in xs], step)
        return [z + self._center_like(z) for z in zs]

    def _value(self, xs: Sequence[Tensor]) -> Tensor:
        return self.inner.value_group([x - self._center_like(x) for x in xs])


@builtin
class ShiftedSet(Shifted, Set):
    """What `Shifted` makes of a set."""

    inner: Set

    @property
    def bounded(self) -> bool:
        return self.inner.bounded

    prox = Set.prox

    def project(self, x: Tensor) -> Tensor:
        return super().prox(x, 1.0)

    @guarded
    def lmo(self, direction: Tensor) -> Tensor:
        return self.inner.lmo(direction) + self._center_like(direction)

    def contains(self, x: Tensor) -> bool:
        # The first allows for rounding on the scale of x, the second on that of the set.
        return super().contains(x) or self.inner.contains(x - self._center_like(x))

    def _value(self, xs: Sequence[Tensor]) -> Tensor:
        if self.joint:
            return super()._value(xs)
        return torch.tensor(0.0 if all(map(self.contains, xs)) else math.inf, dtype=torch.float64)


@builtin
class Tied(_Combinator):
    """`inner` of one matrix, whose row i joins slice i of every tensor in the parameter group.

    Around `GroupLasso` or `GroupTopK`, it zeroes a channel's filter, bias, normalisation weight and
    normalisation bias together. `channel_groups` finds these tensors in a model.

    Examples:
        >>> from torch_splitting import GroupTopK
        >>> weight, bias = torch.tensor([[1.0, 1.0], [2.0, 0.0]]), torch.tensor([3.0, 0.5])
        >>> Tied(GroupTopK(1)).prox_group([weight, bias], step=1.0)
        [tensor([[1., 1.], [0., 0.]]), tensor([3., 0.])]
    """

    inner: Prox
    joint, slice_dim, proportional = True, None, False

    def __post_init__(self) -> None:
        assign(self, inner=as_prox(self.inner, "inner"))

    def check(self, x: Tensor) -> None:
        if x.dim() < 1:
            raise ValueError(f"{self!r} joins slices along dim 0, got shape {tuple(x.shape)}")

    def check_group(self, xs: Sequence[Tensor]) -> None:
        Prox.check_group(self, xs)
        if len({(len(x), x.device) for x in xs}) > 1:
            found = ", ".join(f"{tuple(x.shape)} on {x.device}" for x in xs)
            raise ValueError(f"{self!r} needs tensors of one length along dim 0 on one device, got {found}")
        self.inner.check_group(self.outline(xs))

    def outline(self, xs: Sequence[Tensor]) -> list[Tensor]:
        """Return the parameter group that `inner` sees, with its shape but not its values."""
        if not xs:
            return []
        dtype = functools.reduce(torch.promote_types, (x.dtype for x in xs))
        blank = torch.zeros((), dtype=dtype, device=xs[0].device)
        return [blank.expand(len(xs[0]), sum(map(_width, xs)))]

    def joined(self, xs: Iterable[Tensor]) -> list[Tensor]:
        """Return the parameter group that `inner` sees."""
        return [torch.cat(rows, dim=1)] if (rows := [x.reshape(len(x), _width(x)) for x in xs]) else []

    def parted(self, joined: Tensor, xs: Sequence[Tensor]) -> list[Tensor]:
        """Undo `joined`, for tensors like these."""
        parts = joined.split([_width(x) for x in xs], dim=1)
        return [part.reshape(x.shape) for x, part in zip(xs, parts, strict=True)]

    def block_means(self, xs: Sequence[Tensor]) -> list[Tensor]:
        (joined,) = self.joined(xs)
        (means,) = coarsened(self.inner, [joined])
        return self.parted(means.expand_as(joined), xs)

    def prox_in_metric(self, xs: Sequence[Tensor], steps: Sequence[Tensor]) -> list[Tensor]:
        joined_steps = self.joined(step.expand_as(x) for x, step in zip(xs, steps, strict=True))
        (result,) = prox_in_metric(self.inner, self.joined(xs), joined_steps)
        return self.parted(result, xs)

    def _prox(self, xs: list[Tensor], step: float) -> list[Tensor]:
        return self.parted(self.inner.prox(self.joined(xs)[0], step), xs) if xs else []

    def _value(self, xs: Sequence[Tensor]) -> Tensor:
        return self.inner.value_group(self.joined(xs))


def _width(x: Tensor) -> int:
    return math.prod(x.shape[1:])
