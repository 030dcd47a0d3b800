"""A lasso, well scaled, with the best point and the best lower bound found so far."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core.numerics import dot, norm, widen
from torch_splitting.prox.base import Prox
from torch_splitting.solvers._loop.scales import Curvature
from torch_splitting.solvers.linear_map import Matrix, as_tensor, shaped_like
from torch_splitting.solvers.smooth import LeastSquares


@dataclass(eq=False)
class Candidate:
    """A point, with f and the whole objective there. It has Ax − b, or the gradient of f, or both."""

    x: Tensor
    value: float
    objective: float
    misfit: Tensor | None = None
    gradient: Tensor | None = None


class Problem(Prox):
    """f(x) + Σ weights_i·|x_i|, in the variables that the methods work in. As a `Prox` it is the penalty."""

    convex = True

    def __init__(self, f: LeastSquares, l1: float, x0: Any) -> None:
        self._dtype, self._l1 = f.b.dtype, l1
        self._scales: Tensor | None = None
        if isinstance(f.A, Matrix):
            if f.b.dim() != 1:
                raise ValueError(f"b must be a vector, got shape {tuple(f.b.shape)}")
            wide = f if f.b.dtype == torch.float64 else LeastSquares(widen(f.A.matrix), widen(f.b))
            f = self._equilibrate(wide)
        self.f, self._precision = f, torch.finfo(f.b.dtype)
        self.weights = torch.full_like(f.origin, l1) if self._scales is None else l1 * self._scales
        self._size, self._gain, self._bound = norm(f.b), math.sqrt(f.probe.mean), 0.0
        if not math.isfinite(value := self._size * self._size / 2):
            raise ValueError(f"‖b‖² is out of the range of {f.b.dtype}: rescale b")
        self.best = self.origin = Candidate(f.origin, value, value, -f.b)
        self._last, self._rounding, self._curvature = math.inf, 0.0, Curvature(f, f.origin)
        self.gradient(self.origin)
        if x0 is not None:
            x = shaped_like("x0", as_tensor("x0", x0), "x", f.origin)
            x = x if self._scales is None else x / self._scales
            self.offer_evaluated(x, *f.evaluate(x))

    def prox(self, x: Tensor, step: float) -> Tensor:
        if self._scales is None:
            return x - x.clamp(-step * self._l1, step * self._l1)
        return x - x.clamp(self.weights * -step, self.weights * step)

    def value(self, x: Tensor) -> Tensor:
        return (self.weights * x.abs()).sum()

    @property
    def gap(self) -> float:
        """A bound on the relative distance of the best point's objective from the minimum."""
        scale = max(self.best.objective, self._precision.eps * self._size**2)
        return max(self.best.objective - self._bound, 0) / scale if scale else 0.0

    def is_solved(self, tol: float, k: int) -> bool:
        """Whether the gap is within `tol`, and not just by its allowance for the rounding of large rows."""
        if self.gap > tol or self._rounding <= tol**0.5 * float(self.weights.min()):
            return self.gap <= tol
        x, gradient = self.best.x, self.gradient(self.best)
        pull = torch.where(x == 0, (-gradient).clamp(-self.weights, self.weights), self.weights * x.sign())
        return self._curvature.settles(x, gradient + pull, [self.best.objective], tol, k)

    def solution(self) -> Tensor:
        """Return the best point in the caller's variables and dtype."""
        return (self.best.x if self._scales is None else self.best.x * self._scales).to(self._dtype)

    def offer(self, x: Tensor, image: Tensor | None = None) -> Candidate:
        """Consider a point, with Ax if that is known. The gradient is taken too where it comes free."""
        if image is None and self.f.A.one_pass:
            return self.offer_evaluated(x, *self.f.evaluate(x))
        misfit = (self.f.A(x) if image is None else image) - self.f.b
        return self._keep(x, dot(misfit, misfit) / 2, misfit)

    def offer_evaluated(self, x: Tensor, value: float, gradient: Tensor) -> Candidate:
        """Consider a point, given f and its gradient there."""
        point = self._keep(x, value, None)
        self._certify(point, gradient)
        return point

    def gradient(self, point: Candidate) -> Tensor:
        """Return the gradient of f at a point, and take the lower bound that comes with it."""
        if point.gradient is not None:
            return point.gradient
        assert point.misfit is not None
        self._certify(point, gradient := self.f.A.adjoint(point.misfit))
        return gradient

    def _keep(self, x: Tensor, value: float, misfit: Tensor | None) -> Candidate:
        point = Candidate(x, value, value + dot(self.weights, x.abs()), misfit)
        if point.objective <= self.best.objective * (1 + 8 * self._precision.eps):
            self.best = point
        return point

    def _certify(self, point: Candidate, gradient: Tensor) -> None:
        """Raise the bound. The dual point is b − Ax, shrunk until |Aᵀ·| ≤ weights up to rounding.

        The rounding of x itself is allowed for only once the objective has stopped moving. Without that
        no x could pass for a tiny l1, and with it too soon a poor x could, if A is ill-conditioned.
        """
        extent = math.sqrt(2 * point.value)
        if abs(point.objective - self._last) <= 1e4 * self._precision.eps * point.objective:
            extent += self._size + self._gain * norm(point.x)
        rounding = 8 * self._precision.eps * self._gain * extent or self._precision.tiny
        shrink = 1 / max(gradient.abs().div_(self.weights + rounding).max().item(), 1)
        self._bound = max(self._bound, shrink * ((2 - shrink) * point.value - dot(gradient, point.x)))
        self._rounding = max(self._rounding, rounding)
        point.gradient, self._last = gradient, point.objective

    def _equilibrate(self, f: LeastSquares) -> LeastSquares:
        """Give the columns one length, unless they nearly have it or that would spoil orthogonal rows."""
        assert isinstance(f.A, Matrix)
        if f.probe.orthogonal_rows:
            return f
        matrix = f.A.matrix if f.A.matrix.layout is torch.strided else f.A.matrix.to_sparse_coo()
        lengths = (matrix * matrix).sum(0).to_dense().sqrt()
        if lengths.max() <= 3 * lengths.masked_fill(lengths == 0, torch.inf).min():
            return f
        self._scales = torch.where(lengths > 0, 1 / lengths, 1)
        return LeastSquares(matrix * self._scales, f.b)
