"""The interface: inputs, weights, warm starts, paths, export and refusals."""

import _thread
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from tests.linear.reference import problem
from torch_splitting.linear import SparseLogisticRegression
from torch_splitting.linear._solver import saga

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CS. tensor support|invariant checks)")
X, Y = problem()


def fit(X=X, y=Y, sample_weight=None, **parameters):
    return SparseLogisticRegression(**{"l1": 1e-2, "tol": 1e-12} | parameters).fit(X, y, sample_weight)


def assert_same(model, other, atol=1e-5):
    np.testing.assert_allclose(model.coef_, other.coef_, rtol=0, atol=atol)
    np.testing.assert_allclose(model.intercept_, other.intercept_, rtol=0, atol=atol)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learn_accepts_it(backend):
    check_estimator(SparseLogisticRegression())
    check_dataframe_column_names_consistency("SparseLogisticRegression", SparseLogisticRegression())


def with_long_indices(X):
    X = sparse.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def with_duplicates(X):
    X = sparse.csr_array(X)
    return sparse.csr_array((np.repeat(X.data / 2, 2), np.repeat(X.indices, 2), 2 * X.indptr), shape=X.shape)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


FORMS = {
    "list": np.ndarray.tolist,
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "float32": np.float32,
    "frame": pd.DataFrame,
    "nullable frame": lambda X: pd.DataFrame(X).astype("Float64"),
    "sparse frame": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    **{name: getattr(sparse, name) for name in ("csr_matrix", "csc_array", "coo_array", "lil_array")},
    **{name: getattr(sparse, name) for name in ("bsr_array", "dok_array")},
    "64-bit indices": with_long_indices,
    "duplicates": with_duplicates,
    "tensor": lambda X: torch.tensor(X, requires_grad=True),
    "bfloat16": lambda X: torch.tensor(X).bfloat16(),
    "coo tensor": lambda X: torch.tensor(X).half().to_sparse(),
    "csr tensor": lambda X: torch.tensor(X).to_sparse_csr(),
    "csc tensor": lambda X: torch.tensor(X).to_sparse_csc(),
}


@pytest.mark.filterwarnings("error::UserWarning:torch_splitting")
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_the_same_model(form, fit_intercept):
    exact = np.round(X * 8) / 8  # the same in every dtype
    given, expected = FORMS[form](exact), fit(exact, fit_intercept=fit_intercept)
    model = fit(given, torch.tensor(Y), torch.ones(len(Y)), fit_intercept=fit_intercept)
    assert_same(model, expected)
    assert model.score(given, torch.tensor(Y)) == expected.score(exact, Y)


def test_input_is_left_as_it_was():
    given, weights = with_duplicates(X), np.full(len(Y), 2.0)
    fit(given, Y, weights, class_weight="balanced")
    np.testing.assert_array_equal(given.data, with_duplicates(X).data)
    assert (weights == 2).all()


@pytest.mark.parametrize("names", [["no", "yes"], [False, True], [1, 2], [-1.0, 1.0]])
def test_any_labels(names):
    model = fit(y=pd.Series(np.array(names)[Y]))
    assert_same(model, fit())
    assert model.predict(X).tolist() == [names[label] for label in fit().predict(X)]


def test_weights_are_repetitions():
    counts = np.arange(len(Y)) % 4
    assert_same(fit(sample_weight=counts), fit(X.repeat(counts, axis=0), Y.repeat(counts)))
    assert_same(fit(sample_weight=counts, class_weight={1: 3}), fit(sample_weight=counts * (1 + 2 * Y)))
    assert_same(fit(class_weight="balanced"), fit(sample_weight=1 / np.bincount(Y)[Y]))


def test_a_class_without_weight_is_left_out():
    X, y = problem(classes=3)
    model = fit(X, y, y != 1, class_weight="balanced")
    assert model.classes_.tolist() == [0, 2]
    assert_same(model, fit(X[y != 1], y[y != 1], class_weight="balanced"))


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("classes", [2, 3])
def test_warm_start(classes, layout, backend):
    X, y = problem(1000, classes=classes)
    X = layout(X + (X != 0))
    model = fit(X, y, warm_start=True, tol=1e-10)
    assert model.set_params(tol=1e-6).fit(X, y).n_iter_ == 0
    cold = fit(X, y, l1=0.0099, tol=1e-6)
    assert model.set_params(l1=0.0099).fit(X, y).n_iter_ < cold.n_iter_
    assert model.objective_ == pytest.approx(cold.objective_, rel=1e-6)
    assert model.fit(X[:, :5], y).coef_.shape[1] == 5


@pytest.mark.parametrize("classes", [2, 3])
def test_path_starts_where_the_first_weight_enters_and_matches_single_fits(classes, backend):
    X, y = problem(classes=classes)
    template = SparseLogisticRegression(tol=1e-12)
    models = template.path(X, y, 5, span=0.01)
    assert not hasattr(template, "classes_")
    assert not models[0].coef_.any()
    assert fit(X, y, l1=0.99 * models[0].l1).coef_.any()
    assert models[-1].l1 == pytest.approx(0.01 * models[0].l1)
    for model in models:
        assert_same(model, fit(X, y, l1=model.l1))
    assert [model.l1 for model in template.path(X, y, [0.01, 0.1])] == [0.01, 0.1]


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("classes", [2, 3])
def test_export_computes_the_decision_function(classes, fit_intercept):
    X, y = problem(classes=classes)
    model, random_state = fit(X, y, fit_intercept=fit_intercept), torch.get_rng_state()
    layer = model.to_linear(dtype=torch.float64)
    np.testing.assert_allclose(layer(torch.tensor(X)).squeeze(1).detach(), model.decision_function(X))
    assert (layer.bias is not None) == fit_intercept
    assert model.to_linear().weight.dtype is torch.float32
    assert torch.equal(torch.get_rng_state(), random_state)
    with pytest.raises(NotFittedError):
        SparseLogisticRegression().to_linear()


def test_fits_repeat_exactly_and_leave_the_global_generator_alone():
    before = np.random.get_state()
    assert_same(fit(tol=1e-3), fit(tol=1e-3), atol=0)
    fit(random_state=None)
    np.testing.assert_equal(np.random.get_state(), before)


def damaged(layout, part, position, value):
    matrix = layout(X)
    getattr(matrix, part)[position] = value
    return matrix


def damaged_tensor():
    return torch.sparse_coo_tensor([[0], [99]], [1.0], X.shape, check_invariants=False)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (damaged(np.array, "flat", 3, np.nan), "NaN"),
        (damaged(np.array, "flat", 3, np.inf), "infinity"),
        (damaged(sparse.csr_array, "data", 3, np.nan), "NaN"),
        (damaged(sparse.lil_array, "rows", 3, [99] * np.count_nonzero(X[3])), "column index 99"),
        (damaged(sparse.csr_array, "indices", 3, 15), "corrupt sparse index: column index 15"),
        (damaged(sparse.csr_array, "indices", 3, -1), "corrupt sparse index: column index -1"),
        (damaged(sparse.csc_array, "indices", 3, 10**9), "corrupt sparse index: row index 1000000000"),
        (damaged(sparse.coo_array, "row", 3, 10**9), "corrupt sparse index: row index 1000000000"),
        (damaged(sparse.bsr_array, "indices", 3, 10**6), "corrupt sparse index"),
        (damaged(sparse.csr_array, "indptr", 3, 10**9), "corrupt sparse index: indptr"),
        (damaged(sparse.csc_array, "indptr", -1, 10**9), "corrupt sparse index: indptr"),
        (damaged_tensor(), "corrupt sparse index: column index 99"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_bad_matrices_are_refused_by_name(given, message):
    for call in (lambda: fit(given), lambda: fit().predict(given)):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.ones(len(Y), int)}, "only one class, 1"),
        ({"sample_weight": Y}, "only one class, 1"),
        ({"y": X[:, 0]}, "continuous"),
        ({"y": np.where(Y, 1, np.nan)}, "y contains NaN"),
        ({"X": X * 1e200}, "too large"),
        ({"sample_weight": Y - 0.5}, "sample_weight must not be negative"),
        ({"sample_weight": Y * np.nan}, "sample_weight contains NaN"),
        ({"class_weight": {0: -1}}, r"class_weight\[0\] must be 0 or more"),
        ({"class_weight": "even"}, "class_weight must be"),
        ({"l1": -1}, "l1 must be 0 or more, got -1"),
        ({"l2": np.inf}, "l2 must be finite"),
        ({"tol": "small"}, "tol must be a real number"),
        ({"max_iter": 0}, "max_iter must be 1 or more"),
        ({"fit_intercept": "no"}, "fit_intercept must be True or False"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**arguments)


def test_a_refused_fit_keeps_the_old_model():
    model = fit()
    with pytest.raises(ValueError, match="one class"):
        model.fit(X[:, :3], np.zeros(len(Y)))
    assert model.score(X, Y) == fit().score(X, Y)


@pytest.mark.extension
@pytest.mark.usefixtures("foreground")
def test_ctrl_c_stops_the_passes_and_keeps_the_old_model(monkeypatch, passes):
    model = fit(max_iter=10**6)
    monkeypatch.setattr("torch_splitting.linear._solver.solve.FIRST_PASSES", 10**6)
    monkeypatch.setattr("torch_splitting.linear._solver.solve.MOST_PASSES", 10**6)
    timer = threading.Timer(0.05, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[:, :5], Y)
    timer.join()
    assert model.n_features_in_ == model.coef_.shape[1] == X.shape[1]


@pytest.mark.extension
def test_splitting_a_pass_into_calls_changes_nothing(monkeypatch, passes):
    whole = fit()
    monkeypatch.setattr(saga, "UPDATES_PER_CALL", 500)
    assert_same(fit(), whole, atol=0)


def test_without_scikit_learn_the_message_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import torch_splitting.linear"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "torch_splitting[linear]" in result.stderr
