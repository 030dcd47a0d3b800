"""Turns what users pass into NumPy and SciPy, and refuses what would crash compiled code."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from scipy import sparse
from sklearn.utils import check_array
from torch import Tensor

from torch_splitting._core import sparse_indices
from torch_splitting._core.frames import refused_column

_MOST_RUNS = 20  # of neighbouring rows, as in a fold that is not shuffled; copying those beats gathering


def from_torch(value: Any) -> Any:
    """Return a tensor as a NumPy or SciPy array on the CPU, and anything else as it is."""
    if not isinstance(value, Tensor):
        return value
    value = value.detach().cpu()
    if value.layout is torch.strided:
        return (value.float() if value.dtype is torch.bfloat16 else value).numpy(force=True)
    if value.dim() != 2 or value.dense_dim():
        raise ValueError(f"a sparse tensor must have two sparse dimensions, got shape {tuple(value.shape)}")
    # The parts are set after construction, so that `as_matrix` is the first to read them.
    if value.layout is torch.sparse_coo:
        matrix = sparse.coo_array(tuple(value.shape))
        matrix.coords, values = tuple(value._indices().numpy()), value._values()
        matrix.has_canonical_format = False
    elif value.layout is torch.sparse_csr:
        matrix, values = sparse.csr_array(tuple(value.shape)), value.values()
        matrix.indptr, matrix.indices = value.crow_indices().numpy(), value.col_indices().numpy()
    elif value.layout is torch.sparse_csc:
        matrix, values = sparse.csc_array(tuple(value.shape)), value.values()
        matrix.indptr, matrix.indices = value.ccol_indices().numpy(), value.row_indices().numpy()
    else:
        raise TypeError(f"a sparse tensor must be COO, CSR or CSC, got {value.layout}")
    matrix.data = from_torch(values.float() if values.dtype is torch.float16 else values)
    return matrix


def as_tensor(array: ndarray) -> Tensor:
    """Return a contiguous tensor for a kernel, on the array's own memory if that will do."""
    if not (array.flags.c_contiguous and array.flags.aligned):
        array = array.copy()
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings(action="ignore"):  # torch warns of read-only arrays; these are only read
        return torch.from_numpy(array)


def as_matrix(X: Any) -> Any:
    """Return sparse input as a sound CSR or CSC array without duplicates, and a dense tensor as an array."""
    X = from_torch(X)
    if not sparse.issparse(X):
        return X
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, got a sparse array of shape {X.shape}")
    if X.format in ("coo", "bsr"):
        sparse_indices.check("X", X)
    if X.format == "coo":
        X = sparse.coo_array((X.data, X.coords), shape=X.shape)  # cached flags go stale
    if X.format != "csc":
        X = X.tocsr()
    sparse_indices.check("X", X)
    return sparse_indices.canonical(X, sparse.csc_array if X.format == "csc" else sparse.csr_array)


def is_ready(X: Any, y: Any) -> bool:
    """Whether X and y are finite arrays that fit each other, with X in float64, and so need no conversion."""
    values = X.data if sparse.issparse(X) else X
    if not (type(values) is type(y) is ndarray and values.dtype == np.float64 and y.dtype.kind in "biuf"):
        return False
    if not (X.ndim == 2 and min(X.shape) > 0 and y.shape == X.shape[:1]):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite(values.sum() + y.sum()))


@contextmanager
def naming_columns(X: Any) -> Iterator[None]:
    """If X is refused inside, add the column to blame to the message."""
    try:
        yield
    except (TypeError, ValueError) as error:
        column = refused_column(X, _size_fault)
        if column is None:
            raise
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"In X, {column}. {error}") from error


def _size_fault(values: ndarray) -> str | None:
    return "is too large" if (np.abs(values, dtype=float) > 1e100).any() else None


def as_sample_weights(sample_weight: Any, rows: int) -> ndarray:
    """Return one finite weight of 0 or more for each row."""
    if sample_weight is None:
        return np.ones(rows)
    weights = from_torch(sample_weight)
    if np.isscalar(weights):
        weights = np.full(rows, weights)
    weights = check_array(weights, dtype=np.float64, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have shape ({rows},), one for each row, got {weights.shape}")
    if weights.min() < 0:
        raise ValueError(f"sample_weight must not be negative, got {weights.min()}")
    if not weights.any():
        raise ValueError("sample_weight must not be all zero")
    return weights


def rows_of(X: Any, rows: ndarray) -> Any:
    """Return some rows of a checked matrix, in the layout that it has."""
    if sparse.issparse(X) or not X.flags.f_contiguous:
        return X[rows]
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1)[:_MOST_RUNS] + 1)
    if len(runs) > _MOST_RUNS:
        return X.T.take(rows, axis=1).T
    parts = [X[run[0] : run[-1] + 1] for run in runs]
    return np.concatenate(parts, out=np.empty((len(rows), X.shape[1]), X.dtype, order="F"))
