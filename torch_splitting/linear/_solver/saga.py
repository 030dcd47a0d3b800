"""Stochastic Douglas-Rachford with the SAGA estimator, in whole passes through the extension.

A visit to row i takes the gradient at x and updates only the weights j of its stored values:

    g = change in the row's remembered gradient + remembered gradient of all rows / visits to column j
    x = y − step·g,    z = prox(2x − y),    y = y + z − x

The prox of column j is divided by its visits too. Over a sweep through the rows, each column so receives
the whole of the remembered gradient and of the penalty, and the fixed point is the stated optimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torch_splitting import _native
from torch_splitting.linear._inputs import as_tensor
from torch_splitting.linear._solver.design import with_values
from torch_splitting.linear._solver.losses import Squared
from torch_splitting.linear._solver.problem import Data, Fit, Problem

X, Y, Z, MEAN, STEP, REACH, THRESHOLD, SHRINK = FIELDS = range(8)  # as in csrc/cpu/logistic_saga.cpp
UPDATES_PER_CALL = 1 << 24  # Python sees Ctrl-C only between calls
STEP_TIMES_L = 0.4  # below 1/2, where a weight that the prox pins stops being stable
SAME_SCALE = 100.0  # columns whose mean squares are within this factor of the usual one share its step
HEAVY_ROW = 1.5  # a row with this many times the mean curvature is visited more than once
EVEN_PASSES = 3  # passes before the rows that the model is sure of are thinned out
MANY_ROWS, LONG_ROWS = 5000, 50  # the fewest rows, and weights that a row meets, for which passes are tried
IN_USE = 0.8  # and the least share of the stored values whose weights want to leave zero
LEAST_RATE = 0.15  # the surest rows keep this share of their visits


class Kernels(NamedTuple):
    """The operators that choose a sweep's rows, and that visit them."""

    draw: Callable[..., None]
    visit: Callable[..., None]


def kernels_for(problem: Problem) -> Kernels | None:
    """Return the operators that suit the matrix, or None without the extension."""
    draw = _native.operator("draw_sweep_")
    visit = _native.operator("logistic_saga_sparse_" if problem.design.is_sparse else "logistic_saga_dense_")
    return None if draw is None or visit is None else Kernels(draw, visit)


def passes_may_pay(data: Data, l2: float) -> bool:
    """Whether passes apply, and the rows are so many and so long that they could beat Newton steps."""
    design, penalty = data.design, data.penalty
    if isinstance(data.loss, Squared) or penalty.grouped or penalty.positive or not l2:
        return False
    return design.rows >= MANY_ROWS and design.stored * data.loss.outputs >= LONG_ROWS * design.rows


def passes_pay(problem: Problem) -> bool:
    """Whether they should: most weights will be nonzero, too."""
    if not passes_may_pay(problem.data, problem.l2):
        return False
    design, gradient = problem.design, problem.at(problem.data.null_weights()).gradient
    leaves_zero = np.abs(gradient) > problem.for_each_column(problem.l1)
    stored = design.counts if design.is_sparse else None
    return np.average(leaves_zero[design.penalised].mean(axis=1), weights=stored) > IN_USE


def _column_scales(problem: Problem, presence: ndarray) -> ndarray:
    """Return what each column's step is multiplied by.

    Only columns on an unusual scale are evened out. Evening out all of them slows text down, where large
    values belong to rare words, which need long steps.
    """
    mean_squares = problem.data.mean_squares
    scales = np.ones_like(mean_squares)
    used = np.flatnonzero(mean_squares[problem.design.penalised] > 1e-200)
    if len(used):
        squares = mean_squares[used] / presence[used]
        usual = np.exp(np.average(np.log(squares), weights=presence[used]))
        scales[used] = np.clip(squares / usual, 1 / SAME_SCALE, SAME_SCALE) / squares
        if problem.design.intercept:
            scales[-1] = 0.1 * scales[used] @ mean_squares[used]  # a tenth of a row's curvature
    return scales


class Passes:
    """The state of the method.

    The step is 0.4/L, with L the largest curvature of a visit. A heavy row is split into several light
    visits, so that one outlier does not shorten every step.

    Args:
        problem: What to solve.
        start: Where to start.
        kernels: From `kernels_for`.
        rng: Chooses the order of the rows.
    """

    def __init__(self, problem: Problem, start: Fit, kernels: Kernels, rng: np.random.Generator) -> None:
        design, loss, matrix = problem.design, problem.loss, problem.design.matrix
        assert not isinstance(loss, Squared)
        self._problem, self._kernels, self._rng = problem, kernels, rng
        self._rows_per_call = max(1, UPDATES_PER_CALL * design.rows // max(1, matrix.size * loss.outputs))
        self._pattern = with_values(matrix, np.ones(matrix.size)).T if design.is_sparse else None

        scales = _column_scales(problem, self._column_totals(loss.weights))
        curvatures = loss.smoothness * loss.weights * design.row_squares(scales)
        usual = curvatures.sum() / max(1, int(np.count_nonzero(curvatures)))
        limit = max(min(curvatures.max(), HEAVY_ROW * usual), 1e-250)
        self._copies = np.ceil(curvatures / limit).astype(np.int64)
        self._rows = as_tensor(np.repeat(np.arange(design.rows, dtype=np.int64), self._copies))
        self._order = torch.empty_like(self._rows)  # of the next sweep, which has `_count` visits
        self._count = self._rows.new_zeros(())
        self._owed = as_tensor(rng.random(len(self._rows)))  # fractions of a visit, carried to the next sweep

        # The state is laid out as its kernel reads it, and is viewed here as fields × columns × outputs.
        if design.is_sparse:
            shape, axes = (design.columns, len(FIELDS), loss.outputs), (1, 0, 2)
        else:
            shape, axes = (loss.outputs, len(FIELDS), design.columns), (1, 2, 0)
        self._state = torch.empty(shape, dtype=torch.float64, device="cpu")
        self._fields = fields = self._state.numpy().transpose(axes)
        self._memory = as_tensor(np.zeros_like(start.residual))
        fields[X] = fields[Y] = fields[Z] = start.weights
        fields[MEAN] = fields[REACH] = 0
        fields[STEP] = scales[:, None] * (STEP_TIMES_L / limit)
        self._visits_left = 0.0
        self._until_focus = EVEN_PASSES
        self._set_rates(np.ones(design.rows))

    def run(self, passes: int) -> ndarray:
        """Make some passes, and return the weights z. A pass is as many visits as a full sweep has."""
        for _ in range(passes):
            if self._until_focus == 0:
                self._focus()
            self._until_focus -= 1
            self._visits_left += len(self._rows)
            while self._visits_left > self._sweep_length / 2:
                self._sweep()
        return self._fields[Z].copy()

    def _column_totals(self, row_values: ndarray) -> ndarray:
        """Sum, for each column, the values of the rows that store it."""
        if self._pattern is None:
            return np.full(self._problem.design.columns, row_values.sum())
        return self._pattern @ row_values

    def _focus(self) -> None:
        """From now on, visit a row less often the surer the model is of it, since its curvature is lower."""
        doubt = np.abs(self._memory.numpy()).max(axis=1) / np.maximum(self._problem.loss.weights, 1e-300)
        doubt = np.minimum(doubt, 0.5)
        self._set_rates(np.maximum(2 * np.sqrt(doubt * (1 - doubt)), LEAST_RATE))

    def _set_rates(self, rates: ndarray) -> None:
        """Set the share of sweeps in which each row is visited, and all that depends on it."""
        problem, fields, matrix = self._problem, self._fields, self._problem.design.matrix
        visits = rates * self._copies
        reach = fields[STEP] / np.maximum(self._column_totals(visits), LEAST_RATE)[:, None]
        fields[Y] += (reach - fields[REACH]) * fields[MEAN]  # at the solution, y = z + reach·mean
        fields[REACH] = reach
        fields[THRESHOLD] = reach * problem.for_each_column(problem.l1)
        fields[SHRINK] = 1 / (1 + reach * problem.for_each_column(problem.l2))
        arrays = (matrix.indptr, matrix.indices, matrix.data) if problem.design.is_sparse else (matrix,)
        shares = 1 / np.maximum(visits, LEAST_RATE)
        self._rates = as_tensor(rates.take(self._rows.numpy()))
        self._sweep_length = visits.sum()
        self._arguments = [as_tensor(a) for a in (problem.loss.labels, problem.loss.weights, shares, *arrays)]

    def _sweep(self) -> None:
        """Visit the rows that are due, in a random order."""
        seed = int(self._rng.integers(2**63))
        self._kernels.draw(self._order, self._count, self._owed, self._rates, self._rows, seed)
        count = int(self._count)
        for start in range(0, count, self._rows_per_call):
            rows = self._order[start : min(start + self._rows_per_call, count)]
            self._kernels.visit(self._state, self._memory, rows, *self._arguments)
        self._visits_left -= self._sweep_length
