"""Least squares under the ℓ₂ penalty on wide data, through its dual, which has one variable for each row.

With S the roots of the sample weights, L = diag(l2), and P the projection that an intercept asks for::

    (I + P·S·X·L⁻¹·Xᵀ·S·P)·α = P·S·y,    weights = L⁻¹·Xᵀ·S·α

The duality gap of any α is half the squared norm of this system's residual.
"""

import numpy as np
from numpy import ndarray
from scipy.linalg import lapack

from torch_splitting.linear._solver import grams
from torch_splitting.linear._solver.preconditioners import FEW_STEPS, TRIAL, OverRows
from torch_splitting.linear._solver.problem import Fit, Problem

_MOST_STEPS = 1000  # a system that needs more has columns of unlike scales, which primal steps even out


class WideRidge:
    """Tries conjugate gradients, and factorises the matrix if they cost too much."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._design = problem, problem.design
        self._roots = np.sqrt(problem.loss.weights)
        l2 = problem.for_each_column(problem.l2)
        self._inverse_l2 = np.divide(1, l2, out=np.zeros_like(l2), where=l2 > 0)
        self._target = self._projected(self._roots * problem.loss.labels)

    def solve(self, tol: float) -> tuple[Fit, float]:
        """Return a point, and a lower bound on the optimum."""
        price = OverRows(self._problem, self._design.rows).cost() / (
            2 * self._design.cost_of_product(1) + 3e4
        )
        dual, is_solved = self._by_steps(
            tol, int(min(TRIAL * price, _MOST_STEPS)) if price > FEW_STEPS else 0
        )
        if not is_solved and price < np.inf:
            dual = self._by_factor(dual)

        weights = self._weights(dual := self._projected(dual))
        problem, margins = self._problem, self._design.times(weights)
        if self._design.intercept:
            weights[-1] = problem.loss.weights @ (problem.loss.labels - margins[:, 0])
            margins += weights[-1]
        penalty = float(np.vdot(weights, problem.for_each_column(problem.l2) * weights)) / 2
        loss, residual = problem.loss.evaluate(margins)
        bound = float(dual @ (self._target - dual / 2)) - penalty
        return Fit(problem.data, weights, margins, residual, loss + penalty), bound

    def _projected(self, x: ndarray) -> ndarray:
        return x - self._roots * (self._roots @ x) if self._design.intercept else x

    def _weights(self, dual: ndarray) -> ndarray:
        return self._design.transposed_times((self._roots * dual)[:, None]) * self._inverse_l2

    def _by_steps(self, tol: float, most_steps: int) -> tuple[ndarray, bool]:
        """Return α after conjugate gradients, and whether its gap is small enough."""
        dual, residual, direction = np.zeros_like(self._target), self._target.copy(), self._target
        size = residual @ residual
        for _ in range(most_steps):
            if size <= tol * (dual @ self._target):  # which is twice the dual objective
                return dual, True
            product = direction + self._projected(
                self._roots * self._design.times(self._weights(direction))[:, 0]
            )
            length = size / (direction @ product)
            dual += length * direction
            residual -= length * product
            last_size, size = size, residual @ residual
            direction = residual + size / last_size * direction
        return dual, False

    def _by_factor(self, fallback: ndarray) -> ndarray:
        """Return α by a Cholesky factor. The constraint of an intercept takes a second right-hand side."""
        matrix = grams.of_rows(self._design, self._inverse_l2[:, 0]) * self._roots
        matrix *= self._roots[:, None]
        matrix[np.diag_indices_from(matrix)] += 1
        _, solved, failed = lapack.dposv(
            matrix, np.c_[self._target, self._roots], lower=True, overwrite_a=True
        )
        if failed or not np.isfinite(solved).all():
            return fallback
        own, of_intercept = solved.T
        if not self._design.intercept:
            return own
        return own - of_intercept * (self._roots @ own) / (self._roots @ of_intercept)
