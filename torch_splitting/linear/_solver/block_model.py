"""The quadratic model of a Newton step under groups or a limit on the signs, in NumPy."""

import numpy as np
from numpy import ndarray

from torch_splitting.linear._solver.hessian import Hessian
from torch_splitting.linear._solver.problem import Problem

PRODUCTS = 2000  # with the Hessian; a model that needs more goes on in the next step
BACKTRACKING = 1.5  # what the curvatures are multiplied by after a step that was too long


class BlockModel:
    """Minimises gradientᵀ·d + dᵀ·hessian·d/2 + Σ l1·‖block of weights + d‖ by accelerated proximal steps.

    Each weight's step is in inverse proportion to its curvature, so the scales of the columns do not matter.
    """

    def __init__(
        self, problem: Problem, working: ndarray, hessian: Hessian, weights: ndarray, gradient: ndarray
    ) -> None:
        penalty, count = problem.penalty, len(problem.penalty.l1_factors)
        blocks = penalty.spread(np.arange(count), working, count)[working]  # the intercepts come last
        present, self._blocks = np.unique(blocks, return_inverse=True)
        self._l1 = np.append(problem.l1 * penalty.l1_factors, 0)[present]
        self._floor = np.where(penalty.positive & (blocks < count), 0, -np.inf)
        self.hessian, self.weights, self._gradient = hessian, weights, gradient

    def minimise(self, accuracy: float) -> bool:
        """Shorten the proximal step by the factor `accuracy`. Return whether the budget was enough."""
        start, curvatures = self.weights, self.hessian.diagonal.copy()
        slope = self._gradient
        ahead, slope_ahead = start, slope  # FISTA's extrapolated point
        goal, since_restart = None, 0
        for _ in range(PRODUCTS):
            new = self._prox(np.maximum(curvatures * ahead - slope_ahead, self._floor), curvatures)
            new_slope = self._gradient + self.hessian @ (new - start)
            move = new - ahead
            size = curvatures @ move**2
            if goal is None:
                goal = accuracy**2 * size
            is_too_long = move @ (new_slope - slope_ahead) > size
            if is_too_long and size > goal:
                curvatures *= BACKTRACKING
                continue

            goes_against_momentum = (curvatures * move) @ (new - self.weights) < 0
            since_restart = 0 if goes_against_momentum else since_restart + 1
            momentum = since_restart / (since_restart + 3)
            ahead = new + momentum * (new - self.weights)
            slope_ahead = new_slope + momentum * (new_slope - slope)
            self.weights, slope = new, new_slope
            if size <= goal:
                return True
        return False

    def _prox(self, z: ndarray, curvatures: ndarray) -> ndarray:
        """Minimise Σ (curvature·w²/2 − z·w) + l1·‖w‖ for each block, by w = z·‖w‖/(curvature·‖w‖ + l1).

        ‖w‖ is the root of s(t) = Σ (z/(curvature·t + l1))² = 1, or 0 if s(0) ≤ 1. Newton's method finds it on
        1/√s, which is nearly linear.
        """
        blocks, l1 = self._blocks, self._l1[self._blocks]
        lengths = np.where(self._l1 == 0, 1.0, 0.0)  # without l1, the length cancels
        for _ in range(100):
            inverses = 1 / (curvatures * lengths[blocks] + l1)
            terms = np.where(l1 > 0, z * inverses, 0) ** 2
            s = np.bincount(blocks, terms)
            is_short = s > 1 + 1e-14
            if not is_short.any():
                break
            fall = np.bincount(blocks, terms * curvatures * inverses)  # −s′/2
            lengths[is_short] += (s * (np.sqrt(s) - 1))[is_short] / fall[is_short]
        return z * lengths[blocks] * inverses + 0.0  # the sum turns −0 into 0
