"""Chooses the methods for a problem, and runs them until the duality gap is small enough.

The compiled working-set solver does most fits alone, and for least squares on many rows it works on a
condensed problem. Conjugate gradients take the ℓ₂ penalty alone. Stochastic passes go first where nearly all
of a large matrix is in use. Newton steps in NumPy take a fit with no penalty, one that stalls, and all if
there is no extension.
"""

import functools
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy import ndarray

from torch_splitting import _native
from torch_splitting.linear._inputs import as_tensor
from torch_splitting.linear._solver.condensed import GRAM_ERROR, Condensed, condensing_pays
from torch_splitting.linear._solver.losses import Squared
from torch_splitting.linear._solver.newton import OBJECTIVE_NOISE, Newton
from torch_splitting.linear._solver.problem import Data, Fit, Problem
from torch_splitting.linear._solver.ridge import ConjugateGradients, is_smooth
from torch_splitting.linear._solver.saga import Passes, kernels_for, passes_may_pay, passes_pay
from torch_splitting.linear._solver.separation import runaway_direction
from torch_splitting.linear._solver.wide_ridge import WideRidge

FIRST_PASSES = 5  # before the first look at the gap, and the span over which its decay is judged
PATIENCE = 15  # the passes end if they look like needing more than this many more
MOST_PASSES = 100
PASSES_MARGIN = 1.2  # a pass too many costs less than another look at the gap
MOST_COMPILED_STEPS = 200  # a fit takes some tens, so one that takes more is better left to the damped steps
MOST_IDLE_STEPS = 10  # in NumPy, where each idle step doubles the damping and so may still help
LEAST_GAIN = 0.9  # a gap wavers by less than this once it is only rounding
SMALL = 2000  # elements of a matrix so small that more digits cost next to nothing
POLISH = 4  # Newton steps that such a problem gets beyond tol, so that its weights are accurate too
CONDENSED_FROM = 1e3 * GRAM_ERROR  # a finer tol needs the data itself
CERTAIN = 1e-4  # a probability of the wrong class, below which a sample counts as separated
LARGEST_MEAN_SQUARE = 1e200  # of a column; sums of products then stay finite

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
        [as_tensor(array) for array in arrays],
        as_tensor(loss.labels),
        as_tensor(loss.weights),
        as_tensor(weights),
        [as_tensor(array) for array in blocks],
        squared=isinstance(loss, Squared),
        intercept=design.intercept,
        positive=penalty.positive,
    )


class Solver:
    """Solves at one strength after another, each time from the last solution.

    Args:
        data: The problem.
        tol: The relative gap at which to stop.
        max_iter: The most passes and Newton steps of one solve.
        seed: That of the stochastic passes.
        l1s: The values that are likely to come, by which it chooses what to prepare.
        l2: The one that is likely to come.

    Attributes:
        weights: The best point so far. Each solve writes into it.
        objective: The objective there.
        passes: How many stochastic passes the last solve made.
        newton_steps: How many Newton steps it took.
        runaway: If its status was "unbounded", the direction in which the weights would grow for ever.
    """

    def __init__(
        self, data: Data, tol: float, max_iter: int, seed: int | None, l1s: Sequence[float], l2: float
    ) -> None:
        self.data, self.tol, self.max_iter, self._seed = data, tol, max_iter, seed
        self.weights = data.null_weights()
        self._is_warm = False  # whether the weights are more than the null model
        self._writer: _native.LinearSolver | None = None  # the compiled solver, if it was the last to write
        self._is_smooth = is_smooth(data)
        self._condensed: tuple[Condensed, _native.LinearSolver] | None = None
        # The compiled solver needs the data by column, which is a waste if passes do the whole fit.
        may_be_spared = len(l1s) == 1 and passes_may_pay(data, l2)
        if (any(l1s) or not self._is_smooth) and not may_be_spared:
            self._prepare_for_l1(len(l1s))
        if not data.mean_squares.max(initial=0) < LARGEST_MEAN_SQUARE:
            raise ValueError("X has values too large to fit a model to (above about 1e100); rescale it")

    def _prepare_for_l1(self, points: int) -> None:
        """Start a compiled solver, and take the columns' mean squares from what that has computed."""
        data = self.data
        if self.tol > CONDENSED_FROM and _native.LinearSolver.takes(1) and condensing_pays(data, points):
            condensed = Condensed(data)
            solver = condensed.data and compiled_for(condensed.data, self.weights[data.design.penalised])
            self._condensed = (condensed, solver) if solver else None
        elif self._compiled is not None:
            data.mean_squares = self._compiled.norms.numpy()[: data.design.columns] ** 2
            self._writer = self._compiled

    @functools.cached_property
    def _compiled(self) -> _native.LinearSolver | None:
        return compiled_for(self.data, self.weights)

    @property
    def gap(self) -> float:
        """An upper bound on (objective − optimum)/optimum."""
        excess = max(self.objective - self._bound, 0.0)
        scale = max(self._bound, self.data.loss.least)
        if scale > 0:
            return excess / scale
        return math.inf if excess else 0.0

    def offer(self, weights: ndarray, l1: float, l2: float) -> None:
        """Start from these weights, unless they are worse than none."""
        problem, penalised = Problem(self.data, l1, l2), self.data.design.penalised
        weights = weights * (self.data.mean_squares[:, None] > 0)
        if self.data.penalty.positive:
            weights[penalised] = np.maximum(weights[penalised], 0)
        with np.errstate(over="ignore", invalid="ignore"):
            is_better = problem.at(weights).objective < problem.at(self.weights).objective
        if is_better:
            self.weights[:] = weights
            self._is_warm, self._writer = True, None

    def largest_l1(self) -> float:
        """Return the least l1 that zeroes every penalised weight, and go to that solution."""
        penalty = self.data.penalty
        if not penalty.l1_factors.all():
            self._fit_unpenalised_weights()
        self._is_warm = True
        gradient = Problem(self.data, 0, 0).at(self.weights).gradient
        penalised = penalty.l1_factors > 0
        strengths = penalty.gradient_norms(gradient)[penalised] / penalty.l1_factors[penalised]
        return float(strengths.max(initial=0))

    def run(self, l1: float, l2: float) -> Status:
        """Solve, and say why it stopped."""
        self._problem = Problem(self.data, l1, l2)
        self.objective, self._bound = math.inf, 0.0
        self.passes = self.newton_steps = 0
        self.runaway: ndarray | None = None

        is_ridge = not l1 and l2 and self._is_smooth
        if not self._is_warm and not is_ridge and passes_pay(self._problem):
            self._run_passes()
        self._is_warm = True
        if self._condensed is not None and (l1 or l2) and self.tol > CONDENSED_FROM:
            self._run_condensed(*self._condensed)
        elif is_ridge and not self._is_small():
            self._run_ridge()
        if (l1 or l2) and self.gap > self.tol and self._compiled is not None:
            self._run_compiled(self._compiled)
        if self.gap > self.tol:
            status = self._run_newton()
            if status != "converged":
                return status
        self._examine_unpenalised_weights()
        return "converged" if self.runaway is None else "unbounded"

    def _fit_unpenalised_weights(self) -> None:
        """Solve to the last digits under an l1 that no gradient can reach."""
        tol, self.tol = self.tol, 1e-13
        self.run(1e100, 0)
        self.tol, self._writer = tol, None

    def _examine_unpenalised_weights(self) -> None:
        """Choose one of their optima if there are many, and see whether there is none."""
        problem = self._problem
        if isinstance(problem.loss, Squared) or (self._is_smooth and (problem.l1 or problem.l2)):
            return
        strengths = problem.for_each_column(problem.l1 + problem.l2)
        free = np.flatnonzero(strengths[problem.design.penalised] == 0)
        if not len(free):
            return
        if problem.loss.outputs > 1 and not problem.penalty.positive:  # any shift of all the classes would do
            self.weights[free] -= self.weights[free].mean(axis=1, keepdims=True)
            self._writer = None
        self.runaway = runaway_direction(self.data, problem.at(self.weights), free)

    def _iterations_left(self) -> int:
        return self.max_iter - self.passes - self.newton_steps

    def _is_small(self) -> bool:
        return self.data.design.rows * self.data.design.features <= SMALL

    def _accept(self, point: Fit) -> None:
        self.weights[:] = point.weights
        self._writer = None
        self.objective = point.objective
        self._bound = max(self._bound, self._problem.lower_bound(point))

    def _run_compiled(self, solver: _native.LinearSolver) -> None:
        l1, l2 = self._problem.l1, self._problem.l2
        most_steps = min(MOST_COMPILED_STEPS, self._iterations_left())
        self._note(*solver.solve(l1, l2, self.tol, most_steps, restart=self._writer is not solver))
        self._writer = solver
        if self.gap <= self.tol and self._is_small():
            self._note(*solver.polish(min(POLISH, self._iterations_left())))

    def _run_condensed(self, condensed: Condensed, solver: _native.LinearSolver) -> None:
        """Solve the small problem. Its rounding counts towards the gap, and too much ends its use."""
        l1, l2 = self._problem.l1, self._problem.l2
        most_steps = min(MOST_COMPILED_STEPS, self._iterations_left())
        objective, gap, steps = solver.solve(
            l1, l2, self.tol / 2, most_steps, restart=self._writer is not solver
        )
        self._writer = solver
        self._note(objective, gap + 2 * condensed.complete(self.weights), steps)
        if self.gap > self.tol:
            self._condensed, self._bound = None, 0.0

    def _run_ridge(self) -> None:
        """Take conjugate gradients. Like those within a Newton step, they count together as one iteration."""
        self.newton_steps += 1
        design = self.data.design
        if isinstance(self.data.loss, Squared) and design.rows < design.columns:
            point, self._bound = WideRidge(self._problem).solve(self.tol)
            self.weights[:], self.objective, self._writer = point.weights, point.objective, None
            if self.gap <= self.tol:
                return
        descent = ConjugateGradients(self._problem, self.weights.copy(), self.tol)
        for point in descent.candidates():
            self._accept(point)
            if self.gap <= self.tol:
                return
        self._accept(descent.point)

    def _note(self, objective: float, absolute_gap: float, steps: int) -> None:
        self.objective = objective
        self._bound = max(self._bound, objective - absolute_gap)
        self.newton_steps += steps

    def _run_newton(self) -> Status:
        newton = Newton(self._problem)
        point = self._problem.at(self.weights.copy())
        self._accept(point)
        idle_steps = 0
        while self.gap > self.tol:
            if self._is_separated(point):
                return "separable"
            if not self._iterations_left():
                return "max_iter"
            if idle_steps == MOST_IDLE_STEPS:
                return "stalled"
            objective, gap = point.objective, self.gap
            point = self._step(newton, point, precise=idle_steps > 0)
            has_gained = point.objective < objective * (1 - OBJECTIVE_NOISE) or self.gap < LEAST_GAIN * gap
            idle_steps = 0 if has_gained else idle_steps + 1
        if self._is_small():
            for _ in range(min(POLISH, self._iterations_left())):
                point = self._step(newton, point, precise=True)
        return "converged"

    def _step(self, newton: Newton, point: Fit, precise: bool) -> Fit:
        point = newton.step(point, precise)
        self._accept(point)
        self.newton_steps += 1
        return point

    def _is_separated(self, point: Fit) -> bool:
        """Whether a classifier with no penalty is all but certain of every sample."""
        problem = self._problem
        if problem.l1 or problem.l2 or isinstance(problem.loss, Squared):
            return False
        return np.abs(point.residual).max() < CERTAIN

    def _run_passes(self) -> None:
        """Make passes in bursts. A gap costs about a pass, so its rate of decay decides when to look next."""
        kernels = kernels_for(self._problem)
        if kernels is None:
            return
        start = self._problem.at(self.weights.copy())
        passes = Passes(self._problem, start, kernels, np.random.default_rng(self._seed))
        self.objective = start.objective
        most_passes = min(self._iterations_left(), MOST_PASSES)
        gaps = {0: 1.0}  # relative to the objective, after so many passes
        burst = FIRST_PASSES
        while self.passes < most_passes:
            burst = min(burst, most_passes - self.passes)
            with np.errstate(over="ignore", invalid="ignore"):
                point = self._problem.at(passes.run(burst))
            self.passes += burst
            if point.objective <= self.objective:
                self._accept(point)
            if self.gap <= self.tol:
                return
            gaps[self.passes] = 1 - self._bound / self.objective
            needed = _passes_needed(gaps, self.tol)
            if needed > PATIENCE and self.passes > FIRST_PASSES:
                return
            burst = math.ceil(min(max(PASSES_MARGIN * needed, 1), self.passes))


def _passes_needed(gaps: dict[int, float], tol: float) -> float:
    """Extrapolate the decay of the gap. One pass is too noisy to judge by, so it looks several back."""
    now = max(gaps)
    then = max(count for count in gaps if count <= max(0, now - FIRST_PASSES))
    earlier, latest, goal = (max(gap, 1e-16) for gap in (gaps[then], gaps[now], tol))  # 0 has no logarithm
    decay = math.log(earlier / latest) / (now - then)
    return math.log(latest / goal) / decay if decay > 0 else math.inf
