"""The six data sets of benchmarks.linear.linear_models, with labels 0 and 1."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import io
from sklearn.preprocessing import normalize

from examples import libsvm_data

NAMES = ("a9a", "w8a", "news20", "reuters", "german.numer", "leukemia")


def load(folder: Path, name: str) -> tuple[Any, np.ndarray]:
    """Return the samples as CSC or in Fortran order. Only news20 is changed: its rows get unit length."""
    if name == "leukemia":
        found = io.loadmat(folder / "leukemia.mat")
        return np.asfortranarray(found["X"], dtype=np.float64), 1.0 * (found["Y"].ravel() == found["Y"].max())
    ((X, y),) = libsvm_data.load(folder / ("news20.bz2" if name == "news20" else name))
    X, y = (normalize(X), y <= 10) if name == "news20" else (X, y > 0)
    if name == "german.numer":
        return X.toarray(order="F"), 1.0 * y
    X = X.tocsc()
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)  # the peers insist
    return X, 1.0 * y
