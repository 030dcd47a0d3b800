"""Matrices near the Hessian of a fit under the ℓ₂ penalty, whose systems are quick to solve.

Each treats the outputs apart. With D the curvatures of one output, its Hessian is XᵀDX + diag(l2). A cost is
in rough nanoseconds, and a wrong one costs time and never accuracy.
"""

import functools
import math
from abc import ABC, abstractmethod

import numpy as np
from numpy import ndarray
from scipy.linalg import lapack

from torch_splitting.linear._solver import grams
from torch_splitting.linear._solver.hessian import LARGEST_FORMED
from torch_splitting.linear._solver.losses import Squared
from torch_splitting.linear._solver.problem import Fit, Problem

FEW_STEPS = 10  # hardly a fit takes fewer without a factor, and a classifier takes half as many with one
TRIAL = 0.6  # the share of a factor's price that is spent on steps before it is made
_CAUTION = 1e-3  # confident samples keep a little curvature, or a step could run far past them
_ROWS_A_COLUMN = 100  # in a sample, whose eigenvalues are then within about a fifth of the true ones
_LIFT = 1e-13  # of a matrix's diagonal, since rounding can leave a singular one indefinite
# Steps that treat all columns alike stay in the span of the rows, which is small unless the data is tall. So
# a column gets a shorter step only beyond so many times the usual curvature, in square and in wide data.
_UNUSUAL, _UNUSUAL_IF_WIDE = 3, 1000


class Diagonal:
    """The diagonal of the Hessian at the start. The columns are centred, to free them of the intercept."""

    def __init__(self, problem: Problem) -> None:
        design, curvature = problem.design, getattr(problem.loss, "smoothness", 1)
        squares, self._means = problem.data.mean_squares, None
        if design.intercept and design.is_sparse:  # a dense matrix is centred already
            self._means = design.transposed_times(problem.loss.weights[:, None])
            self._means[-1] = 0
            squares = np.maximum(squares - self._means[:, 0] ** 2, 0)
        own = squares[design.penalised]
        if design.rows < 2 * len(own) and own.any():
            usual = np.exp(np.log(own[own > 0]).mean())
            unusual = _UNUSUAL_IF_WIDE if 2 * design.rows < len(own) else _UNUSUAL
            squares = np.concatenate([np.maximum(own / unusual, usual), squares[len(own) :]])
        self._inverse = 1 / (curvature * squares[:, None] + problem.for_each_column(problem.l2))

    def solve(self, gradient: ndarray) -> ndarray:
        """Return the inverse's product with a gradient."""
        if self._means is None:
            return gradient * self._inverse
        scaled = (gradient - self._means * gradient[-1]) * self._inverse
        scaled[-1] -= self._means[:, 0] @ scaled
        return scaled


class Factor(ABC):
    """A Cholesky factor for each output, at the point of the last `renew`."""

    def __init__(self, problem: Problem, size: int) -> None:
        self._problem, self._design, self._size = problem, problem.design, size
        self._l2 = problem.for_each_column(problem.l2)[:, 0]
        self._factors: list[ndarray] = []

    def cost(self) -> float:
        """Estimate that of `renew`."""
        outputs = self._problem.loss.outputs
        if outputs * self._size**2 > LARGEST_FORMED**2:
            return math.inf
        return self._cost_of_forming() + outputs * (
            self._size**3 / 60 + 8 * self._size**2 + 20 * self._design.rows + 5e4
        )

    def renew(self, point: Fit) -> bool:
        """Factorise the matrices at a point, and return whether that has worked."""
        curvatures = self._problem.loss.curvature(point.margins, _CAUTION)[0].T
        factors = []
        for each in curvatures:
            matrix = self._matrix(each)
            matrix[np.diag_indices_from(matrix)] *= 1 + _LIFT
            factor, failed = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
            if failed or not np.isfinite(factor.diagonal()).all():
                self._size = LARGEST_FORMED + 1  # so that it is not tried again
                return False
            factors.append(factor)
        self._factors, self._curvatures = factors, curvatures
        return True

    def _solved(self, columns: ndarray) -> ndarray:
        pairs = zip(self._factors, columns.T, strict=True)
        return np.column_stack([lapack.dpotrs(factor, column, lower=True)[0] for factor, column in pairs])

    @abstractmethod
    def _cost_of_forming(self) -> float: ...

    @abstractmethod
    def _matrix(self, curvatures: ndarray) -> ndarray: ...

    @abstractmethod
    def solve(self, gradient: ndarray) -> ndarray:
        """Return the inverse's product with a gradient."""


class OverColumns(Factor):
    """The Hessian itself. That of a classifier changes anyway, so a sample of many rows will do for it."""

    @functools.cached_property
    def _stride(self) -> int:
        design = self._design
        if design.is_sparse or isinstance(self._problem.loss, Squared):
            return 1
        return max(design.rows // (_ROWS_A_COLUMN * design.columns), 1)

    def _cost_of_forming(self) -> float:
        return self._problem.loss.outputs * grams.cost_of_columns(self._design) / self._stride

    def _matrix(self, curvatures: ndarray) -> ndarray:
        matrix = grams.of_columns(self._design, curvatures, stride=self._stride)
        diagonal = matrix.diagonal()
        if self._stride > 1:  # the sample may have missed the few rows that use a column
            expected = curvatures.sum() * self._problem.data.mean_squares
            diagonal = np.maximum(diagonal, expected / _UNUSUAL)
        matrix[np.diag_indices_from(matrix)] = diagonal + self._l2
        return matrix

    def solve(self, gradient: ndarray) -> ndarray:
        return self._solved(gradient)


class OverRows(Factor):
    """The Hessian of wide data, by Woodbury's identity.

    With L = diag(l2), S = √D and K = XL⁻¹Xᵀ, the inverse is L⁻¹ − L⁻¹XᵀS(I + SKS)⁻¹SXL⁻¹. An intercept has no
    penalty, so it gets a slight one here, as if it were a column far larger than the others.
    """

    def _cost_of_forming(self) -> float:
        is_formed = "_kernel" in vars(self)
        return 0 if is_formed else self._cost_of_the_kernel

    @functools.cached_property
    def _cost_of_the_kernel(self) -> float:
        return grams.cost_of_rows(self._design)

    @functools.cached_property
    def _inverse_l2(self) -> ndarray:
        own = 1 / self._l2[self._design.penalised]
        of_the_others = own @ self._problem.data.mean_squares[self._design.penalised]
        return np.append(own, 1e3 * (of_the_others + 1)) if self._design.intercept else own

    @functools.cached_property
    def _kernel(self) -> ndarray:
        return grams.of_rows(self._design, self._inverse_l2)

    def _matrix(self, curvatures: ndarray) -> ndarray:
        roots = np.sqrt(curvatures)
        matrix = self._kernel * roots
        matrix *= roots[:, None]
        matrix[np.diag_indices_from(matrix)] += 1
        return matrix

    def solve(self, gradient: ndarray) -> ndarray:
        roots, inverse_l2 = np.sqrt(self._curvatures.T), self._inverse_l2[:, None]
        of_rows = roots * self._solved(roots * self._design.times(gradient * inverse_l2))
        return (gradient - self._design.transposed_times(of_rows)) * inverse_l2


Preconditioner = Diagonal | Factor


def cheapest_factor(problem: Problem) -> Factor:
    """Return the factor of the smaller matrix, not yet made."""
    design = problem.design
    return (
        OverColumns(problem, design.columns)
        if design.columns <= 1.2 * design.rows
        else OverRows(problem, design.rows)
    )
