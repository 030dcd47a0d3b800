"""Feature selection, and what the estimator says of data that it cannot fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.preprocessing import scale

from torch_splitting.linear import SparseLogisticRegression


@pytest.mark.parametrize(("l1", "l2"), [(1e-3, 0), (1e-2, 1e-2), (1.0, 0)])
def test_select_from_model_keeps_the_nonzero_weights(l1, l2):
    X, y = load_breast_cancer(return_X_y=True)
    selector = SelectFromModel(SparseLogisticRegression(l1, l2)).fit(scale(X), y)
    np.testing.assert_array_equal(selector.get_support(), selector.estimator_.coef_[0] != 0)


def noisy(classes, rows=600, signal=3):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 3))
    return X, (signal * X[:, :classes] + rng.gumbel(size=(rows, classes))).argmax(1), rng


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("size", [1e-4, 1, 1e5])
def test_quasi_separation_names_its_column(backend, layout, classes, size):
    X, y, rng = noisy(classes)
    dummy = (y == 1) & (rng.random(len(y)) < 0.05)
    with pytest.warns(ConvergenceWarning, match=r"by column 3, .*quasi-separation"):
        SparseLogisticRegression(0, 0).fit(layout(np.c_[X, size * dummy]), y)
    dummy[np.flatnonzero(y != 1)[:40]] = True
    with warnings.catch_warnings(action="error"):
        SparseLogisticRegression(0, 0).fit(layout(np.c_[X, size * dummy, X[:, 0]]), y)


def test_separation_by_two_columns_together_is_found_and_a_penalty_mends_it():
    X, y, rng = noisy(2)
    frame = pd.DataFrame(X, columns=list("abc")).assign(d=X[:, 2] + y * (rng.random(len(y)) < 0.1))
    with pytest.warns(ConvergenceWarning, match="by column 'c', 'd', so"):
        SparseLogisticRegression(0, 0).fit(frame, y)
    with warnings.catch_warnings(action="error"):
        SparseLogisticRegression(0, 1e-4).fit(frame, y)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["x", "y", "x", "y"], "does not hold real numbers"),
        (pd.Categorical(["x", "y", "x", "y"]), "does not hold real numbers"),
        (pd.date_range("2020-01-01", periods=4), "does not hold real numbers"),
        ([1.0, np.nan, 2.0, 3.0], "contains NaN"),
        (pd.array([1, None, 2, 3], dtype="Int64"), "contains NaN"),
        ([1.0, np.inf, 2.0, 3.0], "contains infinity"),
        ([1.0, 1e200, 2.0, 3.0], "is too large"),
    ],
    ids=lambda value: "",
)
def test_a_refused_column_is_named(values, message):
    frame = pd.DataFrame({"age": [1.0, 2, 3, 4], "bad": values})
    with pytest.raises((TypeError, ValueError), match=f"column 'bad' {message}"):
        SparseLogisticRegression().fit(frame, [0, 1, 0, 1])


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_a_refused_column_of_an_array_is_numbered_when_predicting_too(layout):
    X, y, _ = noisy(2)
    model = SparseLogisticRegression().fit(X, y)
    X[5, 2] = np.nan
    with pytest.raises(ValueError, match="column 2 contains NaN"):
        model.predict(layout(X))
