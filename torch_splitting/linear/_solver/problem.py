"""The objective, and the lower bound on its optimum that duality gives."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from torch_splitting.linear._solver.design import Design
from torch_splitting.linear._solver.losses import Loss
from torch_splitting.linear._solver.penalty import Penalty

ROUNDING = 1e-12  # the error allowed for in an entry of the gradient, relative to its largest possible size


class Data:
    """What stays the same along a regularization path: all but the strengths of the penalty."""

    def __init__(self, design: Design, loss: Loss, penalty: Penalty) -> None:
        self.design, self.loss, self.penalty = design, loss, penalty

    @functools.cached_property
    def mean_squares(self) -> ndarray:
        """The weighted mean square of each column."""
        with np.errstate(over="ignore"):
            return self.design.mean_squares(self.loss.weights)

    def null_weights(self) -> ndarray:
        """Return the best model that uses no feature."""
        weights = np.zeros((self.design.columns, self.loss.outputs))
        if self.design.intercept:
            weights[-1] = self.loss.best_constant()
        return weights

    def gradient(self, residual: ndarray) -> ndarray:
        """Return the gradient of the loss with respect to the weights."""
        return self.design.transposed_times(self.loss.weights[:, None] * residual)


@dataclass(frozen=True, eq=False)
class Fit:
    """Weights, columns × outputs, with what has been computed from them."""

    data: Data
    weights: ndarray
    margins: ndarray
    residual: ndarray
    objective: float

    @functools.cached_property
    def gradient(self) -> ndarray:
        """The gradient of the loss alone."""
        return self.data.gradient(self.residual)


class Problem:
    """loss(matrix·weights) + the penalty at the strengths l1 and l2."""

    def __init__(self, data: Data, l1: float, l2: float) -> None:
        self.data, self.design, self.loss, self.penalty = data, data.design, data.loss, data.penalty
        self.l1, self.l2 = l1, l2

    def for_each_column(self, strength: float) -> ndarray:
        """Return a penalty's strength as a column vector, with 0 for the intercept."""
        return strength * self.penalty.column_factors

    def penalty_at(self, weights: ndarray) -> float:
        """Return the penalty, without the limit on the signs."""
        norms = self.penalty.norms(weights)
        of_l1, of_l2 = self.penalty.l1_factors @ norms, self.penalty.l2_factors @ norms**2
        return float(self.l1 * of_l1 + self.l2 / 2 * of_l2)

    def at(self, weights: ndarray) -> Fit:
        """Evaluate the objective."""
        margins = self.design.times(weights)
        loss, residual = self.loss.evaluate(margins)
        return Fit(self.data, weights, margins, residual, loss + self.penalty_at(weights))

    def lower_bound(self, point: Fit) -> float:
        """Return the dual objective at a feasible point made from the residual. The optimum is no lower.

        The dual of a residual r, whose gradient is g, is entropy(r) − Σ max(‖g‖ − l1, 0)²/(2·l2) over the
        blocks, subject to Σr = 0 if there is an intercept. Where l2 is 0 or nearly so, r is shrunk instead,
        until ‖g‖ ≤ l1.
        """
        residual, penalty = point.residual, self.penalty
        rounding = ROUNDING * np.sqrt((self.loss.weights @ residual**2).sum()) + self.loss.noise
        if self.design.intercept and np.abs(self.loss.weights @ residual).max() > rounding:
            residual = self.loss.balance(residual)
            gradient = self.data.gradient(residual)
        else:
            gradient = point.gradient
        slopes, sizes = penalty.gradient_norms(gradient), penalty.norms(point.weights)
        l1, l2 = self.l1 * penalty.l1_factors, self.l2 * penalty.l2_factors
        excess = np.maximum(slopes - l1, 0)

        # No arithmetic can bring ‖g‖ below its own rounding error, which matters where l1 is about 0.
        # So much excess is let through, and charged at the size of the weight that it multiplies.
        column_norms = np.sqrt(penalty.sums(np.broadcast_to(self.data.mean_squares[:, None], gradient.shape)))
        is_violated = excess > rounding * column_norms

        has_l2 = l2 > 0
        conjugate = np.inf  # what r costs as it is
        if has_l2[is_violated].all():
            conjugate = float(excess[has_l2] ** 2 @ (0.5 / l2[has_l2]) + excess[~has_l2] @ sizes[~has_l2])

        factor = float((l1[is_violated] / slopes[is_violated]).min(initial=1))
        charge = float(np.maximum(factor * slopes - l1, 0) @ sizes)
        shrinking_costs_about = charge + (1 - factor) * float(slopes @ sizes)
        if conjugate <= shrinking_costs_about or (conjugate < np.inf and not factor):
            return self.loss.entropy(residual) - conjugate
        return self.loss.entropy(factor * residual) - charge
