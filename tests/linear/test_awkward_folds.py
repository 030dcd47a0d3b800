"""Cross-validation with rare classes, empty folds, short grids and routed metadata."""

import warnings

import numpy as np
import pytest
import sklearn
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LassoCV
from sklearn.metrics import log_loss, make_scorer, mean_squared_error
from sklearn.model_selection import GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_splitting.linear import (
    SparseLinearRegressionCV,
    SparseLogisticRegression,
    SparseLogisticRegressionCV,
)

pytestmark = pytest.mark.filterwarnings("ignore:The least populated class", "ignore:the score still improves")

rng = np.random.default_rng(0)
X = rng.normal(size=(200, 12))
Y = 2 * X[:, 0] - X[:, 1] + X[:, 2] / 2 + rng.normal(size=200)
GROUPS, WEIGHTS = np.arange(200) // 10, rng.exponential(size=200)
L1S = [0.3, 0.1, 0.01]


def with_a_rare_class(count):
    return np.r_[np.full(count, 3), np.digitize(Y, [-1, 1])[count:]]


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 2, 3: 5}])
def test_a_class_of_one_sample_leaves_the_choice_of_the_sparser_rule(class_weight):
    usual = SparseLogisticRegressionCV(30, rule="1se").fit(X, with_a_rare_class(0))
    with pytest.warns(UserWarning, match="class 3 is too rare"):
        model = SparseLogisticRegressionCV(30, rule="1se", class_weight=class_weight).fit(
            X, with_a_rare_class(1)
        )
    assert model.coef_[[0, 2], 0].all()
    assert np.median(model.standard_errors_) < 0.1
    assert model.l1_ < 4 * usual.l1_


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("scoring", [None, "neg_log_loss"])
@pytest.mark.filterwarnings("ignore:class 3 is too rare")
def test_the_log_loss_is_that_of_the_rows_whose_class_the_fold_knows(count, scoring):
    y, splitter = with_a_rare_class(count), KFold(4, shuffle=True, random_state=1)
    model = SparseLogisticRegressionCV([0.05], cv=splitter, scoring=scoring, tol=1e-10).fit(X, y)
    for score, (train, test) in zip(model.scores_[:, 0], splitter.split(X), strict=True):
        single = SparseLogisticRegression(0.05, tol=1e-10).fit(X[train], y[train])
        test = test[np.isin(y[test], single.classes_)]
        assert -score == pytest.approx(
            log_loss(y[test], single.predict_proba(X[test]), labels=single.classes_)
        )


def test_a_class_weight_for_no_class_is_still_refused():
    with pytest.raises(ValueError, match="not in class_weight"):
        SparseLogisticRegressionCV(3, class_weight={7: 1}).fit(X, with_a_rare_class(0))


@pytest.mark.parametrize("scoring", [None, "r2"])
def test_a_fold_of_no_weight_is_skipped(scoring):
    with pytest.warns(UserWarning, match="fold 0: it has no held-out row that counts"):
        model = SparseLinearRegressionCV(L1S, scoring=scoring).fit(X, Y, np.arange(200) >= 40)
    expected = SparseLinearRegressionCV(L1S, cv=4, scoring=scoring).fit(X[40:], Y[40:])
    np.testing.assert_allclose(model.scores_, expected.scores_, atol=1e-4)
    with pytest.raises(ValueError, match=r"no fold can be scored(.|\n)*no training row of any weight"):
        SparseLinearRegressionCV(L1S).fit(X, Y, np.arange(200) < 40)


def test_folds_with_one_class_are_skipped():
    y = np.r_[Y[:50] > 0, np.zeros(150)]
    with pytest.warns(UserWarning, match="fold 0: it has only one class to train on"):
        assert len(SparseLogisticRegressionCV(L1S, cv=KFold(4)).fit(X, y).scores_) == 3
    y[50:100] = Y[50:100] > 0
    with pytest.warns(UserWarning, match="gave only NaN in 2 of 4 folds|Only one class"):
        model = SparseLogisticRegressionCV(L1S, cv=KFold(4), scoring="roc_auc").fit(X, y)
    assert len(model.scores_) == 2
    assert model.mean_scores_.max() > 0.6


def test_the_default_grid_widens_while_the_score_improves_and_any_other_warns():
    data = load_breast_cancer(return_X_y=True)
    with warnings.catch_warnings(action="error"):
        model = SparseLogisticRegressionCV().fit(*data)
        usual = SparseLinearRegressionCV().fit(X[:, :3], Y)  # whose score has levelled off at the end
    assert -model.mean_scores_.max() < 0.11
    assert model.scores_.shape == (5, 100) == (5, model.coef_path_.shape[0])
    assert usual.l1s_[-1] == pytest.approx(1e-3 * usual.l1s_[0])
    for options in {"l1s": 10}, {"span": 0.01}, {"l1s": [10, 1]}:
        with pytest.warns(UserWarning, match="the score still improves at the smallest l1"):
            SparseLogisticRegressionCV(**options).fit(*data)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def test_groups_reach_the_splitter_as_they_reach_that_of_lasso_cv(routing):
    models = (
        LassoCV(alphas=L1S, cv=GroupKFold(3), tol=1e-10),
        SparseLinearRegressionCV(L1S, 0, cv=GroupKFold(3)),
    )
    options = {"cv": GroupKFold(3), "params": {"groups": GROUPS}, "return_estimator": True}
    theirs, ours = (
        cross_validate(make_pipeline(StandardScaler(), model), X, Y, **options)["estimator"]
        for model in models
    )
    for their, our in zip(theirs, ours, strict=True):
        np.testing.assert_allclose(-our[-1].scores_.T, their[-1].mse_path_, rtol=1e-3)


def test_a_scorer_gets_what_it_asks_for(routing):
    def scores(scoring, **metadata):
        return SparseLinearRegressionCV(L1S, scoring=scoring).fit(X, Y, **metadata).scores_

    def scorer(**request):
        return make_scorer(mean_squared_error, greater_is_better=False).set_score_request(**request)

    plain = scores(None)
    np.testing.assert_allclose(scores(scorer(sample_weight="costs"), costs=np.ones(200)), plain)
    assert not np.allclose(scores(scorer(sample_weight="costs"), costs=WEIGHTS), plain, rtol=1e-3)
    weighted = scores(None, sample_weight=WEIGHTS)
    for scoring in "neg_mean_squared_error", scorer(sample_weight=True):
        np.testing.assert_allclose(scores(scoring, sample_weight=WEIGHTS), weighted)
    assert not np.allclose(scores(scorer(sample_weight=False), sample_weight=WEIGHTS), weighted, rtol=1e-3)
    with pytest.raises(TypeError, match="costs"):
        scores(None, costs=WEIGHTS)


def test_requests_of_the_estimator_itself_still_work(routing):
    model = SparseLinearRegressionCV(L1S, cv=GroupKFold(3)).set_fit_request(groups=True, sample_weight=True)
    fitted = make_pipeline(model).fit(X, Y, groups=GROUPS, sample_weight=WEIGHTS)[-1].scores_
    np.testing.assert_array_equal(fitted, sklearn.clone(model).fit(X, Y, WEIGHTS, groups=GROUPS).scores_)


def test_other_metadata_needs_routing():
    with pytest.raises(TypeError, match="enable_metadata_routing"):
        SparseLinearRegressionCV(L1S).fit(X, Y, costs=WEIGHTS)
