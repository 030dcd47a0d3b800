"""Damped proximal Newton steps on a working set, in NumPy."""

import numpy as np
from numpy import ndarray

from torch_splitting.linear._solver.block_model import BlockModel
from torch_splitting.linear._solver.hessian import Hessian
from torch_splitting.linear._solver.problem import Fit, Problem
from torch_splitting.linear._solver.quadratic import Quadratic

OBJECTIVE_NOISE = 1e-14  # relative
SUFFICIENT_DECREASE = 0.01  # Armijo's share of the promised decrease, as in LIBLINEAR
FLAT_ENOUGH = 0.1  # a line search ends where the slope has this share of the first, or less
# How closely a model is minimised. By products each digit costs as much as the last, and by a factor little.
ROUGH, PRECISE = 0.1, 1e-4
LEAST_ROOM = 100  # for new blocks in the working set, which otherwise grows by half at most


class Newton:
    """Takes steps, and carries from one to the next what they have shown.

    The damping follows Levenberg and Marquardt: it falls after a model that was solved, and else rises. The
    caution (see `Hessian`) falls after a whole step, and rises by as much as a step had to be shortened.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._l1, self._l2 = problem.for_each_column(problem.l1), problem.for_each_column(problem.l2)
        # First guesses, which a step or two correct.
        self._damping = 1e-3
        self._caution = 0.1
        self._products = 20  # that a model is expected to take

    def step(self, point: Fit, precise: bool) -> Fit:
        """Return a point whose objective is no higher, up to rounding."""
        problem, weights = self.problem, point.weights
        gradient = point.gradient + self._l2 * weights
        working = self._working_set(weights, gradient)
        if not working.any():
            return point
        hessian = Hessian(problem, point, working, self._damping, self._caution)
        is_formed = hessian.cost_of_forming() < self._products
        if is_formed:
            hessian.form()

        if problem.design.intercept:  # the Hessian's columns are centred
            gradient[hessian.columns] -= np.outer(hessian.centre, gradient[-1])
        model = self._model(hessian, working, weights, gradient)
        is_solved = model.minimise(PRECISE if is_formed or precise else ROUGH)
        if not is_formed:
            self._products = max(self._products, 2 * hessian.products)
        move = np.zeros_like(weights)
        move[working] = model.weights - weights[working]
        promised = np.vdot(gradient, move) + self._l1_change(weights, weights + move)
        if problem.design.intercept:
            move[-1] -= hessian.centre @ move[hessian.columns]

        result, length = self._search(point, move, promised)
        self._adapt_caution(length)
        decrease = max(0, 1 - result.objective / point.objective) if not is_formed else 0
        self._adapt_damping(is_solved and length > 0, decrease)
        return result

    def _model(
        self, hessian: Hessian, working: ndarray, weights: ndarray, gradient: ndarray
    ) -> Quadratic | BlockModel:
        if self.problem.penalty.grouped or self.problem.penalty.positive:
            return BlockModel(self.problem, working, hessian, weights[working], gradient[working])
        l1 = np.broadcast_to(self._l1, weights.shape)[working]
        return Quadratic(hessian, weights[working], gradient[working], l1)

    def _search(self, point: Fit, move: ndarray, promised: float) -> tuple[Fit, float]:
        """Return a point along a move, and the share of the move that leads there."""
        ceiling = point.objective * (1 + OBJECTIVE_NOISE)
        length, trial = 1.0, self.problem.at(point.weights + move)
        if not trial.objective <= ceiling + SUFFICIENT_DECREASE * promised:
            length = self._best_length(point, move, promised)
            trial = self.problem.at(point.weights + length * move)
        if not trial.objective <= ceiling:
            return point, 0.0
        return trial, length

    def _adapt_caution(self, length: float) -> None:
        if length == 1:
            factor = 0.1
        elif length > 0:
            factor = min(1 / length, 10)
        else:
            factor = 1e3  # the same model would fail again, so it has to be a different one
        self._caution = min(max(self._caution * factor, 1e-20), 1.0)

    def _adapt_damping(self, has_succeeded: bool, decrease: float) -> None:
        # Far from the optimum, a nearly singular system is not worth the products that it takes.
        least = 1e-15 + 0.01 * decrease
        factor = 0.2 if has_succeeded else 2
        self._damping = min(max(self._damping * factor, least), 1.0)

    def _best_length(self, point: Fit, move: ndarray, promised: float) -> float:
        """Bisect (0, 1) for where the objective stops falling.

        A step is too long when it runs into a sample that the model was sure of, and so had no curvature.
        Stopping right there, and not merely short of it, lets the next step see that sample.
        """
        loss = self.problem.loss
        shift = self.problem.design.matrix @ move
        weighted_shift = loss.weights[:, None] * shift
        low, high = 0.0, 1.0
        for _ in range(50):  # as many halvings as float64 has bits
            length = (low + high) / 2
            _, residual = loss.evaluate(point.margins + length * shift)
            of_penalty = self._penalty_gradient(point.weights + length * move)
            derivative = np.vdot(residual, weighted_shift) + np.vdot(of_penalty, move)
            if FLAT_ENOUGH * promised <= derivative <= 0:
                return length
            if derivative < 0:
                low = length
            else:
                high = length
        return low or high

    def _penalty_gradient(self, weights: ndarray) -> ndarray:
        """Return l1·w/‖block‖ + l2·w, which is taken as 0 for a block at zero."""
        penalty = self.problem.penalty
        norms = penalty.norms(weights)
        ratios = self.problem.l1 * penalty.l1_factors / np.where(norms > 0, norms, np.inf)
        return (penalty.spread(ratios, weights, 0) + self._l2) * weights

    def _l1_change(self, old: ndarray, new: ndarray) -> float:
        penalty = self.problem.penalty
        return self.problem.l1 * float(penalty.l1_factors @ (penalty.norms(new) - penalty.norms(old)))

    def _working_set(self, weights: ndarray, gradient: ndarray) -> ndarray:
        """Mark the weights in use, and those at zero whose gradient is furthest beyond their l1."""
        penalty = self.problem.penalty
        l1 = self.problem.l1 * penalty.l1_factors
        working = (penalty.norms(weights) > 0) | (l1 == 0)
        curvatures = np.broadcast_to(
            self.problem.data.mean_squares[:, None] + self._l2 + 1e-300, weights.shape
        )
        scores = np.maximum(penalty.gradient_norms(gradient) - l1, 0) / np.sqrt(penalty.sums(curvatures))
        candidates = np.flatnonzero(~working & (scores > 0))
        room = max(LEAST_ROOM, int(working.sum()) // 2)
        if len(candidates) > room:
            candidates = candidates[np.argpartition(-scores[candidates], room)[:room]]
        working[candidates] = True
        return penalty.spread(working, weights, True)
