"""Euclidean balls, hyperplanes and half-spaces."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.devices import moved
from torch_splitting._core.numerics import tensor_norm, tolerance, widen
from torch_splitting.prox._builtin import assign, builtin, guarded
from torch_splitting.prox.base import Set


@builtin
class L2Ball(Set):
    """The set ‖x − center‖₂ ≤ radius. `center` broadcasts to the shape of x, and is 0 if left out.

    Examples:
        >>> L2Ball(1.0).project(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    radius: float
    center: Tensor | None = None
    convex = True

    def __post_init__(self) -> None:
        center = None if self.center is None else checks.tensor_copy("center", self.center)
        assign(self, radius=checks.nonnegative("radius", self.radius), center=center)

    def check(self, x: Tensor) -> None:
        checks.broadcasts("center", self.center, x)

    @guarded
    def project(self, x: Tensor) -> Tensor:
        point = widen(x)
        center = self._center_like(point)
        offset = point - center
        distance = tensor_norm(offset)
        return torch.where(distance <= self.radius, point, center + self._to_sphere(offset, distance))

    @guarded
    def lmo(self, direction: Tensor) -> Tensor:
        direction = widen(direction)
        return self._center_like(direction) - self._to_sphere(direction, tensor_norm(direction))

    def contains(self, x: Tensor) -> bool:
        # A point near 0 on the sphere carries the rounding of the radius, not only its own.
        self.check(checks.floating("x", x))
        point = widen(x.detach())
        slack = tolerance(x.dtype) * tensor_norm(point).clamp(min=self.radius)
        return bool(tensor_norm(point - self._center_like(point)) <= self.radius + slack)

    def _center_like(self, x: Tensor) -> Tensor | float:
        return 0.0 if self.center is None else moved(self.center, x.device, x.dtype)

    def _to_sphere(self, offset: Tensor, length: Tensor) -> Tensor:
        return offset / torch.where(length == 0, 1, length) * self.radius


@dataclass(frozen=True, eq=False, repr=False)
class _Linear(Set):
    normal: Tensor
    offset: float = 0.0
    convex = True

    def __post_init__(self) -> None:
        normal = checks.tensor_copy("normal", self.normal)
        assign(self, normal=normal, offset=checks.finite("offset", self.offset))
        if not normal.any():
            raise ValueError(f"normal must have a nonzero element, got {self!r}")

    def check(self, x: Tensor) -> None:
        if x.shape != self.normal.shape:
            raise ValueError(
                f"normal of shape {tuple(self.normal.shape)} does not fit shape {tuple(x.shape)}"
            )

    @functools.cached_property
    def _equation(self) -> tuple[Tensor, float, int]:
        """Return the unit normal, the offset that goes with it, and where its largest element is."""
        normal = widen(self.normal).flatten()
        length = tensor_norm(normal).item()
        return normal / length, self.offset / length, int(normal.abs().argmax())

    def _nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nearest point of the hyperplane, and the signed distance of `x` from it."""
        normal, offset, pivot = self._equation
        normal = moved(normal, x.device, x.dtype)
        excess = normal @ x - offset
        z = x - excess * normal
        # From far away, z is off by the rounding of x. Solving for one element leaves only that of z.
        z[pivot] = 0
        solved = (offset - (normal * z).sum()) / normal[pivot]
        return z.select_scatter(solved, 0, pivot), excess


@builtin
class Hyperplane(_Linear):
    """The set ⟨normal, x⟩ = offset. `normal` has the shape of x.

    Examples:
        >>> Hyperplane([1.0, 1.0], offset=1.0).project(torch.tensor([2.0, 0.0]))
        tensor([ 1.5000, -0.5000])
    """

    @guarded
    def project(self, x: Tensor) -> Tensor:
        return self._nearest(widen(x).flatten())[0].view(x.shape)


@builtin
class HalfSpace(_Linear):
    """The set ⟨normal, x⟩ ≤ offset. `normal` has the shape of x.

    Examples:
        >>> HalfSpace([1.0, 0.0], offset=1.0).project(torch.tensor([3.0, 2.0]))
        tensor([1., 2.])
    """

    @guarded
    def project(self, x: Tensor) -> Tensor:
        point = widen(x).flatten()
        nearest, excess = self._nearest(point)
        return torch.where(excess <= 0, point, nearest).view(x.shape)
