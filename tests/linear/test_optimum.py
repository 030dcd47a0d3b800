"""The solver against CVXPY and scikit-learn, and the gap against the true distance from the optimum."""

import functools
import tracemalloc
import warnings

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from tests.linear.reference import labels_for, objective, optimum, problem
from torch_splitting.linear import SparseLogisticRegression
from torch_splitting.linear._solver import hessian as _hessian

pytestmark = [
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning", "error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]


def awkward(name):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(40, 300) if name.startswith("wide") else (300, 20))
    if name == "empty rows and columns":
        X *= rng.random(X.shape) < 0.3
        X[::3] = X[:, ::4] = 0
    if name == "collinear":
        X[:, :4], X[:, 4], X[:, 5] = np.eye(4)[rng.integers(4, size=300)], X[:, 6], 7
    y = labels_for(X, rng, 4 if "classes" in name else 2, offset=6 if name == "rare positives" else 0)
    if "scales" in name:
        X = (X + 3) * np.logspace(-2, 3, X.shape[1])
    if name == "outlying row":
        X[0] *= 1e3
    real = {"breast cancer": load_breast_cancer, "wine": load_wine}
    return real[name](return_X_y=True) if name in real else (X, y)


@functools.cache
def awkward_optimum(name, l2):
    return optimum(*awkward(name), 1e-4, l2)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("l2", [1e-4, 0])
@pytest.mark.parametrize(
    "name",
    [
        *("scales", "wide", "wide scales", "empty rows and columns", "rare positives", "collinear"),
        *("outlying row", "classes", "classes and scales", "breast cancer", "wine"),
    ],
)
def test_defaults_reach_the_optimum_on_awkward_data(name, l2, layout, backend):
    X, y = awkward(name)
    model = SparseLogisticRegression(l2=l2).fit(layout(X), y)
    assert model.gap_ <= 1e-6
    assert model.objective_ == pytest.approx(objective(model, X, y), rel=1e-8)
    assert -1e-4 < model.objective_ / awkward_optimum(name, l2) - 1 <= 1e-6  # CVXPY can be the less accurate
    assert (model.n_passes_ > 0) == (backend == "passes")


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("l1", "l2"), [(1e-2, 1e-2), (1e-2, 0), (0, 1e-2), (1e-2, 1e-12), (0, 0)])
def test_gap_bounds_the_true_error_wherever_it_stops(l1, l2, fit_intercept, classes, backend):
    X, y = problem(classes=classes)
    X, weights = X + 0.5, np.random.default_rng(0).exponential(size=len(y)) * (1 + 3 * y)
    best = optimum(X, y, l1, l2, fit_intercept, weights)
    for stop in [{"max_iter": n} for n in (1, 2, 4, 9)] + [{"tol": tol} for tol in (1e-1, 1e-3, 1e-10)]:
        model = SparseLogisticRegression(l1, l2, fit_intercept, **stop)
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.fit(X, y, weights)
        assert objective(model, X, y, weights) / best - 1 <= model.gap_ + 1e-9
        assert bool(caught) == (model.gap_ > model.tol)
        assert model.n_iter_ <= model.max_iter
        assert "max_iter" in stop or not caught


@pytest.mark.extension
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("classes", [2, 3])
def test_stochastic_passes_alone_solve_an_ordinary_problem(classes, layout, passes):
    X, y = problem(2000, 30, classes, density=0.2)
    counts = np.where(np.arange(2000) % 50, 1, 30)
    model = SparseLogisticRegression(3e-3, 3e-3, tol=1e-9).fit(layout(X), y, counts)
    assert model.n_passes_ == model.n_iter_ < 60
    peer = LogisticRegression(C=1 / (6e-3 * counts.sum()), l1_ratio=0.5, solver="saga", tol=1e-11)
    peer.set_params(max_iter=5000, random_state=0).fit(X.repeat(counts, axis=0), y.repeat(counts))
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=2e-4)
    np.testing.assert_array_equal(model.coef_ != 0, peer.coef_ != 0)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=2e-4)


@pytest.mark.parametrize("classes", [2, 3])
def test_every_way_to_use_the_hessian_agrees(classes, monkeypatch, plain):
    X, y = problem(400, 60, classes, density=0.04)
    models = []
    for forming, dense in (np.inf, 0), (0, 0), (0, 1e30):
        monkeypatch.setattr(_hessian.Hessian, "cost_of_forming", lambda self, cost=forming: cost)
        monkeypatch.setattr(_hessian.Hessian, "_dense_cost", lambda self, size, cost=dense: cost)
        models.append(SparseLogisticRegression(1e-3, 1e-4, tol=1e-12).fit(sparse.csr_array(X), y))
    for model in models[1:]:
        np.testing.assert_allclose(model.coef_, models[0].coef_, atol=1e-4)
    assert models[1].n_iter_ == models[2].n_iter_ < 12


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_a_column_of_timestamps(layout, backend):
    X, y = problem()
    shifted = X.copy()
    X[:, 0] *= 1e5
    shifted[:, 0] = X[:, 0] + 1.7e9
    model = SparseLogisticRegression().fit(layout(shifted), y)
    assert objective(model, shifted, y) == pytest.approx(optimum(X, y, 1e-4, 1e-4), rel=1e-6)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_matrix_of_zeros_gives_the_base_rate(fit_intercept, layout, backend):
    X, y = layout(np.zeros((8, 3))), np.arange(8) < 2
    model = SparseLogisticRegression(fit_intercept=fit_intercept).fit(X, y)
    np.testing.assert_allclose(model.predict_proba(X)[:, 1], 0.25 if fit_intercept else 0.5)
    assert not model.coef_.any()


def test_separable_data_without_a_penalty_warns_and_separates(backend):
    X, _ = problem()
    y = X[:, 0] + X[:, 1] > 0.1
    with pytest.warns(ConvergenceWarning, match="separable"):
        assert SparseLogisticRegression(0, 0).fit(X, y).score(X, y) == 1


def test_heavy_tails_meet_the_optimality_conditions(backend):
    X, y = problem(300, 20, classes=3, density=1)
    X = np.exp(4 * X)  # ten orders of magnitude in each column, which CVXPY cannot solve
    model = SparseLogisticRegression(l1=1e-3, l2=0).fit(X, y)
    residual = (model.predict_proba(X) - np.eye(3)[y]) / len(y)
    gradient, used = residual.T @ X, model.coef_ != 0
    np.testing.assert_allclose(gradient[used], -1e-3 * np.sign(model.coef_[used]), rtol=1e-3)
    assert np.abs(gradient[~used]).max() <= 1e-3
    assert np.abs(residual.sum(axis=0)).max() < 1e-7


def test_one_separable_class_without_a_penalty_reaches_the_infimum(backend):
    X, y = problem()
    far = np.column_stack([np.vstack([X, X[:20]]), np.arange(220) >= 200])
    with pytest.warns(ConvergenceWarning, match="quasi-separation"):
        model = SparseLogisticRegression(0, 0).fit(far, np.append(y, [2] * 20))
    assert model.objective_ == pytest.approx(optimum(X, y, 0, 0) * 200 / 220, rel=1e-6)


def test_running_out_of_iterations_warns_with_the_gap(backend):
    with pytest.warns(ConvergenceWarning, match="after 2 iterations at a relative duality gap.*max_iter"):
        SparseLogisticRegression(max_iter=2).fit(*problem())


@pytest.mark.filterwarnings("ignore:.*rounding error")
def test_a_tolerance_of_zero_stops_at_rounding_error(backend):
    model = SparseLogisticRegression(l2=0, tol=0).fit(*awkward("scales"))
    assert model.gap_ < 1e-11
    assert model.n_iter_ < 100


def test_empty_columns_cost_little_more_than_their_coefficients(backend):
    X, y = problem(500, 100, density=0.1)
    X = sparse.csr_array(X)
    wide = sparse.csr_array((X.data, X.indices * 10_000, X.indptr), shape=(500, 1_000_000))
    tracemalloc.start()
    model = SparseLogisticRegression().fit(wide, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * model.coef_.nbytes
    np.testing.assert_array_equal(model.coef_[:, ::10_000], SparseLogisticRegression().fit(X, y).coef_)
