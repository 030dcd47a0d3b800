"""Runs stochastic passes while they pay, then Newton steps, until the duality gap is small enough."""

import math
from typing import Literal

import numpy as np
from numpy import ndarray

from torch_splitting.linear._newton import OBJECTIVE_NOISE, Newton
from torch_splitting.linear._problem import Fit, Problem
from torch_splitting.linear._saga import Passes, kernels_for
from torch_splitting.linear._separation import runaway_direction

FIRST_PASSES = 5
PATIENCE = 40  # Newton steps take over if the passes look like needing more than this many more
MOST_PASSES = 100
SMALL = 2000  # elements of a matrix so small that more digits cost next to nothing
POLISH = 4  # Newton steps that such a problem gets beyond tol, so that its weights are accurate too


class Solver:
    """One solve.

    Attributes:
        point: The best point so far.
        passes: How many stochastic passes were made.
        newton_steps: How many Newton steps were taken.
        runaway: If the status is "unbounded", the direction in which the weights would grow for ever.
    """

    def __init__(self, problem: Problem, start: ndarray | None, tol: float, max_iter: int) -> None:
        self.problem, self.tol, self.max_iter = problem, tol, max_iter
        self.passes = self.newton_steps = 0
        self.point = problem.data.null_point()
        self.runaway: ndarray | None = None
        self._warm = False
        if start is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                point = problem.at(start * (problem.data.mean_squares[:, None] > 0))
            if point.objective < self.point.objective:
                self.point, self._warm = point, True
        self._bound = 0.0
        if start is not None:
            self._accept(self.point)

    @property
    def gap(self) -> float:
        """An upper bound on (objective − optimum)/optimum."""
        return max(0.0, self.point.objective / self._bound - 1) if self._bound > 0 else math.inf

    def run(
        self, rng: np.random.Generator
    ) -> Literal["converged", "max_iter", "stalled", "separable", "unbounded"]:
        """Solve, and say why it stopped."""
        self._run_passes(rng)
        if self._bound == 0:
            self._accept(self.point)
        newton, idle = Newton(self.problem), 0
        while self.gap > self.tol:
            if self._is_separated():
                return "separable"
            if not self._iterations_left():
                return "max_iter"
            if idle == 10:
                return "stalled"
            objective, gap = self.point.objective, self.gap
            self._take_step(newton, idle > 0)
            progress = self.point.objective < objective * (1 - OBJECTIVE_NOISE) or self.gap < 0.9 * gap
            idle = 0 if progress else idle + 1
        if self.problem.design.rows * self.problem.design.features <= SMALL:
            for _ in range(min(POLISH, self._iterations_left())):
                self._take_step(newton, precise=True)
        if not (self.problem.l1 or self.problem.l2):
            self.runaway = runaway_direction(self.problem.data, self.point)
        return "converged" if self.runaway is None else "unbounded"

    def _iterations_left(self) -> int:
        return self.max_iter - self.passes - self.newton_steps

    def _is_separated(self) -> bool:
        """Whether every sample is classified with near certainty, and no penalty holds the weights back."""
        return not (self.problem.l1 or self.problem.l2) and np.abs(self.point.residual).max() < 1e-4

    def _accept(self, point: Fit) -> None:
        self.point, self._bound = point, max(self._bound, self.problem.lower_bound(point))

    def _take_step(self, newton: Newton, precise: bool) -> None:
        self._accept(newton.step(self.point, precise))
        self.newton_steps += 1

    def _run_passes(self, rng: np.random.Generator) -> None:
        """Make passes in bursts. A gap costs about a pass, so its rate of decay decides when to look next."""
        if self.gap <= self.tol or (kernels := kernels_for(self.problem)) is None:
            return
        passes = Passes(self.problem, self.point, self._warm, kernels, rng)
        burst, gaps = FIRST_PASSES, {0: 1.0}
        while burst := min(burst, self._iterations_left(), MOST_PASSES - self.passes):
            with np.errstate(over="ignore", invalid="ignore"):
                point = self.problem.at(passes.run(burst))
            self.passes += burst
            if point.objective <= self.point.objective:
                self._accept(point)
            if self.gap <= self.tol:
                return
            gap = gaps[self.passes] = max(1 - self._bound / self.point.objective, 1e-16)  # at most 1
            # One pass is too noisy to judge by, so look several back.
            then = max(count for count in gaps if count <= max(0, self.passes - FIRST_PASSES))
            decay = math.log(gaps[then] / gap) / (self.passes - then)
            needed = math.log(gap / max(self.tol, 1e-16)) / decay if decay > 0 else math.inf
            if needed > PATIENCE and self.passes > FIRST_PASSES:
                return
            burst = math.ceil(min(max(1.2 * needed, 1), self.passes))
