"""Tests of convergence that do not depend on the units of the variables or of the equations.

A norm of residuals is blind to all but the largest rows and columns. So a solver whose norms have become
small asks for these second opinions, before it claims anything.
"""

import functools
import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_splitting._core.numerics import dot, norm, widen
from torch_splitting.solvers._loop.stopping import negligible, tolerance
from torch_splitting.solvers.linear_map import Matrix, Scaling, random_like
from torch_splitting.solvers.smooth import LeastSquares, Smooth

Map = Callable[[Tensor], Tensor]
SLACK = 10  # how much looser than the tolerance a second opinion is
PROBES, STEPS = 8, 50
ADVICE = "the rows or the columns differ much in scale, which hides an error: rescale them, or use float64"


def row_lengths(apply: Map, like: Tensor, seed: int = 0) -> Tensor:
    """Estimate the length of each row of a linear map, from its images of noise."""
    generator = torch.Generator().manual_seed(seed)
    images = torch.stack([widen(apply(random_like(like, generator))) for _ in range(PROBES)])
    return images.square().mean(0).sqrt().to(like.dtype)


def filled(scales: Tensor, fallback: Tensor | None = None) -> Tensor:
    """Replace the scales that are 0 by those of a fallback, and then by the largest, or by 1."""
    scales = scales if fallback is None else torch.where(scales > 0, scales, fallback)
    return torch.where(scales > 0, scales, float(scales.max()) or 1.0)


class Curvature:
    """The second-order model of a smooth term, which tells how far the objective can still fall."""

    def __init__(self, f: Smooth, start: Tensor) -> None:
        self._f, self._start = f, start
        self._next_look = 0

    def columns(self, x: Tensor) -> Tensor:
        """Return the square root of the Hessian's diagonal, roughly. It is 0 where f does not bend."""
        if isinstance(self._f, LeastSquares):
            return self._column_lengths
        hessian, scales = self._f.hessian(x), torch.ones_like(x)
        generator = torch.Generator().manual_seed(0)
        for _ in range(6):  # Ruiz's equilibration, with each row's length taken from two probes
            probes = (hessian(random_like(x, generator) / scales).abs() for _ in range(2))
            lengths = (sum(probes) / scales / 2).nan_to_num(0, 0)
            scales = scales * filled(lengths).sqrt()
        return torch.where(lengths > 0, scales, 0)

    def settles(self, x: Tensor, residual: Tensor, sizes: Iterable[float], tol: float, k: int) -> bool:
        """Whether a Newton step on this residual of optimality gains no more than a relative `tol`.

        `sizes` are the objective and its terms, of which the largest finite one counts. The step is damped to
        about the size of x, so that flat directions count for what they are worth. A no stands for some
        iterations after the k-th, since it takes up to STEPS products.
        """
        if k < self._next_look:
            return False
        scales = widen(filled(self.columns(x)))
        reach, rounding = self._extent(x, scales)
        objective = max(
            *filter(math.isfinite, map(abs, sizes)), 0.0, rounding / (SLACK * tol) if tol else 0.0
        )
        if not (objective and reach):
            return True
        damping, allowed = objective / reach**2, SLACK * tol * objective
        hessian = functools.cache(lambda: self._hessian(x))

        # Conjugate gradients bound the gain from below, and the damping bounds what is left of it.
        gain, rest = 0.0, widen(residual) / scales
        direction, square = rest, dot(rest, rest)
        for _ in range(STEPS):
            if gain + square / damping <= allowed:
                break
            image = hessian()(direction / scales) / scales + damping * direction
            if not (bend := dot(direction, image)) > 0:
                break
            if (gain := gain + square**2 / bend) > allowed:
                self._next_look = k + 1 + k // 10
                return False
            rest = rest - square / bend * image
            previous, square = square, dot(rest, rest)
            direction = rest + square / previous * direction
        return True

    @functools.cached_property
    def _column_lengths(self) -> Tensor:
        assert isinstance(self._f, LeastSquares)
        if isinstance(self._f.A, Scaling):
            return torch.full_like(self._start, abs(self._f.A.factor))
        return row_lengths(self._f.A.adjoint, self._f.b)

    def _extent(self, x: Tensor, scales: Tensor) -> tuple[float, float]:
        """Return how far x might still have to move, and the gain that rounding hides in any case."""
        sizes = torch.maximum(x.abs(), self._start.abs())
        terms = scales * sizes
        reach = norm(terms)
        if isinstance(self._f, LeastSquares):
            terms = widen(self._f.A(sizes * random_like(x).sign()).abs() + self._f.b.abs())
            reach += norm(self._f.b)
            if len(live := terms[terms > 0]):  # the rounding of a few large rows is no excuse for the others
                terms = terms.clamp(max=30 * live.kthvalue(1 + len(live) // 10).values)
        return reach, (2 * negligible(x) * tolerance(None, x) * norm(terms)) ** 2

    def _hessian(self, x: Tensor) -> Map:
        if not isinstance(self._f, LeastSquares):
            hessian = self._f.hessian(x)
            return lambda v: widen(hessian(v.to(x)))
        if isinstance(A := self._f.A, Matrix):
            wide = Matrix(widen(A.matrix))
            return lambda v: wide.misfit(v)[1]
        return lambda v: widen(A.misfit(v.to(x))[1])
