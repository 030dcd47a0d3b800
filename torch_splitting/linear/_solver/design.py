"""The data matrix as the solvers want it, and the way back to the user's columns."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import sparse

BLOCK = 1 << 18  # elements of a dense temporary that stays in cache
_SHORT = 12  # stored values in a row or a column, below which the loop around them costs more than they do
_FAR = 30  # times a column's spread; a product can take a nearer centre off afterwards, and lose few digits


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
    means = sample.mean(axis=0, dtype=np.float64)
    return np.where(np.abs(means - sample[0]) <= 1e-12 * np.abs(means), sample[0], means)


class Design:
    """The matrix in float64, with the intercept as a last column of ones.

    A wide sparse matrix loses its empty columns. If there is an intercept to absorb the shift, every column
    that is stored in full is centred. Neither changes the problem. Each layout is made when it is first
    needed.

    Args:
        X: A dense array, or a CSR or CSC array without duplicates. It is never written to.
        intercept: Whether to add the column of ones.
        weights: If given, each column is divided by its standard deviation under these weights of the rows.
        allowed: If given, only the columns that it marks may have a weight.

    Attributes:
        kept: The columns of X that are not left out.
        raw: Those columns, neither centred nor scaled.
        stored: The number of their values.
        centre: What is taken from each.
        scales: What each is then divided by, or None.
    """

    def __init__(
        self, X: Any, intercept: bool, weights: ndarray | None = None, allowed: ndarray | None = None
    ) -> None:
        self.intercept = intercept
        self.is_sparse = sparse.issparse(X)
        self.rows, self.features = X.shape
        self.kept: ndarray | slice = slice(None)
        if allowed is not None and not allowed.all():
            self.kept = np.flatnonzero(allowed)
            X = X[:, self.kept]
        if self.is_sparse:
            X = self._without_empty_columns(X)
        self.raw, self.stored = X, X.size
        self.columns = X.shape[1] + intercept
        self.penalised = slice(X.shape[1])
        self.centre = self._centre_of(X) if intercept else np.zeros(X.shape[1])
        self.scales = None if weights is None else self._deviations(weights)

    def _without_empty_columns(self, X: Any) -> Any:
        if X.format == "csc":
            kept = np.flatnonzero(np.diff(X.indptr))
            if len(kept) < X.shape[1] / 2:
                self.kept = np.arange(self.features)[self.kept][kept]
                starts = X.indptr[np.append(kept, -1)]
                X = sparse.csc_array((X.data, X.indices, starts), (self.rows, len(kept)))
        elif X.shape[1] > X.nnz / 16:  # with fewer, the empty ones cost less than finding them
            used = np.zeros(X.shape[1], dtype=bool)
            used[X.indices] = True
            kept = np.flatnonzero(used)
            self.kept = np.arange(self.features)[self.kept][kept]
            position = np.empty(X.shape[1], dtype=X.indices.dtype)
            position[kept] = np.arange(len(kept))
            X = sparse.csr_array((X.data, position.take(X.indices), X.indptr), (self.rows, len(kept)))
        return X.astype(np.float64, copy=False)

    def _centre_of(self, X: Any) -> ndarray:
        sample = slice(None, None, max(1, self.rows // 1000))  # any centre near the mean will do
        if not self.is_sparse:
            return _near_means(X[sample])
        centre = np.zeros(X.shape[1])
        full = np.flatnonzero(self.counts == self.rows)
        if len(full):
            centre[full] = _near_means(X[:, full].toarray()[sample])
        return centre

    def _deviations(self, weights: ndarray) -> ndarray:
        """Return the standard deviations, with 1 for a constant column."""
        means = self.raw.T @ weights
        with np.errstate(over="ignore"):
            if self.is_sparse:
                X = self._columns_as_given
                counts = np.diff(X.indptr)
                stored = with_values(X, np.ones(len(X.data))).T @ weights
                absent = np.where(counts < self.rows, 1 - stored, 0)  # the weight of the rows that hold 0
                variances = column_squares(with_values(X, X.data - means.repeat(counts)), weights)
                variances += np.maximum(absent, 0) * means**2
            else:
                parts = (weights[rows] @ (self.raw[rows] - means) ** 2 for rows in row_blocks(self.raw))
                variances = sum(parts, start=np.zeros_like(means))
        deviations = np.sqrt(variances)
        return np.where((deviations > 1e-13 * np.abs(means)) & np.isfinite(deviations), deviations, 1)

    @functools.cached_property
    def counts(self) -> ndarray:
        """The stored values in each column of a sparse matrix."""
        X = self.raw
        return np.diff(X.indptr) if X.format == "csc" else np.bincount(X.indices, minlength=X.shape[1])

    @functools.cached_property
    def _columns_as_given(self) -> Any:
        return self.raw.tocsc()

    def _adjusted(self, X: Any) -> Any:
        """Centre and scale a compressed matrix."""
        if self.scales is None and not self.centre.any():
            return X
        columns = X.indices if X.format == "csr" else np.arange(X.shape[1]).repeat(np.diff(X.indptr))
        values = X.data - self.centre[columns]
        if self.scales is not None:
            values /= self.scales[columns]
        return with_values(X, values)

    def _filled(self, matrix: ndarray) -> ndarray:
        """Write the centred and scaled columns of a dense X into the first of an array's."""
        own = matrix[:, self.penalised]
        # A change of the order is quickest on blocks that stay in cache.
        blocks = row_blocks(own, 256) if self.raw.flags.c_contiguous else [slice(None)]
        for rows in blocks:
            np.subtract(self.raw[rows], self.centre, out=own[rows])
        if self.scales is not None:
            own /= self.scales
        return matrix

    @functools.cached_property
    def by_column(self) -> Any:
        """The matrix without the intercept's column, as a CSC array or in Fortran order."""
        if self.is_sparse:
            return self._adjusted(self._columns_as_given)
        if not self.intercept and self.scales is None:
            return np.require(self.raw, np.float64, ["F", "A"])
        return self._filled(np.empty(self.raw.shape, order="F"))

    @functools.cached_property
    def matrix(self) -> Any:
        """The whole matrix, as a CSR array or in C order."""
        if not self.is_sparse:
            if not self.intercept and self.scales is None:
                return np.require(self.raw, np.float64, ["C", "A"])
            matrix = self._filled(np.empty((self.rows, self.columns)))
            matrix[:, self.penalised.stop :] = 1
            return matrix
        X = self._adjusted(self.raw).tocsr()
        if not self.intercept:
            return X
        starts = np.arange(self.rows + 1, dtype=X.indptr.dtype)
        ones = sparse.csr_array((np.ones(self.rows), np.zeros_like(starts[1:]), starts), shape=(self.rows, 1))
        return sparse.hstack([X, ones], format="csr")

    @functools.cached_property
    def at_hand(self) -> tuple[Any, ndarray | None]:
        """A form of the matrix without the intercept's column, and any centre still to be taken from it."""
        X = self.raw
        if "by_column" in vars(self):
            return self.by_column, None
        if self.is_sparse:  # a product is slow over very many short rows or columns
            is_short = X.nnz < _SHORT * len(X.indptr) and len(X.indptr) > min(X.shape) + 1
            return self._adjusted(X.asformat("csr" if X.format == "csc" else "csc") if is_short else X), None
        if X.dtype != np.float64 or self.scales is not None or not X.flags.forc:
            return self.by_column, None
        spreads = np.abs(X[:: max(self.rows // 16, 1)] - self.centre).max(axis=0)
        is_far = (np.abs(self.centre) > _FAR * spreads) & (self.centre != 0)
        return (self.by_column, None) if is_far.any() else (X, self.centre)

    @functools.cached_property
    def _transpose(self) -> Any:
        return self.at_hand[0].T

    def times(self, weights: ndarray) -> ndarray:
        """Return matrix·weights, by a layout that exists."""
        if "matrix" in vars(self):
            return self.matrix @ weights
        (X, centre), own = self.at_hand, weights[self.penalised]
        product = X @ own if own.any() else np.zeros((self.rows, own.shape[1]))
        if not self.intercept:
            return product
        return product + (weights[-1] if centre is None else weights[-1] - centre @ own)

    def transposed_times(self, values: ndarray) -> ndarray:
        """Return matrixᵀ·values, by a layout that exists."""
        if "matrix" in vars(self):
            return self.matrix.T @ values
        product, centre = self._transpose @ values, self.at_hand[1]
        if not self.intercept:
            return product
        totals = values.sum(axis=0, keepdims=True)
        return np.concatenate([product if centre is None else product - centre[:, None] * totals, totals])

    def mean_squares(self, weights: ndarray) -> ndarray:
        """Return the weighted sum of squares of each column, with no new layout."""
        X, centre = self.at_hand
        own = column_squares(X, weights) if self.is_sparse else np.einsum("ij,ij,i->j", X, X, weights)
        if centre is not None and self.intercept:
            with np.errstate(invalid="ignore"):  # a column that overflows is refused by name, later
                own = np.maximum(own - centre * (2 * (weights @ X) - centre * weights.sum()), 0)
        return np.append(own, weights.sum()) if self.intercept else own

    def cost_of_product(self, outputs: int) -> float:
        """Estimate the nanoseconds of `times`."""
        return self.stored * (0.5 + 0.5 * outputs if self.is_sparse else 0.15 + 0.05 * outputs)

    @functools.cached_property
    def _with_ones_by_column(self) -> Any:
        return self.matrix.tocsc()

    def row_squares(self, weights: ndarray) -> ndarray:
        """Return the weighted sum of squares of each row."""
        if self.is_sparse:
            return with_values(self.matrix, self.matrix.data**2) @ weights
        return np.concatenate([self.matrix[rows] ** 2 @ weights for rows in row_blocks(self.matrix)])

    def select(self, columns: ndarray) -> Any:
        """Return the columns with these ascending indices."""
        if self.is_sparse:
            return self._with_ones_by_column[:, columns]
        return self.matrix if len(columns) == self.columns else self.matrix.take(columns, axis=1)

    def to_weights(self, coef: ndarray, intercept: ndarray) -> ndarray:
        """Return the weights, columns × outputs, of a model given in the user's terms."""
        own = coef[:, self.kept].T
        weights = own * (1 if self.scales is None else self.scales[:, None])
        return np.vstack([weights, intercept + self.centre @ own]) if self.intercept else weights

    def from_weights(self, weights: ndarray) -> tuple[ndarray, ndarray]:
        """Return `coef_` and `intercept_`."""
        outputs = weights.shape[1]
        coef = np.zeros((outputs, self.features))
        own = weights[self.penalised]
        if self.scales is not None:
            own = own / self.scales[:, None]
        coef[:, self.kept] = own.T
        if not self.intercept:
            return coef, np.zeros(outputs)
        intercept = weights[-1] - self.centre @ own
        if outputs > 1:  # any shift of all the classes would do
            intercept -= intercept.mean()
        return coef, intercept
