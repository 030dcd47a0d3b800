"""Second derivatives of the objective over a working set of weights."""

from typing import Any

import numpy as np
from numpy import ndarray
from scipy import linalg, sparse

from torch_splitting.linear._solver.design import column_squares, row_blocks, with_values
from torch_splitting.linear._solver.problem import Fit, Problem

LARGEST_FORMED = 4000  # weights; the matrix then takes 128 MB


class Hessian:
    """H + diag(ridge) as products with the data, where H is the Hessian of the loss.

    Vectors list the weights of the working set, row by row. If there is an intercept, the columns are taken
    as centred on their curvature-weighted means, which decouples them from it.

    Args:
        problem: What is being solved.
        point: Where to differentiate.
        working: A mask, columns × outputs.
        damping: The ridge is l2 plus this fraction of the diagonal.
        caution: How much curvature to credit confident samples with, from 0 to 1.
    """

    def __init__(
        self, problem: Problem, point: Fit, working: ndarray, damping: float, caution: float
    ) -> None:
        design = problem.design
        self.columns = np.flatnonzero(working.any(axis=1))
        self._mask = working[self.columns]
        self._matrix = design.select(self.columns)
        self._transpose = self._matrix.T
        self._cross: ndarray | None
        self._own, self._cross = problem.loss.curvature(point.margins, caution)
        self.products = self.solves = 0

        self.centre = np.zeros(len(self.columns))
        squares = diagonal = column_squares(self._matrix, self._own)
        if design.intercept:
            sums, totals = self._transpose @ self._own, self._own.sum(axis=0)
            self.centre[:-1] = sums[:-1].sum(axis=1) / max(totals.sum(), 1e-300)
            centre = self.centre[:, None]
            diagonal = np.maximum(squares - 2 * centre * sums + centre**2 * totals, 0)
        ridge = problem.for_each_column(problem.l2)[self.columns] + damping * diagonal
        self._ridge = (ridge + 1e-14 * squares + 1e-300)[self._mask]  # centring may leave only rounding
        self.diagonal = diagonal[self._mask] + self._ridge
        self._formed: ndarray | None = None

    def __matmul__(self, vector: ndarray) -> ndarray:
        if self._formed is not None:
            return self._formed @ vector
        self.products += 1
        weights = np.zeros(self._mask.shape)
        weights[self._mask] = vector
        margins = self._matrix @ weights - self.centre @ weights
        response = self._own * margins
        if self._cross is not None:
            margins *= self._cross  # off its diagonal, a sample's Hessian is −cross·crossᵀ
            of_other_classes = (margins @ np.ones(margins.shape[1]))[:, None] - margins
            response -= self._cross * of_other_classes
        product = self._transpose @ response - np.outer(self.centre, np.ones(len(response)) @ response)
        return product[self._mask] + self._ridge * vector

    def cost_of_forming(self) -> float:
        """Estimate the time to form and factorise the matrix, as a number of products.

        The terms are nanoseconds, fitted to timings of NumPy and SciPy. A wrong one costs time, not accuracy.
        """
        size = len(self.diagonal)
        if size > LARGEST_FORMED:
            return np.inf
        rows, outputs = self._own.shape
        if sparse.issparse(self._matrix):
            for_each_value = 1 + outputs
            entries = np.diff(self._matrix.indptr) @ self._mask.sum(axis=1)
            forming = min(self._sparse_cost(entries) + 20 * entries * outputs, self._dense_cost(size))
        else:
            for_each_value = 1 + outputs / 5
            forming = self._dense_cost(size)
        calls = 1e5 * outputs**2
        factorising = size**3 / 10 + 50 * size**2
        product = for_each_value * self._matrix.size + 5 * rows * outputs + 3e4
        return (forming + calls + factorising) / product

    def _dense_cost(self, size: int) -> float:
        return len(self._own) * size * (size / 30 + 5)

    def _sparse_cost(self, entries: float) -> float:
        """Each pair of stored values in a row makes one multiplication."""
        return 5 * entries**2 / len(self._own)

    def form(self) -> None:
        """Form the matrix, so that `solve` can factorise it."""
        columns, outputs = np.nonzero(self._mask)
        members = [np.flatnonzero(outputs == k) for k in range(self._mask.shape[1])]
        formed = np.zeros((len(columns), len(columns)))
        entries = np.diff(self._matrix.indptr)[columns].sum() if sparse.issparse(self._matrix) else np.inf
        if self._sparse_cost(entries) < self._dense_cost(len(columns)):
            self._add_sparse(formed, columns, members)
        else:
            self._add_dense(formed, columns, outputs, members)
        formed[np.diag_indices_from(formed)] += self._ridge
        self._formed = formed

    def _add_dense(self, formed: ndarray, columns: ndarray, outputs: ndarray, members: list[ndarray]) -> None:
        is_sparse = sparse.issparse(self._matrix)
        matrix = self._matrix.tocsr() if is_sparse else self._matrix
        blocks = [np.zeros((len(own), len(own))) for own in members]
        for rows in row_blocks(matrix, at_least=1024):
            centred = (matrix[rows].toarray() if is_sparse else matrix[rows]) - self.centre
            for k, own in enumerate(members):
                part = centred if self._cross is None else centred.take(columns[own], axis=1)
                part *= np.sqrt(self._own[rows, k, None])
                blocks[k] += part.T @ part
            if self._cross is not None:
                part = centred.take(columns, axis=1) * self._cross[rows].take(outputs, axis=1)
                formed -= part.T @ part
        for own, block in zip(members, blocks, strict=True):
            formed[np.ix_(own, own)] = block

    def _add_sparse(self, formed: ndarray, columns: ndarray, members: list[ndarray]) -> None:
        parts = [(self._matrix[:, columns[own]], self.centre[columns[own]]) for own in members]
        for k, (right, right_centre) in enumerate(parts):
            by_row: Any = right.tocsr()
            for m, (left, left_centre) in enumerate(parts[: k + 1]):
                h = self._own[:, k]
                if self._cross is not None and m != k:
                    h = -self._cross[:, k] * self._cross[:, m]
                # (left − 1·left_centreᵀ)ᵀ·diag(h)·(right − 1·right_centreᵀ), without filling in the zeros
                block = (with_values(left, left.data * h[left.indices]).T @ by_row).toarray()
                block -= np.outer(left_centre, h @ right - h.sum() * right_centre)
                block -= np.outer(h @ left, right_centre)
                formed[np.ix_(members[m], members[k])] = block
                formed[np.ix_(members[k], members[m])] = block.T

    def solve(self, target: ndarray, free: ndarray, error: float, limit: int) -> ndarray:
        """Solve for the free entries of a vector whose other entries are 0.

        Args:
            target: The right-hand side, 0 outside `free`.
            free: A mask.
            error: Without the matrix, stop once Σ residual²/diagonal is below this.
            limit: Without the matrix, stop after this many products.
        """
        self.solves += 1
        if not target.any():
            return np.zeros_like(target)
        if self._formed is None:
            return self._conjugate_gradients(target, free, error, limit)
        chosen = np.flatnonzero(free)
        solution = np.zeros_like(target)
        for jitter in 0, 1e-12, 1e-9, 1e-6, 1e-3, 1:  # rounding can leave a singular matrix indefinite
            block = self._formed.take(chosen, axis=0).take(chosen, axis=1)
            block.flat[:: len(chosen) + 1] += jitter * self.diagonal[chosen]
            _, solved, failed = linalg.lapack.dposv(block.T, target[chosen], lower=True, overwrite_a=True)
            if not failed:
                solution[chosen] = solved
                return solution
        return target / self.diagonal

    def _conjugate_gradients(self, target: ndarray, free: ndarray, error: float, limit: int) -> ndarray:
        inverse = free / self.diagonal
        solution, residual = np.zeros_like(target), target.copy()
        direction = inverse * residual
        size = residual @ direction
        for _ in range(limit):
            product = self @ direction
            curvature = direction @ product
            if not curvature > 0:
                break
            solution += size / curvature * direction
            residual -= size / curvature * product
            previous, size = size, residual @ (inverse * residual)
            if size <= error:
                break
            direction = inverse * residual + size / previous * direction
        return solution
