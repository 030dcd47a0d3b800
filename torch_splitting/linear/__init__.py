"""Sparse linear models with the interface of scikit-learn."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ModuleNotFoundError(
        "torch_splitting.linear needs scikit-learn: pip install 'torch_splitting[linear]'", name="sklearn"
    )

from torch_splitting.linear.logistic import SparseLogisticRegression

__all__ = ["SparseLogisticRegression"]
