"""The data matrix as the solvers want it, and the way back to the user's columns."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import sparse

BLOCK = 1 << 18  # elements of a dense temporary that stays in cache


def row_blocks(matrix: ndarray, at_least: int = 1) -> Iterator[slice]:
    """Split the rows of a dense matrix into runs of about `BLOCK` elements."""
    rows = max(at_least, BLOCK // max(1, matrix.shape[1]))
    return (slice(start, start + rows) for start in range(0, matrix.shape[0], rows))


def with_values(matrix: Any, values: ndarray) -> Any:
    """Return a compressed sparse matrix with the pattern of `matrix`, which it shares, and other values."""
    return type(matrix)((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def column_squares(matrix: Any, weights: ndarray) -> ndarray:
    """Return (matrix²)ᵀ·weights, with the square taken element by element."""
    if sparse.issparse(matrix):
        return with_values(matrix, matrix.data**2).T @ weights
    nothing = np.zeros((matrix.shape[1], *weights.shape[1:]))
    return sum(((matrix[rows] ** 2).T @ weights[rows] for rows in row_blocks(matrix)), start=nothing)


def _near_means(sample: ndarray) -> ndarray:
    """Return the column means of some rows, in such a way that a constant column's is exact."""
    first = sample[0].astype(np.float64)
    return first + (sample - first).mean(axis=0)


class Design:
    """The matrix in float64, with the intercept as a last column of ones.

    A wide sparse matrix loses its empty columns. If there is an intercept to absorb the shift, every column
    that is stored in full is centred. Neither changes the problem.

    Args:
        X: A dense array, or a CSR array without duplicates. It is never written to.
        intercept: Whether to add the column of ones.
    """

    def __init__(self, X: Any, intercept: bool) -> None:
        self.intercept = intercept
        self.is_sparse = sparse.issparse(X)
        self.rows, self.features = X.shape
        self._kept: ndarray | slice = slice(None)
        self._centre = np.zeros(0)
        self._sample = slice(None, None, max(1, self.rows // 1000))
        self.matrix: Any = self._from_sparse(X) if self.is_sparse else self._from_dense(X)
        self.columns = self.matrix.shape[1]
        self.penalised = slice(self.columns - intercept)

    def _from_sparse(self, X: Any) -> Any:
        columns, indices = self.features, X.indices
        if columns > X.nnz / 16:  # with fewer, the empty ones cost less than finding them
            used = np.zeros(columns, dtype=bool)
            used[indices] = True
            self._kept = np.flatnonzero(used)
            position = np.empty(columns, dtype=indices.dtype)
            columns = len(self._kept)
            position[self._kept] = np.arange(columns)
            indices = position.take(indices)
        parts = (np.require(X.data, np.float64, ["C", "A"]), indices, X.indptr)
        X = sparse.csr_array(parts, shape=(self.rows, columns))
        if self.intercept:
            self._centre = np.zeros(columns)
            full = np.flatnonzero(np.bincount(indices) == self.rows)
            if len(full):
                self._centre[full] = _near_means(X[self._sample][:, full].toarray())
                X = with_values(X, X.data - self._centre[indices])
            starts = np.arange(self.rows + 1, dtype=X.indptr.dtype)
            ones = sparse.csr_array((np.ones(self.rows), 0 * starts[1:], starts), shape=(self.rows, 1))
            X = sparse.hstack([X, ones], format="csr")
        return X

    def _from_dense(self, X: ndarray) -> ndarray:
        if not self.intercept:
            return np.require(X, np.float64, ["C", "A"])
        self._centre = _near_means(X[self._sample])
        matrix = np.empty((self.rows, self.features + 1))
        np.subtract(X, self._centre, out=matrix[:, :-1])
        matrix[:, -1] = 1
        return matrix

    @functools.cached_property
    def _by_column(self) -> Any:
        return self.matrix.tocsc()

    @functools.cached_property
    def _squared(self) -> Any:
        return with_values(self.matrix, self.matrix.data**2)

    def column_squares(self, weights: ndarray) -> ndarray:
        """Return the weighted sum of squares of each column."""
        return self._squared.T @ weights if self.is_sparse else column_squares(self.matrix, weights)

    def row_squares(self, weights: ndarray) -> ndarray:
        """Return the weighted sum of squares of each row."""
        if self.is_sparse:
            return self._squared @ weights
        return np.concatenate([self.matrix[rows] ** 2 @ weights for rows in row_blocks(self.matrix)])

    def select(self, columns: ndarray) -> Any:
        """Return the columns with these ascending indices."""
        if self.is_sparse:
            return self._by_column[:, columns]
        return self.matrix if len(columns) == self.columns else self.matrix.take(columns, axis=1)

    def to_weights(self, coef: ndarray, intercept: ndarray) -> ndarray:
        """Return the weights, columns × outputs, of a model given in the user's terms."""
        weights = coef[:, self._kept].T
        if not self.intercept:
            return weights.copy()
        return np.vstack([weights, intercept + self._centre @ weights])

    def from_weights(self, weights: ndarray) -> tuple[ndarray, ndarray]:
        """Return `coef_` and `intercept_`."""
        outputs = weights.shape[1]
        coef = np.zeros((outputs, self.features))
        coef[:, self._kept] = weights[self.penalised].T
        if not self.intercept:
            return coef, np.zeros(outputs)
        intercept = weights[-1] - self._centre @ weights[:-1]
        return coef, intercept - (intercept.mean() if outputs > 1 else 0)
