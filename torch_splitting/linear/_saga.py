"""Stochastic Douglas-Rachford with the SAGA estimator, in whole passes through the extension.

A visit to row i takes the gradient at x and updates only the weights j of its stored values:

    g = change in the row's remembered gradient + remembered gradient of all rows / visits to column j
    x = y − step·g,    z = prox(2x − y),    y = y + z − x

The prox of column j is divided by its visits too. Over a pass, each column so receives the whole of the
remembered gradient and of the penalty, and the fixed point is the optimum of the stated problem.
"""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_splitting import _native
from torch_splitting.linear._design import row_blocks, with_values
from torch_splitting.linear._problem import Point, Problem

X, Y, Z, MEAN, STEP, REACH, THRESHOLD, SHRINK = FIELDS = range(8)  # as in csrc/cpu/logistic_saga.cpp
UPDATES_PER_CALL = 1 << 24  # Python sees Ctrl-C only between calls
SAME_SCALE = 30.0  # columns whose mean squares are within this factor of the usual one share its step
HEAVY_ROW = 1.5  # a row with this many times the mean curvature is visited more than once


def kernel_for(problem: Problem) -> Callable[..., None] | None:
    """Return the operator that suits the matrix, or None without the extension."""
    return _native.operator("logistic_saga_sparse_" if problem.design.is_sparse else "logistic_saga_dense_")


def _tensor(array: ndarray) -> Tensor:
    with warnings.catch_warnings(action="ignore"):  # torch warns of read-only arrays; these are only read
        return torch.from_numpy(np.ascontiguousarray(array))


def _column_scales(problem: Problem, mean_squares: ndarray, presence: ndarray) -> ndarray:
    """Return what each column's step is multiplied by.

    Only columns on an unusual scale are evened out. Evening out all of them slows text down, where large
    values belong to rare words, which need long steps.
    """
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

    Args:
        problem: What to solve.
        start: Where to start.
        warm: Whether `start` is thought to be near the solution. If so, the memory begins with its gradients.
        kernel: From `kernel_for`.
        rng: Shuffles the rows.
    """

    def __init__(
        self,
        problem: Problem,
        start: Point,
        warm: bool,
        kernel: Callable[..., None],
        rng: np.random.Generator,
    ) -> None:
        design, loss, matrix = problem.design, problem.loss, problem.design.matrix
        self._kernel, self._rng = kernel, rng
        visits, step, reach = self._plan(problem)
        self._order = np.repeat(np.arange(design.rows), visits)
        self._rows_per_call = max(1, UPDATES_PER_CALL * design.rows // (matrix.size * loss.outputs))

        shape = (design.columns, len(FIELDS), loss.outputs)
        self._state = torch.empty(
            shape if design.is_sparse else shape[::-1], dtype=torch.float64, device="cpu"
        )
        self._fields = fields = self._state.numpy().transpose((1, 0, 2) if design.is_sparse else (1, 2, 0))
        memory = loss.weights[:, None] * start.residual if warm else np.zeros_like(start.residual)
        fields[X] = fields[Z] = start.weights
        fields[MEAN] = start.gradient if warm else 0
        fields[Y] = start.weights + reach * fields[MEAN]
        fields[STEP], fields[REACH] = step, reach
        fields[THRESHOLD] = reach * problem.for_each_column(problem.l1)
        fields[SHRINK] = 1 / (1 + reach * problem.for_each_column(problem.l2))

        self._memory = _tensor(memory)
        arrays = (matrix.indptr, matrix.indices, matrix.data) if design.is_sparse else (matrix,)
        self._data = [_tensor(a) for a in (loss.labels, loss.weights, 1 / np.maximum(visits, 1), *arrays)]

    @staticmethod
    def _plan(problem: Problem) -> tuple[ndarray, ndarray, ndarray]:
        """Return the visits to each row in a pass, each column's step, and that step divided by its visits.

        The step is 1/(2L), with L the largest curvature of a visit. A heavy row is split into several light
        visits, so that one outlier does not shorten every step.
        """
        matrix, loss, mean_squares = problem.design.matrix, problem.loss, problem.data.mean_squares
        if problem.design.is_sparse:
            pattern = with_values(matrix, np.ones(matrix.size)).T
            scales = _column_scales(problem, mean_squares, pattern @ loss.weights)
            norms = with_values(matrix, matrix.data**2) @ scales
        else:
            scales = _column_scales(problem, mean_squares, np.ones_like(mean_squares))
            norms = np.concatenate([matrix[rows] ** 2 @ scales for rows in row_blocks(matrix)])
        curvatures = loss.smoothness * loss.weights * norms
        limit = min(curvatures.max(), HEAVY_ROW * curvatures.sum() / max(1, np.count_nonzero(curvatures)))
        limit = max(limit, 1e-250)
        visits = np.ceil(curvatures / limit)
        column_visits = pattern @ visits if problem.design.is_sparse else visits.sum()
        step = scales / (2 * limit)
        return visits.astype(np.int64), step[:, None], (step / np.maximum(column_visits, 1))[:, None]

    def run(self, passes: int) -> ndarray:
        """Make some passes, each in a new random order, and return the weights z."""
        for _ in range(passes):
            self._rng.shuffle(self._order)
            for rows in torch.from_numpy(self._order).split(self._rows_per_call):
                self._kernel(self._state, self._memory, rows, *self._data)
        return self._fields[Z].copy()
