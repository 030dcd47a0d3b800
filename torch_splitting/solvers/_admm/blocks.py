"""The two minimisations of ADMM. Each is argmin h(w) + (ρ/2)‖Kw + t‖², for (h, K) = (f, A) or (g, B)."""

import functools
import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_splitting._core.conjugate_gradients import conjugate_gradient
from torch_splitting._core.numerics import dot, norm, widen
from torch_splitting.prox._builtin import is_builtin
from torch_splitting.prox.base import Prox
from torch_splitting.solvers._admm.inner import QuasiNewton
from torch_splitting.solvers.linear_map import LinearMap, Matrix, Scaling, random_like
from torch_splitting.solvers.smooth import Differentiable, LeastSquares, Smooth, curvature, evaluate_start

INNER_FACTOR, INNER_LIMIT = 1e-2, 100
LARGEST_DECOMPOSITION = 4000


class Block(ABC):
    """One block of variables.

    Attributes:
        point: The current w.
        image: Kw.
        center: Where the proximal term of the next update is centred.
        center_image: K times that centre.
        linearised: Whether the update linearises the penalty, and so depends on the centre.
        iterative: Whether the update is an inner iteration, which is not exact.
        convex: Whether h may be taken for convex.
        smooth: h, if it has a gradient.
    """

    linearised, iterative, convex = False, False, True
    smooth: Smooth | None = None

    def __init__(self, K: LinearMap, start: Tensor) -> None:
        self.K = K
        self.point = self.center = start
        self.image = self.center_image = K(start)

    @abstractmethod
    def update(self, t: Tensor, rho: float) -> None:
        """Move to the minimiser."""

    @abstractmethod
    def evaluate(self) -> tuple[float, Tensor]:
        """Return h and one of its subgradients at the current point."""

    def verify(self) -> Tensor:
        """Return that subgradient without assuming that the last update was exact."""
        return self.evaluate()[1]

    def natural_rho(self) -> float | None:
        """Return the ρ at which h and the penalty curve alike, if h has a curvature."""
        return None

    def natural_slope(self) -> float | None:
        """Return the size of the gradient of h away from its minimum, if it has one."""
        return None

    def into_domain(self, w: Tensor) -> Tensor:
        """Return the nearest point at which h is finite."""
        return w

    @functools.cached_property
    def gain(self) -> float:
        """‖K‖, or 1 for the zero map."""
        return self.K.norm(self.point) or 1.0

    def _gain_squared(self) -> float:
        """Return a typical eigenvalue of KᵀK."""
        if isinstance(self.K, Scaling):
            return self.gain**2
        probe = random_like(self.point)
        return (norm(self.K(probe)) / norm(probe)) ** 2 or 1.0


class ProxBlock(Block):
    """One prox: exact if K is a multiple of the identity, and otherwise with the penalty linearised."""

    def __init__(self, h: Prox, K: LinearMap, start: Tensor, name: str) -> None:
        super().__init__(K, start)
        h.check(start)
        self._h, self._name, self.convex = h, name, h.convex
        self._factor = K.factor if isinstance(K, Scaling) else 0.0
        self.linearised = self._factor == 0
        self.mu = 0.0

    @property
    def stiffness(self) -> float:
        """The inverse of the prox's step, over ρ."""
        return self.gain**2 * ((1.01 if self.linearised else 1) + self.mu)

    def update(self, t: Tensor, rho: float) -> None:
        if self.linearised:
            anchor = self.center.sub(self.K.adjoint(t + self.center_image), alpha=1 / self.stiffness)
        else:
            anchor = t if self._factor == -1 else t / -self._factor
            anchor = anchor.lerp(self.center, self.mu / (1 + self.mu)) if self.mu else anchor
        self._anchor, self._step = anchor, 1 / (rho * self.stiffness)
        self.point = apply_prox(self._h, anchor, self._step, self._name)
        self.image = self.K(self.point)

    def value(self) -> float:
        """Return h at the current point."""
        return float(self._h.value(self.point))

    def evaluate(self) -> tuple[float, Tensor]:
        return self.value(), self.verify()

    def verify(self) -> Tensor:
        return (self._anchor - self.point) / self._step

    def into_domain(self, w: Tensor) -> Tensor:
        return apply_prox(self._h, w, torch.finfo(w.dtype).tiny ** 0.5, self._name)


class SmoothBlock(Block):
    """L-BFGS from the last point, for any differentiable h. It counts as convex until it shows otherwise."""

    iterative = True

    def __init__(self, h: Differentiable, K: LinearMap, start: Tensor) -> None:
        super().__init__(K, start)
        self._h = self.smooth = h
        self._rho = math.nan
        self._known = (start, *evaluate_start(h, start))
        self._curvature = curvature(h, start, self._known[2])
        self._slope = max(norm(self._known[2]), self._curvature * norm(start) / 100)
        self._solver = QuasiNewton(1 / self._curvature)

    def update(self, t: Tensor, rho: float) -> None:
        def penalised(w: Tensor) -> tuple[float, Tensor]:
            (value, gradient), excess = self._at(w), self.K(w) + t
            return value + rho / 2 * dot(excess, excess), gradient.add(self.K.adjoint(excess), alpha=rho)

        if rho != self._rho:
            self._solver.forget()
        start, gradient = self.point, self.evaluate()[1]
        self.point, self._rho = self._solver.minimize(penalised, start, INNER_FACTOR, INNER_LIMIT), rho
        self.image = self.K(self.point)
        move, change = self.point - start, self.evaluate()[1] - gradient
        self.convex = self.convex and dot(move, change) >= -1e-3 * norm(move) * norm(gradient)

    def evaluate(self) -> tuple[float, Tensor]:
        return self._at(self.point)

    def natural_rho(self) -> float:
        return self._curvature / self._gain_squared()

    def natural_slope(self) -> float:
        return self._slope

    def _at(self, w: Tensor) -> tuple[float, Tensor]:
        if w is not self._known[0]:
            self._known = (w, *self._h.evaluate(w))
        return self._known[1:]


class QuadraticBlock(Block):
    """h = ½‖Mw − b‖²: a Newton step from the last point, by conjugate gradients.

    The step starts from the true gradient, so one solve's error does not outlive the next.
    """

    iterative = True

    def __init__(self, h: LeastSquares, K: LinearMap, start: Tensor) -> None:
        super().__init__(K, start)
        self._h = self.smooth = h
        self._known: tuple[float, Tensor] | None = None

    def update(self, t: Tensor, rho: float) -> None:
        downhill = self.K.adjoint(t + self.image) * -rho - self.evaluate()[1]
        self.point, self._known = self.point + self._solve(downhill, rho), None
        self.image = self.K(self.point)

    def evaluate(self) -> tuple[float, Tensor]:
        self._known = self._known or self._h.evaluate(self.point)
        return self._known

    def natural_rho(self) -> float | None:
        return self._h.probe.mean / self._gain_squared() or None

    def natural_slope(self) -> float | None:
        return norm(self._h.A.adjoint(self._h.b)) or None

    def _solve(self, rhs: Tensor, rho: float) -> Tensor:
        M, K = self._h.A, self.K
        return conjugate_gradient(
            lambda w: M.misfit(w)[1].add(K.misfit(w)[1], alpha=rho), rhs, INNER_FACTOR, INNER_LIMIT
        )


class PencilBlock(QuadraticBlock):
    """The Newton step in a basis that makes both MᵀM and KᵀK diagonal, and so serves every ρ."""

    iterative = False

    def __init__(self, h: LeastSquares, K: LinearMap, start: Tensor) -> None:
        super().__init__(h, K, start)
        self._balance = self.natural_rho() or 1.0
        penalty = self._balance * _gram(K, start)
        total = _gram(h.A, start) + penalty
        scales = total.diagonal().rsqrt().nan_to_num(posinf=0)[:, None]
        values, vectors = torch.linalg.eigh(scales * total * scales.T)
        rounding = len(total) * torch.finfo(total.dtype).eps
        kept = values > rounding * values[-1]  # neither term depends on the other directions
        whitening = scales * vectors[:, kept] * values[kept].rsqrt()
        shares, rotation = torch.linalg.eigh(whitening.T @ penalty @ whitening)
        shares = shares.clamp(rounding, 1 - rounding).reshape(-1, *[1] * (start.dim() - 1))
        self._basis, self._shares = (whitening @ rotation).to(start), shares

    def _solve(self, rhs: Tensor, rho: float) -> Tensor:
        diagonal = 1 - self._shares + self._shares * (rho / self._balance)
        return self._basis @ (self._basis.T @ rhs / diagonal.to(rhs))


class RidgeBlock(QuadraticBlock):
    """K is a multiple of the identity: a closed form, from one eigendecomposition for every ρ.

    If all nonzero singular values of M are equal (orthonormal rows, a mask, a partial Fourier
    transform), it needs no decomposition.
    """

    iterative = False

    def __init__(self, h: LeastSquares, K: Scaling, start: Tensor, flat: bool) -> None:
        super().__init__(h, K, start)
        self._factor, self._flat = K.factor, flat
        self._wide = h.probe.orthogonal_rows if flat else len(h.b) < len(start)
        if not flat:
            assert isinstance(h.A, Matrix)
            values, vectors = h.spectrum
            self._values = values.reshape(-1, *[1] * (start.dim() - 1)).to(start)
            self._vectors = vectors.to(start)
            if not self._wide:  # rounding Mᵀb to float32 first would swamp its small components
                self._pull = (vectors.T @ (widen(h.A.transpose) @ widen(h.b))).to(start)

    def update(self, t: Tensor, rho: float) -> None:
        M, anchor = self._h.A, t if self._factor == -1 else t / -self._factor
        self._ridge = rho * self._factor**2
        if self._flat:
            (misfit, gradient), divisor = M.misfit(anchor, self._h.b), -(self._h.probe.mean + self._ridge)
            self._dual, self._move = misfit / divisor, gradient / divisor
        elif self._wide:
            excess = self._vectors.T @ (self._h.b - M(anchor))
            self._dual = self._vectors @ (excess / (self._values + self._ridge))
            self._move = M.adjoint(self._dual)
        else:
            downhill = self._pull - self._values * (self._vectors.T @ anchor)
            self._move = self._vectors @ (downhill / (self._values + self._ridge))
        self.point = anchor + self._move
        self.image = self.K(self.point)

    def evaluate(self) -> tuple[float, Tensor]:
        misfit = self._ridge * norm(self._dual) if self._wide else norm(self._h.A(self.point) - self._h.b)
        return misfit * misfit / 2, self._move * -self._ridge

    def verify(self) -> Tensor:
        return self._h.evaluate(self.point)[1]


def quadratic_block(h: LeastSquares, K: LinearMap, start: Tensor) -> QuadraticBlock:
    """Choose the quickest solve that applies."""
    M = h.A
    if isinstance(K, Scaling) and K.factor != 0:
        if (spread := h.probe.spread) <= 30 * torch.finfo(start.dtype).eps:
            return RidgeBlock(h, K, start, flat=True)
        if spread > 1e-3 and isinstance(M, Matrix) and _worth_decomposing(min(M.matrix.shape), M):
            return RidgeBlock(h, K, start, flat=False)
    elif isinstance(M, Matrix | Scaling) and isinstance(K, Matrix) and _worth_decomposing(len(start), M, K):
        return PencilBlock(h, K, start)
    return QuadraticBlock(h, K, start)


def apply_prox(h: Prox, x: Tensor, step: float, name: str) -> Tensor:
    """Return the prox of `x`, or raise if a user's operator returns something unlike `x`."""
    result = h.prox(x.clone() if (foreign := not is_builtin(h)) else x, step)
    if not isinstance(result, Tensor) or result.shape != x.shape:
        got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"the prox of {name} must return a tensor of shape {tuple(x.shape)}, got {got}")
    return result.to(x.dtype, copy=True) if foreign else result  # user code may reuse what it returns


def _worth_decomposing(size: int, *maps: LinearMap) -> bool:
    """Whether a dense basis is affordable, and not far larger than sparse matrices that it would serve."""
    entries = sum(K.entries for K in maps if isinstance(K, Matrix))
    return size <= LARGEST_DECOMPOSITION and size**2 <= max(1000**2, 20 * entries)


def _gram(K: LinearMap, like: Tensor) -> Tensor:
    if isinstance(K, Matrix):
        return K.gram()
    return widen(like.new_ones(len(like))).diag() * K.norm(like) ** 2
