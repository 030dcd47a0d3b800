"""Data frames and arrays, as far as the solvers and the estimators have to know them."""

from collections.abc import Callable
from typing import Any


def as_array(value: Any) -> Any:
    """Return an array of numbers. A frame of mixed or nullable columns gives float64."""
    array = value.__array__()
    if array.dtype != object:
        return array
    pandas = hasattr(value, "isna")
    return value.to_numpy(dtype=float, na_value=float("nan")) if pandas else array.astype(float)


def refused_column(table: Any, refuses: Callable[[Any], str | None] | None = None) -> str | None:
    """Name the first column that is not all finite numbers, or that `refuses` gives a reason for."""
    try:
        import numpy as np
    except ImportError:  # then it is no array
        return None
    if hasattr(table, "columns"):
        names = list(table.columns)
        columns = (table.iloc[:, j] if hasattr(table, "iloc") else table[n] for j, n in enumerate(names))
    elif hasattr(table, "tocsc"):
        by_column = table.tocsc()
        names, columns = range(table.shape[1]), iter(np.split(by_column.data, by_column.indptr[1:-1]))  # type: ignore[assignment]
    elif isinstance(table, np.ndarray) and table.ndim == 2:
        names, columns = range(table.shape[1]), iter(table.T)  # type: ignore[assignment]
    else:
        return None
    for name, column in zip(names, columns, strict=True):
        try:
            values = as_array(column)
            if values.dtype.kind not in "biuf":
                raise TypeError(f"its dtype is {column.dtype}")
        except (TypeError, ValueError) as error:
            return f"column {name!r} does not hold real numbers ({error})"
        if not np.isfinite(values).all():
            return f"column {name!r} contains {'NaN' if np.isnan(values).any() else 'infinity'}"
        if reason := refuses and refuses(values):
            return f"column {name!r} {reason}"
    return None
