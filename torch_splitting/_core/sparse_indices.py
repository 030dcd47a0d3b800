"""Checks the indices of a SciPy sparse matrix.

SciPy trusts them, and writes out of bounds when it converts or multiplies a matrix with a bad one.
"""

from typing import Any


def fault_of(matrix: Any) -> str | None:
    """Say what is wrong with the indices of a COO, CSR, CSC or BSR matrix, if anything is."""
    if matrix.format == "coo":
        rows, columns = matrix.shape
        count = len(matrix.data)
        return _of_indices("row", matrix.row, count, rows) or _of_indices(
            "column", matrix.col, count, columns
        )

    major, minor = matrix.shape
    if matrix.format == "csc":
        major, minor = minor, major
    elif matrix.format == "bsr":
        major, minor = major // matrix.blocksize[0], minor // matrix.blocksize[1]
    starts, stored = matrix.indptr, len(matrix.data)
    if starts.dtype.kind not in "iu" or starts.shape != (major + 1,):
        return f"indptr must hold {major + 1} integers, got {starts.size} of {starts.dtype}"
    if starts[0] != 0 or starts[-1] > stored or (starts[1:] < starts[:-1]).any():
        return f"indptr must rise from 0 to at most the number of stored values, {stored}"
    if len(matrix.indices) != stored:
        return f"there are {len(matrix.indices)} indices for {stored} values"
    axis = "row" if matrix.format == "csc" else "column"
    return _of_indices(axis, matrix.indices[: starts[-1]], starts[-1], minor)


def check(name: str, matrix: Any) -> None:
    """Refuse a matrix with a fault in its indices."""
    fault = fault_of(matrix)
    if fault is not None:
        raise ValueError(f"{name} has a corrupt sparse index: {fault}")


def canonical(matrix: Any, kind: Any) -> Any:
    """Return a checked CSR or CSC matrix as a `kind`, with its indices in order and no duplicates.

    It shares the memory if it can, and leaves the matrix as it was.
    """
    matrix = kind((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape)  # cached flags go stale
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _of_indices(axis: str, indices: Any, count: int, size: int) -> str | None:
    if indices.dtype.kind not in "iu" or indices.shape != (count,):
        return f"{count} values need as many integer indices, got {indices.size} of {indices.dtype}"
    if count:
        for index in indices.min(), indices.max():
            if not 0 <= index < size:
                return f"{axis} index {index} is outside 0 to {size - 1}"
    return None
