"""The Gram matrices of a design, over its columns and over its rows, and what they cost.

Each is in Fortran order, and only its lower triangle need be filled. A cost is in rough nanoseconds.
"""

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.linalg import blas

from torch_splitting.linear._solver.design import BLOCK, Design, with_values


def of_columns(design: Design, weights: ndarray, targets: ndarray | None = None, stride: int = 1) -> ndarray:
    """Return matrixᵀ·diag(weights)·matrix, with any targets as a last column.

    With a stride, that of a dense matrix is estimated from some of its rows.
    """
    others = [np.ones(design.rows)] * design.intercept + ([] if targets is None else [targets])
    if design.is_sparse:
        return _of_sparse_columns(design, np.sqrt(weights), others)
    X, roots = design.raw[::stride], np.sqrt(stride * weights[::stride])
    size, is_even = design.penalised.stop + len(others), not np.ptp(roots)
    gram = np.zeros((size, size), order="F")
    rows_at_once = max(1024, BLOCK // (4 * size))
    for start in range(0, len(X), rows_at_once):
        rows = slice(start, start + rows_at_once)
        block = np.empty((len(roots[rows]), size), order="C" if design.raw.flags.c_contiguous else "F")
        np.subtract(X[rows], design.centre, out=block[:, design.penalised])
        for place, column in enumerate(others, design.penalised.stop):
            block[:, place] = column[::stride][rows]
        if not is_even:
            block *= roots[rows, None]
        gram = _plus_gram(gram, block, roots[0] ** 2 if is_even else 1.0)
    if design.scales is not None:
        scales = np.append(design.scales, np.ones(len(others)))
        gram /= np.outer(scales, scales)
    return gram


def _of_sparse_columns(design: Design, roots: ndarray, others: list[ndarray]) -> ndarray:
    X = design.at_hand[0].tocsr()
    X = with_values(X, X.data * roots.repeat(np.diff(X.indptr)))
    rest = np.reshape(others, (-1, design.rows)) * roots
    mixed = rest @ X
    return np.block([[(X.T @ X).toarray(), mixed.T], [mixed, rest @ rest.T]]).T


def of_rows(design: Design, weights: ndarray) -> ndarray:
    """Return matrix·diag(weights)·matrixᵀ."""
    (X, centre), own = design.at_hand, weights[design.penalised]
    gram = np.full((design.rows, design.rows), weights[-1] if design.intercept else 0.0, order="F")
    if design.is_sparse:
        gram += (X @ sparse.diags_array(own) @ X.T).toarray()
        return gram
    if np.ptp(own):
        centred = X if centre is None else X - centre
        return _plus_gram(gram, (centred * np.sqrt(own)).T, 1.0)
    if centre is not None:  # (x − c)·(y − c) = x·y − (x·c − c·c/2) − (y·c − c·c/2)
        shifts = own[0] * (X @ centre - centre @ centre / 2)
        gram -= shifts + shifts[:, None]
    return _plus_gram(gram, X.T, own[0])


def _plus_gram(gram: ndarray, block: ndarray, factor: float) -> ndarray:
    """Add factor·blockᵀ·block to a matrix, and return that."""
    if block.flags.f_contiguous:
        return blas.dsyrk(factor, block, 1.0, gram, trans=True, lower=True, overwrite_c=True)
    return blas.dsyrk(factor, block.T, 1.0, gram, lower=True, overwrite_c=True)


def cost_of_columns(design: Design) -> float:
    """Estimate that of `of_columns`."""
    return _cost(design, design.columns, pairs=design.stored**2 / design.rows)


def cost_of_rows(design: Design) -> float:
    """Estimate that of `of_rows`."""
    pairs = float(np.square(design.counts, dtype=float).sum()) if design.is_sparse else 0.0
    return _cost(design, design.rows, pairs)


def _cost(design: Design, size: int, pairs: float) -> float:
    """`pairs` counts the stored values of a sparse matrix that meet each other."""
    if design.is_sparse:
        return 5 * pairs + 15 * design.stored + 15 * size**2 + 3e5
    return design.stored * (1.5 + size / 45)
