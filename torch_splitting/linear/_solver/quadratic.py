"""The quadratic model of a Newton step under an ℓ₁ penalty, in NumPy."""

import numpy as np
from numpy import ndarray

from torch_splitting.linear._solver.hessian import Hessian

# A model that needs more than these is left unfinished, since the next step has fresh curvatures anyway.
SOLVES = 30  # linear systems
PRODUCTS = 1000  # with the Hessian
SETTLED = 0.01  # a share of a squared slope, and so a tenth of its length


def steepest_slope(weights: ndarray, gradient: ndarray, l1: ndarray) -> ndarray:
    """Return the shortest subgradient of a smooth function plus Σ l1·|weights|."""
    return gradient + np.where(weights == 0, -np.clip(gradient, -l1, l1), l1 * np.sign(weights))


class Quadratic:
    """Minimises gradientᵀ·d + dᵀ·hessian·d/2 + Σ l1·|weights + d| by an active-set method.

    Each round solves for the nonzero weights with their signs fixed, and lowers the value. Weights at zero
    are released only once the others have settled, which prevents zigzagging.
    """

    def __init__(self, hessian: Hessian, weights: ndarray, gradient: ndarray, l1: ndarray) -> None:
        self.hessian, self.weights, self.gradient, self.l1 = hessian, weights, gradient, l1
        self._goal = 0.0

    def minimise(self, accuracy: float) -> bool:
        """Shorten the subgradient by the factor `accuracy`. Return whether the budget was enough."""
        slope = steepest_slope(self.weights, self.gradient, self.l1)
        self._goal = accuracy**2 * self._size(slope)
        is_first_round = True
        while self._size(slope) > self._goal:
            if self._is_spent():
                return False
            free = (self.weights != 0) | (self.l1 == 0)
            have_settled = self._size(slope * free) <= max(self._goal / 4, SETTLED * self._size(slope))
            if is_first_round or have_settled:
                free |= slope != 0
            self._move(slope, free)
            slope = steepest_slope(self.weights, self.gradient, self.l1)
            is_first_round = False
        return True

    def _is_spent(self) -> bool:
        return self.hessian.products >= PRODUCTS or self.hessian.solves >= SOLVES

    def _size(self, slope: ndarray) -> float:
        """Return a slope's squared length, in a metric that the scales of the columns do not change."""
        return float(slope @ (slope / self.hessian.diagonal))

    def _solve(self, slope: ndarray, free: ndarray, error: float) -> ndarray:
        return self.hessian.solve(-slope * free, free, error, max(1, PRODUCTS - self.hessian.products))

    def _move(self, slope: ndarray, free: ndarray) -> None:
        """Solve for the free weights, stop at zero those that change sign, and solve again for the rest.

        That can drop thousands of weights at once, but need not lower the value. The best point on the line
        towards the first solution always does, and is taken if it is better.
        """
        weights, kinked = self.weights, self.l1 > 0
        signs = kinked * np.where(weights == 0, -np.sign(slope), np.sign(weights))
        error = self._goal / 4
        if kinked.any():  # the signs may change yet, so a rough solution will do
            error = max(error, SETTLED * self._size(slope * free))
        trial = self._solve(slope, free, error)

        leaves_wrongly = (weights == 0) & (trial * signs < 0)
        move, product = self._best_on_line(np.where(leaves_wrongly, 0, trial), slope)
        to_beat = self._change(move, product)

        stopped = (weights + trial) * signs < 0
        while stopped.any():
            trial[stopped] = -weights[stopped]
            trial_product = self.hessian @ trial
            if self._change(trial, trial_product) < to_beat:
                move, product = trial, trial_product
                break
            if self._is_spent():
                break
            free = free & ~stopped
            trial = trial + self._solve(slope + trial_product, free, error)
            stopped = (weights + trial) * signs < 0
            if not stopped.any():
                trial_product = self.hessian @ trial
                if self._change(trial, trial_product) < to_beat:
                    move, product = trial, trial_product
        self.weights = weights + move
        self.gradient = self.gradient + product

    def _best_on_line(self, direction: ndarray, slope: ndarray) -> tuple[ndarray, ndarray]:
        """Return the best multiple of `direction`, and its product with the Hessian."""
        product = self.hessian @ direction
        curvature, derivative = direction @ product, direction @ slope
        if not (curvature > 0 and derivative < 0):
            return np.zeros_like(direction), np.zeros_like(direction)
        crossing = np.flatnonzero((self.l1 > 0) & (self.weights * direction < 0))
        kinks = -self.weights[crossing] / direction[crossing]
        ascending = np.argsort(kinks)
        crossing, kinks = crossing[ascending], kinks[ascending]
        # The derivative along the line jumps at each kink. Find the first piece whose root is not beyond it.
        jumps = np.cumsum(2 * self.l1[crossing] * np.abs(direction[crossing]))
        roots = -(derivative + np.append(0, jumps)) / curvature
        piece = int(np.argmax(roots <= np.append(kinks, np.inf)))
        length = max(roots[piece], kinks[piece - 1] if piece else 0)
        move, stopped = length * direction, crossing[kinks == length]
        move[stopped] = -self.weights[stopped]
        return move, length * product

    def _change(self, move: ndarray, product: ndarray) -> float:
        penalty = self.l1 @ (np.abs(self.weights + move) - np.abs(self.weights))
        return float(move @ (self.gradient + product / 2) + penalty)
