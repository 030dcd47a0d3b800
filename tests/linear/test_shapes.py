"""The methods for the ℓ₂ penalty alone and for many rows, against closed forms and scikit-learn."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import ElasticNet, LogisticRegression

from tests.linear.reference import labels_for, objective
from torch_splitting.linear import SparseLinearRegression, SparseLogisticRegression
from torch_splitting.linear._solver import preconditioners
from torch_splitting.linear._solver import solve as _solve

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "error::RuntimeWarning"
)
LAYOUTS = [np.ascontiguousarray, np.asfortranarray, sparse.csr_array, sparse.csc_array]
every_shape = pytest.mark.parametrize(("rows", "columns"), [(400, 15), (80, 80), (30, 300)])


def samples(rows, columns):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1)) + 1) * (
        rng.random((rows, columns)) < 0.6
    )
    X[:, 3] = 50 + rng.normal(size=rows)
    return X * np.logspace(-1, 1, columns), rng


@pytest.fixture(params=["as it chooses", "no factor", "a factor at once"])
def alone(request, monkeypatch):
    """Conjugate gradients have to do the whole fit."""
    monkeypatch.setattr(_solve, "Newton", None)
    monkeypatch.setattr(_solve, "compiled_for", None)
    if request.param != "as it chooses":
        cost = np.inf if request.param == "no factor" else 1.0
        monkeypatch.setattr(preconditioners.Factor, "cost", lambda self: cost)


@every_shape
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_ridge_regression_solves_the_normal_equations(rows, columns, layout, fit_intercept, alone):
    X, rng = samples(rows, columns)
    y, weights = X[:, :5].sum(1) + rng.normal(size=rows), rng.dirichlet(np.ones(rows))
    factors = rng.uniform(0.5, 2, columns)
    model = SparseLinearRegression(0, 0.1, fit_intercept, penalty_factor=factors).fit(layout(X), y, weights)
    A, l2 = (np.c_[X, np.ones(rows)], np.r_[0.1 * factors, 0]) if fit_intercept else (X, 0.1 * factors)

    def value(w):
        return weights @ (A @ w - y) ** 2 / 2 + l2 @ w**2 / 2

    least = value(np.linalg.solve(A.T * weights @ A + np.diag(l2), A.T @ (weights * y)))
    found = value(np.r_[model.coef_, model.intercept_][: len(l2)])
    assert model.objective_ == pytest.approx(found, rel=1e-9)
    assert found / least - 1 <= model.gap_ + 1e-11 <= 1.1e-6


@every_shape
@pytest.mark.parametrize("layout", LAYOUTS[1:3])
@pytest.mark.parametrize("classes", [2, 4])
def test_ridge_classification_reaches_the_objective_of_newtons_method(rows, columns, layout, classes, alone):
    X, rng = samples(rows, columns)
    y = labels_for(X - X.mean(0), rng, classes)
    model = SparseLogisticRegression(0, 0.05).fit(layout(X), y)
    peer = LogisticRegression(C=1 / (0.05 * rows), solver="newton-cg", tol=1e-9).fit(X - X.mean(0), y)
    peer.l1, peer.l2 = 0, 0.05
    assert (
        -1e-8
        <= objective(model, X, y) / objective(peer, X - X.mean(0), y) - 1
        <= model.gap_ + 1e-11
        <= 1.1e-6
    )


@pytest.mark.extension
@pytest.mark.parametrize("layout", LAYOUTS[:3])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"positive": True}], ids=str)
def test_a_path_on_many_rows_never_reads_them_again(layout, options, monkeypatch):
    X, rng = samples(4000, 12)
    X[:, 5], X[:, 6] = 2 * X[:, 4], 7  # so that the Gram matrix is singular
    y, weights = X[:, :5] @ [9, -4, 1, 2, 1] + rng.normal(size=4000), rng.exponential(size=4000)
    monkeypatch.setattr(_solve, "condensing_pays", lambda *_: True)
    monkeypatch.setattr(_solve.Solver, "_compiled", property(lambda _: pytest.fail("it read the rows")))
    for model in SparseLinearRegression(l2=0.01, **options).path(layout(X), y, 30, sample_weight=weights)[
        ::7
    ]:
        total = model.l1 + 0.01
        peer = ElasticNet(
            total, l1_ratio=model.l1 / total, tol=1e-11, max_iter=10**6, precompute=True, **options
        )
        values = [
            np.average((fit.predict(X) - y) ** 2, weights=weights) / 2
            + model.l1 * np.abs(fit.coef_).sum()
            + 0.005 * fit.coef_ @ fit.coef_
            for fit in (model, peer.fit(X, y, weights))
        ]
        assert model.objective_ == pytest.approx(values[0], rel=1e-8)
        assert values[0] / values[1] - 1 <= model.gap_ + 1e-12 <= 1.1e-6


def test_a_fit_that_is_too_exact_for_the_gram_matrix_goes_back_to_the_rows():
    X, rng = samples(4000, 12)
    X[:, 1] = X[:, 0] + 1e-4 * rng.normal(size=4000)
    y = 1e4 * (X[:, 1] - X[:, 0]) + 1e-2 * rng.normal(size=4000)
    *_, model = SparseLinearRegression(l2=0).path(X, y, np.geomspace(1e-3, 1e-8, 20))
    value = np.mean((model.predict(X) - y) ** 2) / 2 + 1e-8 * np.abs(model.coef_).sum()
    assert value < 1e-3
    assert model.objective_ == pytest.approx(value, rel=1e-7)
