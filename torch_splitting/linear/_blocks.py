"""The quadratic model of a Newton step under groups or a limit on the signs, in NumPy."""

import numpy as np
from numpy import ndarray

from torch_splitting.linear._hessian import Hessian
from torch_splitting.linear._problem import Problem

PRODUCTS = 2000  # with the Hessian, in one step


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
        start, bends, goal, age = self.weights, self.hessian.diagonal.copy(), None, 0
        ahead, slope_ahead, slope = start, self._gradient, self._gradient
        for _ in range(PRODUCTS):
            new = self._prox(np.maximum(bends * ahead - slope_ahead, self._floor), bends)
            move, new_slope = new - ahead, self._gradient + self.hessian @ (new - start)
            size = bends @ move**2
            goal = accuracy**2 * size if goal is None else goal
            if move @ (new_slope - slope_ahead) > size > goal:  # the step was too long
                bends *= 1.5
                continue
            age = 0 if (bends * move) @ (new - self.weights) < 0 else age + 1
            momentum = age / (age + 3)
            ahead, slope_ahead = (
                new + momentum * (new - self.weights),
                new_slope + momentum * (new_slope - slope),
            )
            self.weights, slope = new, new_slope
            if size <= goal:
                return True
        return False

    def _prox(self, pulls: ndarray, bends: ndarray) -> ndarray:
        """Return pull·‖w‖/(bend·‖w‖ + l1), where Newton's method finds each block's ‖w‖."""
        blocks, l1 = self._blocks, self._l1[self._blocks]
        lengths = 1.0 * (self._l1 == 0)
        for _ in range(100):
            inverses = 1 / (bends * lengths[blocks] + l1)
            squares = np.bincount(blocks, ratios := np.where(l1 > 0, pulls * inverses, 0) ** 2)
            if not (short := squares > 1 + 1e-14).any():
                break
            fall = np.bincount(blocks, ratios * bends * inverses)
            lengths[short] += (squares * (np.sqrt(squares) - 1))[short] / fall[short]
        return pulls * lengths[blocks] * inverses + 0.0
