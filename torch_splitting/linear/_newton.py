"""Damped proximal Newton steps on the active set, in NumPy."""

import numpy as np
from numpy import ndarray

from torch_splitting.linear._blocks import BlockModel
from torch_splitting.linear._hessian import Hessian
from torch_splitting.linear._problem import Fit, Problem

SOLVES = 30  # linear systems in one step
PRODUCTS = 1000  # Hessian products in one step
OBJECTIVE_NOISE = 1e-14  # relative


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
        release = True
        while (size := self._size(slope)) > self._goal:
            if self._is_spent():
                return False
            free = (self.weights != 0) | (self.l1 == 0)
            if release or self._size(slope * free) <= max(self._goal / 4, 0.01 * size):
                free |= slope != 0
            self._move(slope, free)
            slope, release = steepest_slope(self.weights, self.gradient, self.l1), False
        return True

    def _is_spent(self) -> bool:
        return self.hessian.products >= PRODUCTS or self.hessian.solves >= SOLVES

    def _size(self, slope: ndarray) -> float:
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
        error = max(self._goal / 4, 0.01 * self._size(slope * free) if kinked.any() else 0)
        trial = self._solve(slope, free, error)
        move, product = self._best_on_line(np.where((weights == 0) & (trial * signs < 0), 0, trial), slope)
        to_beat = self._change(move, product)
        while (stopped := (weights + trial) * signs < 0).any():
            trial[stopped] = -weights[stopped]
            trial_product = self.hessian @ trial
            if self._change(trial, trial_product) < to_beat:
                move, product = trial, trial_product
                break
            if self._is_spent():
                break
            free = free & ~stopped
            trial = trial + self._solve(slope + trial_product, free, error)
            if not ((weights + trial) * signs < 0).any():
                trial_product = self.hessian @ trial
                if self._change(trial, trial_product) < to_beat:
                    move, product = trial, trial_product
        self.weights, self.gradient = weights + move, self.gradient + product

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


class Newton:
    """Takes steps, and carries the damping and the cost of the linear solves from one to the next."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._l1, self._l2 = problem.for_each_column(problem.l1), problem.for_each_column(problem.l2)
        self._damping = 1e-3
        self._caution = 0.1
        self._products = 20

    def step(self, point: Fit, precise: bool) -> Fit:
        """Return a point whose objective is no higher, up to rounding."""
        problem, weights = self.problem, point.weights
        gradient = point.gradient + self._l2 * weights
        working = self._working_set(weights, gradient)
        if not working.any():
            return point
        hessian = Hessian(problem, point, working, self._damping, self._caution)
        if formed := hessian.cost_of_forming() < self._products:
            hessian.form()

        if problem.design.intercept:
            gradient[hessian.columns] -= np.outer(hessian.centre, gradient[-1])
        l1 = np.broadcast_to(self._l1, weights.shape)[working]
        model: Quadratic | BlockModel = Quadratic(hessian, weights[working], gradient[working], l1)
        if problem.penalty.grouped or problem.penalty.positive:
            model = BlockModel(problem, working, hessian, weights[working], gradient[working])
        settled = model.minimise(1e-4 if formed or precise else 0.1)
        if not formed:
            self._products = max(self._products, 2 * hessian.products)
        move = np.zeros_like(weights)
        move[working] = model.weights - weights[working]
        promised = np.vdot(gradient, move) + self._l1_change(weights, weights + move)
        if problem.design.intercept:
            move[-1] -= hessian.centre @ move[hessian.columns]

        ceiling = point.objective * (1 + OBJECTIVE_NOISE)
        trial, factor = problem.at(weights + move), 0.1
        if not trial.objective <= ceiling + 0.01 * promised:
            length = self._best_length(point, move, promised)
            trial, factor = problem.at(weights + length * move), min(1 / length, 10)
        if not trial.objective <= ceiling:
            trial, factor = point, 1e3
        self._caution = min(max(self._caution * factor, 1e-20), 1.0)
        # Far from the optimum, a nearly singular system is not worth the products that it takes.
        least = 1e-15 + (0 if formed else 0.01 * max(0, 1 - trial.objective / point.objective))
        self._damping = min(max(self._damping * (0.2 if settled and trial is not point else 2), least), 1.0)
        return trial

    def _best_length(self, point: Fit, move: ndarray, promised: float) -> float:
        """Bisect (0, 1) for where the objective stops falling.

        A step is too long when it runs into a sample that the model was sure of, and so had no curvature.
        Stopping right there, and not merely short of it, lets the next step see that sample.
        """
        loss, matrix, blocks = self.problem.loss, self.problem.design.matrix, self.problem.penalty
        weights, margins, shift = point.weights, point.margins, matrix @ move
        weighted_shift = loss.weights[:, None] * shift
        low, high = 0.0, 1.0
        for _ in range(50):
            length = (low + high) / 2
            moved, (_, residual) = weights + length * move, loss.evaluate(margins + length * shift)
            norms = blocks.norms(moved)
            pulls = self.problem.l1 * blocks.l1_factors / np.where(norms > 0, norms, np.inf)
            penalty = (blocks.spread(pulls, moved, 0) + self._l2) * moved
            derivative = np.vdot(residual, weighted_shift) + np.vdot(penalty, move)
            if 0.1 * promised <= derivative <= 0:
                return length
            low, high = (length, high) if derivative < 0 else (low, length)
        return low or high

    def _l1_change(self, old: ndarray, new: ndarray) -> float:
        penalty = self.problem.penalty
        return self.problem.l1 * float(penalty.l1_factors @ (penalty.norms(new) - penalty.norms(old)))

    def _working_set(self, weights: ndarray, gradient: ndarray) -> ndarray:
        """Return the weights in use, and those at zero that most want to move."""
        penalty, l1 = self.problem.penalty, self.problem.l1 * self.problem.penalty.l1_factors
        working = (penalty.norms(weights) > 0) | (l1 == 0)
        bends = np.broadcast_to(self.problem.data.mean_squares[:, None] + self._l2 + 1e-300, weights.shape)
        scores = np.maximum(penalty.pressures(gradient) - l1, 0) / np.sqrt(penalty.sums(bends))
        candidates = np.flatnonzero(~working & (scores > 0))
        room = max(100, int(working.sum()) // 2)
        if len(candidates) > room:
            candidates = candidates[np.argpartition(-scores[candidates], room)[:room]]
        working[candidates] = True
        return penalty.spread(working, weights, True)
