"""Fits under the ℓ₂ penalty alone, by preconditioned conjugate gradients, in Polak and Ribière's form.

Every weight is then in use, so a working set saves nothing, and a step is two products with the whole matrix.
The first preconditioner is a diagonal. If that makes slow progress, it is replaced by the Hessian of each
output, which solves least squares in one step.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from torch_splitting.linear._solver.losses import Squared
from torch_splitting.linear._solver.newton import OBJECTIVE_NOISE
from torch_splitting.linear._solver.preconditioners import (
    FEW_STEPS,
    TRIAL,
    Diagonal,
    Preconditioner,
    cheapest_factor,
)
from torch_splitting.linear._solver.problem import Data, Fit, Problem

_HALVINGS = 30  # of a step, after which it is given up
_MOST_IDLE_STEPS = 30  # that lower neither the objective nor the gap, after which only rounding is left
_MOST_STEPS = 5000  # a fit takes tens or hundreds, so one that takes more is better left to Newton steps


def is_smooth(data: Data) -> bool:
    """Whether the problem at l1 = 0 has no bound, and some l2 on every weight."""
    return not data.penalty.positive and bool(data.penalty.l2_factors.all()) and len(data.penalty.members) > 0


class ConjugateGradients:
    """Takes steps from a start, until the gap looks small enough or they no longer help.

    Attributes:
        point: Where it is.
        steps: How many it has taken.
    """

    def __init__(self, problem: Problem, start: ndarray, tol: float) -> None:
        self._problem, self._tol = problem, tol
        self._l2 = problem.for_each_column(problem.l2)
        self._reach = np.divide(0.5, self._l2, out=np.zeros_like(self._l2), where=self._l2 > 0)
        design, outputs = problem.design, problem.loss.outputs
        of_vectors = (30 * design.rows + 15 * design.columns) * outputs + 5e4
        self._step_cost = 2 * design.cost_of_product(outputs) + of_vectors  # in rough nanoseconds
        self._factor = cheapest_factor(problem)
        self.point, self.steps = problem.at(start), 0
        self._least_objective = self._least_gap = math.inf
        self._last_gain = 0  # the step that lowered one of those

    def candidates(self) -> Iterator[Fit]:
        """Yield each point that may be accurate enough, for the caller to prove that."""
        preconditioner: Preconditioner = Diagonal(self._problem)
        gaps: list[float] = []  # since the preconditioner was made
        direction, last_scaled, last_size = np.zeros_like(self.point.weights), np.zeros(1), math.inf
        while self.steps < _MOST_STEPS:
            gradient = self.point.gradient + self._l2 * self.point.weights
            gaps.append(self._estimated_gap(gradient))
            if gaps[-1] <= self._tol:
                yield self.point
                self._tol = gaps[-1] / 3  # the proof has failed, as it does while an intercept is not settled
            if self._has_stalled(gaps[-1]):
                return
            if self._should_factorise(gaps, preconditioner) and self._factor.renew(self.point):
                preconditioner, gaps, last_size = self._factor, gaps[-1:], math.inf

            scaled = self._preconditioned(preconditioner, gradient)
            size = float(np.vdot(gradient, scaled))
            overlap = float(np.vdot(gradient, last_scaled)) if last_size < math.inf else 0.0
            direction = max(size - overlap, 0) / last_size * direction - scaled
            if np.vdot(gradient, direction) >= 0:
                direction = -scaled
            last_scaled, last_size = scaled, size
            if not size > 0 or not self._move(direction, float(np.vdot(gradient, direction))):
                return
            self.steps += 1

    def _has_stalled(self, gap: float) -> bool:
        objective = self.point.objective
        if objective < self._least_objective * (1 - OBJECTIVE_NOISE) or gap < self._least_gap:
            self._least_objective = min(objective, self._least_objective)
            self._least_gap = min(gap, self._least_gap)
            self._last_gain = self.steps
        return self.steps - self._last_gain > _MOST_IDLE_STEPS

    def _estimated_gap(self, gradient: ndarray) -> float:
        """Return Σ gradient²/(2·l2) over the objective: the gap, if the intercepts have no gradient."""
        gap = float(np.vdot(gradient, gradient * self._reach))
        return gap / max(self.point.objective, self._problem.loss.least, 1e-300)

    def _should_factorise(self, gaps: list[float], preconditioner: Preconditioner) -> bool:
        """Whether a new factor should cost less than the steps that it saves."""
        steps, price = len(gaps) - 1, self._factor.cost() / self._step_cost
        is_squared = isinstance(self._problem.loss, Squared)
        if preconditioner is self._factor and is_squared:  # it is exact
            return False
        if preconditioner is not self._factor and price < FEW_STEPS:
            return is_squared or steps > 0  # a classifier's curvatures change most in its first step
        # Conjugate gradients speed up as they go, so they get some of the price before their rate is judged.
        # Least squares gets less, since its factor ends the fit.
        if steps < max(price * TRIAL / (3 if is_squared else 1), 2):
            return False
        earlier, latest = min(gaps[: steps // 2 + 1]), max(min(gaps), 1e-300)
        decay = math.log(earlier / latest) / (steps - steps // 2)
        needed = math.log(latest / max(self._tol, 1e-16))
        return needed > decay * (price + (1 if is_squared else FEW_STEPS / 2))

    def _preconditioned(self, preconditioner: Preconditioner, gradient: ndarray) -> ndarray:
        scaled = preconditioner.solve(gradient)
        if scaled.shape[1] > 1:  # the loss ignores a shift of all the classes, and the penalty wants none
            mean_weights = self.point.weights.mean(axis=1, keepdims=True) * (self._l2 > 0)
            scaled = scaled - scaled.mean(axis=1, keepdims=True) + mean_weights
        return scaled

    def _move(self, direction: ndarray, slope: float) -> bool:
        """Take Newton's step along a line, or half as much until the objective falls. Say whether it did."""
        problem, point = self._problem, self.point
        shift = problem.design.times(direction)
        curvature = problem.loss.curvature_along(point.residual, shift)
        curvature += float(np.vdot(direction, self._l2 * direction))
        length = -slope / curvature if curvature > 0 else 1.0
        for _ in range(_HALVINGS):
            weights, margins = point.weights + length * direction, point.margins + length * shift
            loss, residual = problem.loss.evaluate(margins)
            objective = loss + float(np.vdot(weights, self._l2 * weights)) / 2
            if objective <= point.objective * (1 + OBJECTIVE_NOISE):
                self.point = Fit(problem.data, weights, margins, residual, objective)
                return True
            length /= 2
        return False
