"""The objective, and the lower bound on its optimum that duality gives."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from torch_splitting.linear._design import Design
from torch_splitting.linear._losses import Binary, Multinomial

ROUNDING = 1e-12  # the error allowed for in an entry of the gradient, relative to its largest possible size


class Data:
    """What stays the same along a regularization path: the matrix, the labels and the sample weights."""

    def __init__(self, design: Design, labels: ndarray, weights: ndarray) -> None:
        self.design = design
        kind = Binary if labels.max() == 1 else Multinomial
        self.loss: Binary | Multinomial = kind(labels, weights)
        with np.errstate(over="ignore"):
            self.mean_squares = design.column_squares(weights)
        if not self.mean_squares.max(initial=0) < 1e200:
            raise ValueError("X has values too large to fit a model to (above about 1e100); rescale it")

    def null_point(self) -> "Fit":
        """Return the best model that uses no feature."""
        weights = np.zeros((self.design.columns, self.loss.outputs))
        margins = np.zeros((self.design.rows, self.loss.outputs))
        if self.design.intercept:
            weights[-1] = margins[:] = self.loss.best_constant()
        loss, residual = self.loss.evaluate(margins)
        return Fit(self, weights, margins, residual, loss)

    def gradient(self, residual: ndarray) -> ndarray:
        """Return the gradient of the loss with respect to the weights."""
        return self.design.matrix.T @ (self.loss.weights[:, None] * residual)

    def largest_l1(self) -> float:
        """Return the least l1 at which the solution uses no feature."""
        return float(np.abs(self.null_point().gradient[self.design.penalised]).max(initial=0))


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
    """loss(matrix·weights) + l1·‖w‖₁ + (l2/2)·‖w‖², where w is the weights without the intercept."""

    def __init__(self, data: Data, l1: float, l2: float) -> None:
        self.data, self.design, self.loss = data, data.design, data.loss
        self.l1, self.l2 = l1, l2

    def for_each_column(self, strength: float) -> ndarray:
        """Return a penalty's strength as a column vector, with 0 for the intercept."""
        strengths = np.zeros((self.design.columns, 1))
        strengths[self.design.penalised] = strength
        return strengths

    def at(self, weights: ndarray) -> Fit:
        """Evaluate the objective."""
        margins = self.design.matrix @ weights
        loss, residual = self.loss.evaluate(margins)
        w = weights[self.design.penalised]
        penalty = self.l1 * np.abs(w).sum() + self.l2 / 2 * np.vdot(w, w)
        return Fit(self.data, weights, margins, residual, loss + float(penalty))

    def lower_bound(self, point: Fit) -> float:
        """Return the dual objective at a feasible point made from the residual. The optimum is no lower.

        The dual of a residual r, whose gradient is g, is entropy(r) − Σ max(|g| − l1, 0)²/(2·l2), subject to
        Σr = 0 if there is an intercept. Where l2 is 0 or nearly so, r is shrunk until |g| ≤ l1 instead.
        """
        residual = point.residual
        rounding = ROUNDING * np.sqrt((self.loss.weights @ residual**2).sum())
        if self.design.intercept and np.abs(self.loss.weights @ residual).max() > rounding:
            residual = self.loss.balance(residual)
        gradient = point.gradient if residual is point.residual else self.data.gradient(residual)
        slopes, sizes = (np.abs(array[self.design.penalised]) for array in (gradient, point.weights))
        excess = np.maximum(slopes - self.l1, 0)
        conjugate = float(np.vdot(excess, excess)) / (2 * self.l2) if self.l2 else np.inf

        # No arithmetic can bring |g| below its own rounding error, which matters when l1 is about 0.
        # So much excess is let through, and charged at the size of the weight that it multiplies.
        beyond = excess > rounding * np.sqrt(self.data.mean_squares[self.design.penalised, None])
        factor = self.l1 / slopes[beyond].max() if beyond.any() else 1.0
        charge = float(np.vdot(np.maximum(factor * slopes - self.l1, 0), sizes))

        shrinking_costs_about = charge + (1 - factor) * float(np.vdot(slopes, sizes))
        if conjugate <= shrinking_costs_about or (self.l2 and not factor):
            return self.loss.entropy(residual) - conjugate
        return self.loss.entropy(factor * residual) - charge
