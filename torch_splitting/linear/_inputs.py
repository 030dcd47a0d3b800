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

from torch_splitting._core.frames import refused_column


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


def _corrupt(reason: str) -> ValueError:
    return ValueError(f"X has a corrupt sparse index: {reason}")


def _check_indices(axis: str, indices: ndarray, count: int, size: int) -> None:
    if indices.dtype.kind not in "iu" or indices.shape != (count,):
        raise _corrupt(f"{count} values need as many integer indices, got {indices.size} of {indices.dtype}")
    for index in (indices.min(), indices.max()) if count else ():
        if not 0 <= index < size:
            raise _corrupt(f"{axis} index {index} is outside 0 to {size - 1}")


def _check_compressed(X: Any) -> None:
    major, minor = X.shape[::-1] if X.format == "csc" else X.shape
    if X.format == "bsr":
        major, minor = major // X.blocksize[0], minor // X.blocksize[1]
    starts = X.indptr
    if starts.dtype.kind not in "iu" or starts.shape != (major + 1,):
        raise _corrupt(f"indptr must hold {major + 1} integers, got {starts.size} of {starts.dtype}")
    if starts[0] != 0 or starts[-1] > len(X.data) or (starts[1:] < starts[:-1]).any():
        raise _corrupt(f"indptr must rise from 0 to at most the number of stored values, {len(X.data)}")
    if len(X.indices) != len(X.data):
        raise _corrupt(f"there are {len(X.indices)} indices for {len(X.data)} values")
    _check_indices("row" if X.format == "csc" else "column", X.indices[: starts[-1]], starts[-1], minor)


def as_matrix(X: Any) -> Any:
    """Return sparse input as a sound CSR or CSC array without duplicates, and a dense tensor as an array.

    SciPy trusts indices, and writes out of bounds when it converts or multiplies a matrix with a bad one. So
    they are checked first. The input is left as it was.
    """
    X = from_torch(X)
    if not sparse.issparse(X):
        return X
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, got a sparse array of shape {X.shape}")
    if X.format == "coo":
        for axis, indices, size in zip(("row", "column"), X.coords, X.shape, strict=True):
            _check_indices(axis, indices, len(X.data), size)
        X = sparse.coo_array((X.data, X.coords), shape=X.shape)
    elif X.format == "bsr":
        _check_compressed(X)
    _check_compressed(X := X if X.format == "csc" else X.tocsr())
    kind = sparse.csc_array if X.format == "csc" else sparse.csr_array
    X = kind((X.data, X.indices, X.indptr), shape=X.shape)  # without cached flags, which go stale
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def is_ready(X: Any, y: Any) -> bool:
    """Whether X and y are finite arrays that fit each other, with X in float64, and so need no conversion."""
    values = X.data if sparse.issparse(X) else X
    if not (type(values) is type(y) is ndarray and values.dtype == np.float64 and y.dtype.kind in "biuf"):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        return (
            X.ndim == 2
            and min(X.shape) > 0
            and y.shape == X.shape[:1]
            and bool(np.isfinite(values.sum() + y.sum()))
        )


@contextmanager
def naming_columns(X: Any) -> Iterator[None]:
    """If X is refused inside, add the column to blame to the message."""
    try:
        yield
    except (TypeError, ValueError) as error:
        column = refused_column(
            X, lambda values: "is too large" if (np.abs(values, dtype=float) > 1e100).any() else None
        )
        if column is None:
            raise
        raise (ValueError if isinstance(error, ValueError) else TypeError)(
            f"In X, {column}. {error}"
        ) from error


def as_sample_weights(sample_weight: Any, rows: int) -> ndarray:
    """Return one finite weight of 0 or more for each row."""
    if sample_weight is None:
        return np.ones(rows)
    if np.isscalar(weights := from_torch(sample_weight)):
        weights = np.full(rows, weights)
    weights = check_array(weights, dtype=np.float64, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have shape ({rows},), one for each row, got {weights.shape}")
    if weights.min() < 0:
        raise ValueError(f"sample_weight must not be negative, got {weights.min()}")
    if not weights.any():
        raise ValueError("sample_weight must not be all zero")
    return weights
