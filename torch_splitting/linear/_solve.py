"""Chooses the methods for a problem, and runs them until the duality gap is small enough.

The compiled working-set solver does most fits alone. Stochastic passes go first where nearly all of a large
matrix is in use. Newton steps in NumPy take a fit with no penalty, one that stalls, and all if there is no
extension.
"""

import math
from typing import Literal

import numpy as np
from numpy import ndarray

from torch_splitting import _native
from torch_splitting.linear._inputs import as_tensor
from torch_splitting.linear._losses import Squared
from torch_splitting.linear._newton import OBJECTIVE_NOISE, Newton
from torch_splitting.linear._problem import Data, Fit, Problem
from torch_splitting.linear._saga import Passes, kernels_for, passes_pay
from torch_splitting.linear._separation import runaway_direction

FIRST_PASSES = 5
PATIENCE = 15  # the passes end if they look like needing more than this many more
MOST_PASSES = 100
MOST_COMPILED_STEPS = 200
SMALL = 2000  # elements of a matrix so small that more digits cost next to nothing
POLISH = 4  # Newton steps that such a problem gets beyond tol, so that its weights are accurate too

Status = Literal["converged", "max_iter", "stalled", "separable", "unbounded"]


def compiled_for(data: Data, weights: ndarray) -> _native.LinearSolver | None:
    """Return the compiled solver, which works in `weights`, or None if it cannot be used."""
    design, loss, penalty = data.design, data.loss, data.penalty
    if not _native.LinearSolver.takes(design.rows):
        return None
    matrix = design.by_column
    arrays = (matrix.data, matrix.indices, matrix.indptr) if design.is_sparse else (matrix.T,)
    blocks = penalty.starts, penalty.members, penalty.l1_factors, penalty.l2_factors
    return _native.LinearSolver(
        list(map(as_tensor, arrays)),
        as_tensor(loss.labels),
        as_tensor(loss.weights),
        as_tensor(weights),
        list(map(as_tensor, blocks)),
        squared=isinstance(loss, Squared),
        intercept=design.intercept,
        positive=penalty.positive,
    )


class Solver:
    """Solves at one strength after another, each time from the last solution.

    Attributes:
        weights: The best point so far. Each solve writes into it.
        objective: The objective there.
        passes: How many stochastic passes the last solve made.
        newton_steps: How many Newton steps it took.
        runaway: If its status was "unbounded", the direction in which the weights would grow for ever.
    """

    def __init__(self, data: Data, tol: float, max_iter: int, seed: int | None) -> None:
        self.data, self.tol, self.max_iter, self._seed = data, tol, max_iter, seed
        self.weights = data.null_weights()
        self._compiled, self._is_warm, self._moved = compiled_for(data, self.weights), False, False
        if self._compiled is not None:
            data.mean_squares = self._compiled.norms.numpy()[: data.design.columns] ** 2
        if not data.mean_squares.max(initial=0) < 1e200:
            raise ValueError("X has values too large to fit a model to (above about 1e100); rescale it")

    @property
    def gap(self) -> float:
        """An upper bound on (objective − optimum)/optimum."""
        excess, scale = max(self.objective - self._bound, 0.0), max(self._bound, self.data.loss.least)
        return excess / scale if scale > 0 else math.inf if excess else 0.0

    def offer(self, weights: ndarray, l1: float, l2: float) -> None:
        """Start from these weights, unless they are worse than none."""
        problem, weights = Problem(self.data, l1, l2), weights * (self.data.mean_squares[:, None] > 0)
        if self.data.penalty.positive:
            weights[self.data.design.penalised] = np.maximum(weights[self.data.design.penalised], 0)
        with np.errstate(over="ignore", invalid="ignore"):
            if problem.at(weights).objective < problem.at(self.weights).objective:
                self.weights[:], self._is_warm, self._moved = weights, True, True

    def largest_l1(self) -> float:
        """Return the least l1 that zeroes every penalised weight, and go to that solution."""
        penalty = self.data.penalty
        if not penalty.l1_factors.all():
            tol, self.tol = self.tol, 1e-13
            self.run(1e100, 0)
            self.tol, self._moved = tol, True
        gradient, self._is_warm = Problem(self.data, 0, 0).at(self.weights).gradient, True
        penalised = penalty.l1_factors > 0
        return float((penalty.pressures(gradient)[penalised] / penalty.l1_factors[penalised]).max(initial=0))

    def run(self, l1: float, l2: float) -> Status:
        """Solve, and say why it stopped."""
        self._problem, self._bound, self.objective = Problem(self.data, l1, l2), 0.0, math.inf
        self.passes = self.newton_steps = 0
        self.runaway: ndarray | None = None
        free = np.flatnonzero(self._problem.for_each_column(l1 + l2)[self.data.design.penalised] == 0)
        if not self._is_warm and passes_pay(self._problem):
            self._run_passes()
        self._is_warm, status = True, None
        if self._compiled is not None and (l1 or l2) and self.gap > self.tol:
            self._run_compiled(self._compiled, self.tol, MOST_COMPILED_STEPS)
            if self.gap <= self.tol and self._is_small():
                self._run_compiled(self._compiled, -1, POLISH)
        if self.gap > self.tol and (status := self._run_newton()):
            return status
        if (
            len(free) and self.data.loss.outputs > 1 and not self.data.penalty.positive
        ):  # any common shift would do
            self.weights[free] -= self.weights[free].mean(axis=1, keepdims=True)
            self._moved = True
        if len(free) and not isinstance(self.data.loss, Squared):
            self.runaway = runaway_direction(self.data, self._problem.at(self.weights), free)
        return "converged" if self.runaway is None else "unbounded"

    def _iterations_left(self) -> int:
        return self.max_iter - self.passes - self.newton_steps

    def _is_small(self) -> bool:
        return self.data.design.rows * self.data.design.features <= SMALL

    def _accept(self, point: Fit) -> Fit:
        self.weights[:], self.objective, self._moved = point.weights, point.objective, True
        self._bound = max(self._bound, self._problem.lower_bound(point))
        return point

    def _run_compiled(self, solver: _native.LinearSolver, tol: float, most_steps: int) -> None:
        limit, strengths = min(most_steps, self._iterations_left()), (self._problem.l1, self._problem.l2)
        self.objective, gap, steps = solver.solve(*strengths, tol, limit, restart=self._moved)
        self._bound, self._moved = max(self._bound, self.objective - gap), False
        self.newton_steps += steps

    def _run_newton(self) -> Status | None:
        problem, idle = self._problem, 0
        newton, point = Newton(problem), self._accept(problem.at(self.weights.copy()))
        while self.gap > self.tol:
            if (
                not (problem.l1 or problem.l2 or isinstance(problem.loss, Squared))
                and np.abs(point.residual).max() < 1e-4
            ):
                return "separable"  # every sample is classified with near certainty
            if not self._iterations_left():
                return "max_iter"
            if idle == 10:
                return "stalled"
            objective, gap = point.objective, self.gap
            point, self.newton_steps = self._accept(newton.step(point, idle > 0)), self.newton_steps + 1
            progress = point.objective < objective * (1 - OBJECTIVE_NOISE) or self.gap < 0.9 * gap
            idle = 0 if progress else idle + 1
        for _ in range(min(POLISH, self._iterations_left()) if self._is_small() else 0):
            point, self.newton_steps = self._accept(newton.step(point, precise=True)), self.newton_steps + 1
        return None

    def _run_passes(self) -> None:
        """Make passes in bursts. A gap costs about a pass, so its rate of decay decides when to look next."""
        if (kernels := kernels_for(self._problem)) is None:
            return
        start = self._problem.at(self.weights.copy())
        passes = Passes(self._problem, start, kernels, np.random.default_rng(self._seed))
        self.objective, burst, gaps = start.objective, FIRST_PASSES, {0: 1.0}
        while burst := min(burst, self._iterations_left(), MOST_PASSES - self.passes):
            with np.errstate(over="ignore", invalid="ignore"):
                point = self._problem.at(passes.run(burst))
            self.passes += burst
            if point.objective <= self.objective:
                self._accept(point)
            if self.gap <= self.tol:
                return
            gap = gaps[self.passes] = max(1 - self._bound / self.objective, 1e-16)  # at most 1
            # One pass is too noisy to judge by, so look several back.
            then = max(count for count in gaps if count <= max(0, self.passes - FIRST_PASSES))
            decay = math.log(gaps[then] / gap) / (self.passes - then)
            needed = math.log(gap / max(self.tol, 1e-16)) / decay if decay > 0 else math.inf
            if needed > PATIENCE and self.passes > FIRST_PASSES:
                return
            burst = math.ceil(min(max(1.2 * needed, 1), self.passes))
