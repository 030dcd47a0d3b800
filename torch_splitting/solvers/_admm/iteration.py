"""One iteration of ADMM, with its acceleration and its choice of ρ."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.numerics import dot, norm
from torch_splitting.solvers._admm.anderson import Anderson
from torch_splitting.solvers._admm.blocks import Block, ProxBlock

Schedule = float | Callable[[int], float]


@dataclass(frozen=True)
class Settings:
    """The parameters of the iteration, as `admm` describes them."""

    rho: Schedule | None = None
    adaptive: bool = True
    inertia: Schedule = 0.0
    mu: Schedule = 0.0
    relaxation: float = 1.7
    anderson: int = 10

    def __post_init__(self) -> None:
        checks.choice("adaptive", self.adaptive, (True, False))
        checks.integer("anderson", self.anderson, minimum=0)
        if not 0 < checks.real("relaxation", self.relaxation) < 2:
            raise ValueError(f"relaxation must be in (0, 2), got {self.relaxation!r}")
        for name in ("inertia", "mu") if self.rho is None else ("rho", "inertia", "mu"):
            self.at(name, 0)

    def at(self, name: str, k: int) -> float:
        """Return rho, inertia or mu as it was given for iteration k, from 0."""
        value = getattr(self, name)
        check = {"rho": checks.positive, "inertia": checks.fraction, "mu": checks.nonnegative}[name]
        return check(f"{name}({k})", value(k)) if callable(value) else check(name, value)


class Penalty:
    """Chooses ρ as ‖Δy‖/‖BΔz‖: the ρ at which the dual and the primal have moved equally far.

    The moves are measured over windows that grow, and ρ changes a bounded number of times, so the
    theory for a fixed ρ applies in the end. On a nonconvex problem a small ρ makes the iterates cycle.
    A window in which the residual rose and made no headway therefore raises a floor under ρ.
    """

    def __init__(self, rho: float, natural: float, y: Tensor, image: Tensor) -> None:
        span = torch.finfo(y.dtype).eps ** -0.75
        self._low, self._high = min(rho, natural / span), max(rho, natural * span)
        self._y, self._image = y, image
        self._due, self._window, self._changes = 1.0, 3.0, 0
        self._best = self._best_before = math.inf
        self._rises = 0

    def observe(self, size: float, rose: bool) -> None:
        """Take note of a residual, and of whether a step without extrapolation raised it."""
        self._best, self._rises = min(self._best, size), self._rises + rose

    def stiffen(self, rho: float) -> None:
        """End the window with a larger ρ, which makes u and its rounding error smaller."""
        self._low, self._due = min(4 * rho, self._high), 0

    def due(self, k: int) -> bool:
        """Whether a window ends after k iterations."""
        return k >= self._due and self._changes < 50

    def propose(self, k: int, rho: float, u: Tensor, image: Tensor, convex: bool) -> float:
        """End the window, and return the ρ for the next."""
        y, extent = u * rho, norm(image)
        rounding = 10 * torch.finfo(u.dtype).eps * (norm(u) + extent)
        dual, primal = norm(y - self._y) / rho, norm(image - self._image)
        self._y, self._image = y, image
        self._due, self._window = k + self._window, self._window * 1.3
        ratio = 1.0
        if max(dual, primal) > 100 * rounding:
            ratio = min(max(max(dual, rounding) / max(primal, rounding), 1 / 100), 100)
        if extent:  # z is the small difference of t and u, so u must not grow until rounding drowns it
            ratio = max(ratio, min(5e4 * torch.finfo(u.dtype).eps * norm(u) / extent, 1))
        if cycling := not convex and self._rises >= 2 and self._best > self._best_before / 2:
            self._low = 2 * rho
        self._best, self._best_before, self._rises = math.inf, self._best, 0
        proposal = max(min(rho * ratio, self._high), self._low)
        if not cycling and 1 / 2 < proposal / rho < 2:
            return rho
        self._changes += 1
        return proposal


class Iteration:
    """ADMM as a fixed-point iteration, which is what lets it be relaxed and extrapolated.

    The state is t = Ax − c + u, the input of the z update, along with the centre of each proximal
    term. On that state an iteration is a Douglas-Rachford step, so for a convex problem its residual,
    in the norm that `_metric` weights, never rises.
    """

    _state: Tensor

    def __init__(self, x: Block, z: ProxBlock, c: Tensor | None, y: Tensor, settings: Settings) -> None:
        self.x, self.z, self.c, self._settings = x, z, c, settings
        self.natural_rho = x.natural_rho()
        self.rho = (self.natural_rho or 1.0) if settings.rho is None else settings.at("rho", 0)
        self.u, self.inertia, self.k = y / self.rho, 0.0, 0
        self._damping, z.mu = 1.0, settings.at("mu", 0)
        self._centered = [b for b in (x, z) if b.linearised or (b is z and settings.mu != 0)]
        self._restart()
        self._anderson = Anderson(settings.anderson, self._state) if settings.anderson else None
        self._penalty = None
        if settings.adaptive and not callable(settings.rho):
            self._penalty = Penalty(self.rho, self.natural_rho or self.rho, y, self._primal())

    def step(self) -> None:
        """Update x, z and u."""
        x, z = self.x, self.z
        self._tune()
        shifted = self.u if self.c is None else self.u - self.c
        x.update(shifted + z.image, self.rho)
        self._state = self._advance(self._pack(shifted + x.image) - self._state)
        t = self._unpack(self._state)
        z.update(t, self.rho)
        self.u = t + z.image
        self.k += 1

    def report_rounding(self) -> None:
        """Take note that only the rounding of the x update stands in the way of convergence."""
        if self._penalty is not None:
            self._penalty.stiffen(self.rho)

    def violation(self) -> Tensor:
        """Return Ax + Bz − c."""
        total = self.x.image + self.z.image
        return total if self.c is None else total - self.c

    def _tune(self) -> None:
        settings, rho = self._settings, self.rho
        if self._penalty is not None and self._penalty.due(self.k):
            rho = self._penalty.propose(self.k, rho, self.u, self._primal(), self.x.convex and self.z.convex)
        elif callable(settings.rho):
            rho = settings.at("rho", self.k)
        if settings.inertia != 0 or settings.mu != 0:
            fading = 1 / (1 + self.k / 100) ** 2 if settings.adaptive else 1.0
            self.inertia, self.z.mu = (
                settings.at(name, self.k) * (1 if callable(getattr(settings, name)) else factor)
                for name, factor in (("inertia", fading * self._damping), ("mu", fading))
            )
        if rho != self.rho:
            self.u, self.rho = self.u * (self.rho / rho), rho  # y = ρu stays as it is
            self._restart()
            if self._anderson is not None:
                self._anderson.reset()

    def _primal(self) -> Tensor:
        """Return Bz, or what stands for it where a step is linearised: all that ρ holds back."""
        parts = [self.z.point * self.z.gain if self.z.linearised else self.z.image]
        if self.x.linearised or self.x.iterative:  # a huge ρ would also make an inner solve crawl
            parts.append(self.x.point * (self.x.gain if self.x.linearised else self.x.gain / 10))
        return torch.cat([part.reshape(-1) for part in parts])

    def _restart(self) -> None:
        """Centre the state on the current point, and forget how it got there."""
        self._state = self._pack(self.u - self.z.image)
        self._unpack(self._state)
        self._target: Tensor | None = None
        self._size, self._extrapolated, self._metric = math.inf, False, None
        if self._centered:
            weights = [torch.ones_like(self.u)]
            for block in self._centered:
                assert isinstance(block, ProxBlock)
                weights += [torch.full_like(block.point, block.stiffness), -torch.ones_like(block.image)]
            self._metric = torch.cat([weight.reshape(-1) for weight in weights])

    def _advance(self, residual: Tensor) -> Tensor:
        """Return the next state: a relaxed step, then Anderson's jump or else inertia."""
        state = target = self._state.add(residual, alpha=self._settings.relaxation)
        if self.k == 0:  # a start need not be the output of a z update, so its residual means nothing
            return state
        size = math.sqrt(abs(dot(residual, residual if self._metric is None else residual * self._metric)))
        rose = size > 1.001 * self._size
        if self._penalty is not None:
            self._penalty.observe(size * math.sqrt(self.rho), rose and not self._extrapolated)
        if self._anderson is not None:
            state = self._anderson(target, residual, size, self._metric)
        self._extrapolated = state is not target
        if self.inertia and self._target is not None and not self._extrapolated:
            if rose and self._settings.adaptive:
                self._damping /= 2
            state = target.add(target - self._target, alpha=self.inertia)
        self._target, self._size = target, size
        return state

    def _pack(self, t: Tensor) -> Tensor:
        if not self._centered:
            return t if t.dim() == 1 else t.reshape(-1)
        parts = [t, *(part for block in self._centered for part in (block.point, block.image))]
        return torch.cat([part.reshape(-1) for part in parts])

    def _unpack(self, state: Tensor) -> Tensor:
        """Give each proximal term its centre, and return t."""
        if not self._centered:
            return state if self.u.dim() == 1 else state.view(self.u.shape)
        likes = [self.u, *(part for block in self._centered for part in (block.point, block.image))]
        pieces = state.split([like.numel() for like in likes])
        t, *parts = (piece.view(like.shape) for piece, like in zip(pieces, likes, strict=True))
        for block, center, image in zip(self._centered, parts[::2], parts[1::2], strict=True):
            block.center, block.center_image = center, image
        return t
