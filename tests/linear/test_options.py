"""Penalty factors, standardisation, groups and signs, for every loss, against CVXPY."""

import _thread
import functools
import itertools
import pickle
import threading
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, LinearRegression
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from tests.linear.reference import general_optimum, labels_for
from torch_splitting import _native
from torch_splitting.linear import SparseLinearRegression, SparseLogisticRegression
from torch_splitting.linear._solver import solve as _solve

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning",
    "error::RuntimeWarning",
    "ignore:Solution may be inaccurate",
)
LOSSES = ["squared", "binary", "multinomial"]
GROUPS = np.array([0, 0, 1, 2, 2, 2, 3, 3, 0, 4, 4, 4])
FACTORS = np.array([1, 0, 2, 0.5, 1])[GROUPS]
OPTIONS = {
    "none": {},
    "factors": {"penalty_factor": FACTORS},
    "standardize": {"standardize": True},
    "groups": {"groups": GROUPS},
    "positive": {"positive": True},
    "factors and signs": {"penalty_factor": FACTORS[::-1], "positive": True, "fit_intercept": False},
    "all": {"penalty_factor": FACTORS, "standardize": True, "groups": GROUPS, "positive": True},
    "groups, no intercept": {
        "penalty_factor": FACTORS,
        "standardize": True,
        "groups": GROUPS,
        "fit_intercept": False,
    },
}


def data(loss, rows=200, columns=12):
    """Correlated columns on different scales, half empty, with one all empty and one constant."""
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1)) + 1) * (
        rng.random((rows, columns)) < 0.5
    )
    y = X[:, :6] @ rng.normal(size=6) + rng.normal(size=rows) + 5
    y = y if loss == "squared" else labels_for(X, rng, 2 + (loss == "multinomial"))
    X[:, 7], X[:, 11] = 0, 2
    return X * np.logspace(-1, 1, columns), y, rng.exponential(size=rows)


def estimator(loss, *strengths, **options):
    return (SparseLinearRegression if loss == "squared" else SparseLogisticRegression)(*strengths, **options)


@functools.cache
def reference(loss, options, l2):
    return general_optimum(estimator(loss, 0.02, l2, **OPTIONS[options]), *data(loss))


@pytest.mark.parametrize("l2", [0, 0.01])
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("loss", LOSSES)
def test_every_option_reaches_the_optimum_and_the_gap_is_true_wherever_it_stops(loss, options, l2, backend):
    (X, y, weights), (best, objective) = data(loss), reference(loss, options, l2)
    for layout in (np.asarray, sparse.csr_array, sparse.csc_array):
        model = estimator(loss, 0.02, l2, **OPTIONS[options]).fit(layout(X), y, weights)
        assert model.gap_ <= 1e-6
        assert model.objective_ == pytest.approx(objective(model), rel=1e-10)
        assert -1e-7 < model.objective_ / best - 1 <= 1e-6
        assert not model.positive or model.coef_.min() >= 0
    for max_iter in (1, 2, 3):
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.set_params(max_iter=max_iter).fit(X, y, weights)
        assert objective(model) / best - 1 <= model.gap_ + 1e-8
        assert bool(caught) == (model.gap_ > model.tol)


@pytest.mark.parametrize("options", ["none", "factors", "groups", "all"])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_path_starts_where_the_first_penalised_weight_enters_and_each_point_has_its_gap(
    loss, options, backend
):
    X, y, weights = data(loss)
    models = (template := estimator(loss, l2=0, **OPTIONS[options])).path(X, y, 12, sample_weight=weights)
    penalised = np.broadcast_to(OPTIONS[options].get("penalty_factor", 1), 12) > 0
    assert not models[0].coef_[..., penalised].any()
    assert clone(template).set_params(l1=0.99 * models[0].l1).fit(X, y, weights).coef_[..., penalised].any()
    assert max(model.gap_ for model in models) <= 1e-6
    for model in models[1::5]:
        best, objective = general_optimum(model, X, y, weights)
        assert -1e-7 < objective(model) / best - 1 <= model.gap_ + 1e-8


@pytest.mark.extension
@pytest.mark.parametrize("loss", LOSSES)
def test_the_compiled_solver_needs_no_help_on_wide_sparse_data(loss, monkeypatch):
    """Text-like data needs the screening, the sweeps through the data and their extrapolation."""
    rng, rows, columns = np.random.default_rng(0), 600, 3000
    places = np.arange(rows * 30) // 30, (columns ** rng.random(rows * 30)).astype(int) - 1
    X = sparse.csr_array((rng.random(rows * 30), places), (rows, columns))
    y = (
        X[:, :99] @ rng.normal(size=99) + rng.normal(size=rows)
        if loss == "squared"
        else labels_for(X[:, :30], rng, 2 + (loss != "binary"))
    )
    monkeypatch.setattr(_solve, "Newton", None)
    for options in (
        {},
        {"groups": np.arange(columns) // 3},
        {"positive": True, "penalty_factor": np.arange(columns) > 2},
    ):
        for model in estimator(loss, l2=0, **options).path(X, y, 6, span=0.003):
            problem = _solve.Problem(model._solver(X, y, np.ones(rows), X).data, model.l1, 0)
            start = problem.design.to_weights(
                np.atleast_2d(model.coef_), model.intercept_ - problem.loss.offset + np.zeros(1)
            )
            point = problem.at(start)  # the gap again, by NumPy
            assert point.objective == pytest.approx(model.objective_, rel=1e-10)
            slack = problem.penalty.gradient_norms(point.gradient) - model.l1 * problem.penalty.l1_factors
            assert slack.max() < 1e-2 * model.l1
            assert model.gap_ <= 1e-6


@pytest.mark.extension
def test_passes_go_first_only_where_nearly_all_of_a_large_matrix_is_in_use():
    rng = np.random.default_rng(0)
    y = labels_for(X := rng.normal(size=(6000, 400)), rng, informative=400)
    strengths = (1e-5, 1e-3), (2e-2, 1e-3), (1e-5, 0)
    assert [SparseLogisticRegression(*each).fit(X, y).n_passes_ > 0 for each in strengths] == [
        True,
        False,
        False,
    ]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "model",
    [
        SparseLinearRegression(),
        SparseLinearRegression(standardize=True),
        SparseLogisticRegression(standardize=True),
    ],
    ids=str,
)
def test_scikit_learn_accepts_them(model, backend):
    check_estimator(model)
    check_dataframe_column_names_consistency(type(model).__name__, model)


def test_regression_agrees_with_scikit_learn_and_exports(backend):
    X, y, weights = data("squared")
    for ours, theirs in (
        ((0.03, 0.07), ElasticNet(0.1, l1_ratio=0.3, tol=1e-12)),
        ((0, 0), LinearRegression()),
    ):
        model = SparseLinearRegression(*ours, tol=1e-12).fit(X, torch.tensor(y), weights)
        np.testing.assert_allclose(model.predict(X), theirs.fit(X, y, weights).predict(X), atol=1e-5)
    np.testing.assert_allclose(
        model.to_linear(dtype=torch.float64)(torch.tensor(X))[:, 0].detach(), model.predict(X)
    )
    assert (
        model.set_params(warm_start=True, l1=0.1, standardize=True, tol=1e-6).fit(X, y).fit(X, y).n_iter_ == 0
    )


@pytest.mark.parametrize("l1", [0, 1e-12, 1e-3])
@pytest.mark.parametrize("target", ["exact", "constant", "far off", "tiny"])
def test_awkward_targets(target, l1, backend):
    X, y, _ = data("squared")
    y = {"exact": X[:, 0] - X[:, 3], "constant": 0 * y + 0.1, "far off": y + 1e9, "tiny": y * 1e-30}[target]
    model = SparseLinearRegression(l1 * y.std(), 0).fit(X, y)
    assert np.square(model.predict(X) - y).mean() <= (
        1e-3 if target == "exact" else 0.5
    ) * y.var() + 1e-30 * (target == "constant")


def test_standardising_keeps_sparse_data_sparse():
    X = sparse.random_array((2000, 20_000), density=1e-3, format="csr", rng=np.random.default_rng(0))
    tracemalloc.start()
    SparseLinearRegression(0.01, standardize=True).fit(X, X[:, :500].sum(axis=1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * X.data.nbytes


def test_groups_may_be_any_labels_or_lists_and_enter_whole():
    X, y, _ = data("multinomial")
    forms = (
        GROUPS,
        [f"g{label}" for label in GROUPS],
        pd.Series(GROUPS),
        [[0, 1, 8], [3, 4, 5], [6, 7], range(9, 12)],
    )
    first, *others = (
        SparseLogisticRegression(0.06, groups=groups, standardize=True).fit(X, y) for groups in forms
    )
    for other in others:
        np.testing.assert_allclose(other.coef_, first.coef_, atol=1e-4)
    used = [set((first.coef_[:, (label == GROUPS) & (X.std(0) > 1e-9)] != 0).flat) for label in range(5)]
    assert sorted(map(tuple, used))[:: len(used) - 1] == [(False,), (True,)]
    assert all(len(each) == 1 for each in used)


def test_an_unpenalised_column_that_separates_is_named(backend):
    X, y, _ = data("binary")
    X[:, 2] = y * (np.arange(len(y)) % 9 == 0)
    with pytest.warns(ConvergenceWarning, match="by column 2, .* penalty_factor above 0"):
        SparseLogisticRegression(0.01, penalty_factor=FACTORS).fit(X, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty_factor": [1, 2]}, r"penalty_factor must have shape \(12,\)"),
        ({"penalty_factor": FACTORS - 0.5}, "must not be negative, got -0.5 at column 2"),
        ({"penalty_factor": FACTORS + np.nan}, "penalty_factor contains NaN"),
        ({"penalty_factor": np.arange(12), "groups": GROUPS}, "same within a group, and differs at column 1"),
        ({"groups": [0, 1]}, "a label for each of the 12 columns"),
        ({"groups": 3}, "groups must hold a label"),
        ({"groups": [[0, 1], [1]]}, "column 1 is listed twice"),
        ({"groups": [[0, 12]]}, "columns from 0 to 11, got 12"),
        ({"positive": 1}, "positive must be True or False"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SparseLinearRegression(**options).fit(*data("squared"))


def test_an_estimator_pickled_without_the_options_predicts_and_refits():
    X, y, _ = data("binary")
    model = SparseLogisticRegression().fit(X, y)
    for name in ("penalty_factor", "standardize", "groups", "positive"):
        delattr(model, name)
    old = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(clone(old).fit(X, y).predict_proba(X), old.predict_proba(X))


@pytest.mark.extension
@pytest.mark.usefixtures("foreground")
def test_ctrl_c_stops_the_compiled_solver(monkeypatch):
    X, y, _ = data("multinomial", 3000, 1500)
    monkeypatch.setattr(_solve, "MOST_COMPILED_STEPS", 10**9)
    solver = SparseLogisticRegression()._solver(X, y, np.ones(len(y)), X)._compiled
    (timer := threading.Timer(0.05, _thread.interrupt_main)).start()
    with pytest.raises(KeyboardInterrupt):
        solver.solve(1e-7, 0, -1, 10**9)
    timer.join()


@pytest.mark.extension
def test_the_compiled_solver_trusts_no_index():
    def arguments():
        matrix = [torch.ones(3), torch.tensor([0, 1, 1]), torch.tensor([0, 2, 3])]
        blocks = [torch.arange(3), torch.arange(2), torch.ones(2), torch.ones(2)]
        return matrix, torch.tensor([0, 1]), torch.ones(2), torch.zeros(2, 1, dtype=torch.float64), blocks

    assert _native.LinearSolver.takes(2)
    start = functools.partial(_native.LinearSolver, squared=False, intercept=False, positive=False)
    assert start(*arguments()).solve(1, 0, 1e-6, 5) == pytest.approx((2 * np.log(2), 0, 0))
    for which, value in itertools.product(range(5), (-1, 2**31 - 1)):
        given = arguments()
        [*given[0][1:], given[1], *given[4][:2]][which][1] = value
        with pytest.raises(RuntimeError, match=r"corrupt|out of range"):
            start(*given)
    with pytest.raises(ValueError, match="do not fit together"):
        start(*arguments()[:2], torch.ones(3), *arguments()[3:])
