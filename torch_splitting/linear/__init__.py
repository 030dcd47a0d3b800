"""Sparse linear models with the interface of scikit-learn."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ModuleNotFoundError(
        "torch_splitting.linear needs scikit-learn: pip install 'torch_splitting[linear]'", name="sklearn"
    )

from torch_splitting.linear.cross_validation import SparseLinearRegressionCV, SparseLogisticRegressionCV
from torch_splitting.linear.logistic import SparseLogisticRegression
from torch_splitting.linear.plots import plot_path, plot_validation_curve
from torch_splitting.linear.regression import SparseLinearRegression

__all__ = [
    "SparseLinearRegression",
    "SparseLinearRegressionCV",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
    "plot_path",
    "plot_validation_curve",
]
