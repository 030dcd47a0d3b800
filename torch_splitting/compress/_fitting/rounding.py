"""Least squares on a grid, by the ADMM of `admm.py` with rounding as its projection.

The variable's columns are scaled, so the nearest grid point is the one that is nearest under the weights
diag H. Each step first fits every scale to the integers that it gives, so the grid moves with the iterate.
"""

import dataclasses

import torch
from torch import Tensor

from torch_splitting.compress._fitting import admm
from torch_splitting.compress._fitting.regression import Problem
from torch_splitting.prox import Quantized, _grid

# Chosen on MiniLM's layers at 2, 3 and 4 bits. Four times as many steps lower a layer's error by 4%, and a
# closing sweep of coordinate descent by 1%.
FIRST_RHO, LAST_RHO = 0.2, 0.9
STAGES, STEPS_A_STAGE = 6, 6
RANGES = 8  # that the search for the first grid tries


def solve(problem: Problem, dense: Tensor, prox: Quantized, dtype: torch.dtype) -> Tensor:
    """Return a matrix on the grid that fits the problem well, and is zero wherever `dense` is.

    Args:
        problem: What to fit.
        dense: The matrix to start from, and to stay near where the samples say nothing.
        prox: The kind of grid.
        dtype: That in which the matrix will be stored.
    """
    prox = dataclasses.replace(prox, dim=2)
    if prox.contains(dense.to(dtype)):
        return dense
    hessian, target, column_scales = admm.scaled(problem, dense, admm.damping_for(problem))
    projection = _Projection(prox, dense, column_scales, dtype)
    schedule = admm.Schedule(FIRST_RHO, LAST_RHO, STAGES * admm.effort_for(dense), STEPS_A_STAGE)
    admm.iterate(hessian, target, dense * column_scales, schedule, projection)
    return projection.matrix


class _Projection:
    """Rounds a scaled point onto a grid that it keeps up to date.

    Attributes:
        matrix: The last result, without the scaling.
    """

    matrix: Tensor
    _grid: _grid.Grid

    def __init__(self, prox: Quantized, dense: Tensor, column_scales: Tensor, dtype: torch.dtype) -> None:
        self._prox, self._column_scales, self._dtype = prox, column_scales, dtype
        self._unscaling = (dense != 0) / column_scales  # which also holds the zeros
        diagonal = column_scales.square().expand_as(dense)
        self._importance = prox.grouped(diagonal / diagonal.amax())

    def __call__(self, x: Tensor, step: int) -> Tensor:
        groups = self._prox.grouped(x * self._unscaling)
        if step == 0:
            self._grid = _grid.search(groups, self._prox.levels, self._dtype, RANGES, self._importance)
        else:
            scales = self._grid.refitted(groups, self._importance).scales
            self._grid = self._grid._replace(scales=_grid.storable(scales, self._dtype))
        self.matrix = self._prox.ungrouped(self._grid.nearest(groups), x.shape)
        return self.matrix * self._column_scales
