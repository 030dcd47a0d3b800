import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneOut, TimeSeriesSplit
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from tests.linear.test_options import FACTORS, GROUPS, LOSSES, data, estimator
from torch_splitting import linear

matplotlib.use("Agg")


def validated(loss, *arguments, **options):
    kind = linear.SparseLinearRegressionCV if loss == "squared" else linear.SparseLogisticRegressionCV
    return kind(*arguments, **options)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("loss", LOSSES[:2])
@pytest.mark.filterwarnings("ignore:the score still improves")
def test_scikit_learn_accepts_them(loss):
    check_estimator(model := validated(loss, 10, cv=3))
    check_dataframe_column_names_consistency(type(model).__name__, model)


@pytest.mark.parametrize(
    ("loss", "scoring", "name", "cv"),
    [
        ("squared", None, "neg_mean_squared_error", 4),
        ("squared", "neg_median_absolute_error", "neg_median_absolute_error", TimeSeriesSplit(3)),
        ("binary", None, "neg_log_loss", GroupKFold(3)),
        ("binary", "roc_auc", "roc_auc", KFold(3, shuffle=True, random_state=0)),
        ("multinomial", None, "neg_log_loss", 3),
    ],
)
@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_the_scores_and_the_choice_are_those_of_a_grid_search(loss, scoring, name, cv):
    (X, y, _), rows = data(loss), np.arange(200) % 7
    options = {"standardize": True, "penalty_factor": FACTORS, "groups": GROUPS, "tol": 1e-11}
    model = validated(loss, 8, cv=cv, scoring=scoring, n_jobs=2, **options).fit(
        sparse.csr_array(X), y, groups=rows
    )
    search = GridSearchCV(estimator(loss, **options), {"l1": model.l1s_}, cv=cv, scoring=name).fit(
        X, y, groups=rows
    )
    np.testing.assert_allclose(model.mean_scores_, search.cv_results_["mean_test_score"], atol=1e-5)
    assert model.l1_ == search.best_params_["l1"]
    np.testing.assert_allclose(model.coef_, search.best_estimator_.coef_, atol=1e-4)
    np.testing.assert_array_equal(model.coef_path_[[search.best_index_]].toarray()[0], model.coef_.ravel())
    assert model.predict(X) == pytest.approx(search.predict(X), abs=1e-3)
    assert model.gap_ <= 1e-11


def test_the_one_standard_error_rule_takes_the_strongest_penalty_within_it():
    X, y, _ = data("squared")
    best, model = (validated("squared", rule=rule).fit(X, y) for rule in ("best", "1se"))
    means = model.scores_.mean(0)
    bar = means.max() - model.scores_[:, means.argmax()].std(ddof=1) / 5**0.5
    assert model.l1_ == model.l1s_[means >= bar].max() > best.l1_


@pytest.mark.filterwarnings("ignore:class 2 is too rare", "ignore:some folds are skipped")
def test_a_class_that_a_fold_lacks_and_single_held_out_rows_are_scored():
    X, y, _ = data("binary", 30)
    y[0] = 2
    model = validated("binary", [0.1, 0.3], cv=LeaveOneOut(), class_weight="balanced").fit(X, y)
    assert (model.classes_.tolist(), model.l1s_.tolist()) == ([0, 1, 2], [0.3, 0.1])
    assert np.isfinite(model.scores_).all()


def test_a_failure_keeps_the_old_model_and_the_bar_counts_the_fits(capsys):
    X, y, _ = data("binary")
    model = validated("binary", 4, cv=2, progress=True).fit(X, y)
    assert "12/12" in capsys.readouterr().err
    expected = model.predict_proba(X)
    for options, message in (
        ({"rule": "min"}, "rule must be one of"),
        ({"l1s": []}, "at least one value"),
        ({"cv": []}, "at least one split"),
        ({"scoring": "acuracy"}, "acuracy"),
        ({"scoring": lambda *_: np.nan}, "gave NaN"),
    ):
        before = model.get_params()
        with pytest.raises(ValueError, match=message):
            model.set_params(**options).fit(X[:, :5], y)
        np.testing.assert_array_equal(model.set_params(**before).predict_proba(X), expected)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.filterwarnings("ignore:the score still improves")
def test_the_plots_show_the_path_and_the_scores_under_the_columns_names(loss):
    X, y, _ = data(loss)
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"))
    model = validated(loss, 15, rule="1se").fit(frame, y)
    for source in (model, estimator(loss).path(frame, y, 15)):
        lines = {line.get_label(): line for line in linear.plot_path(source, labelled=3).lines}
        named = [label for label in lines if not label.startswith(("_", "chosen"))]
        assert len(named) == 3
        for label in named:
            place = "abcdefghijkl".index(label[0]) + 12 * (int(label[-2]) if loss == "multinomial" else 0)
            np.testing.assert_allclose(lines[label].get_ydata(), model.coef_path_.toarray()[:, place])
    ax = linear.plot_validation_curve(model)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.c_[model.l1s_, -model.mean_scores_])
    assert ax.lines[-1].get_xdata()[0] == model.l1_
    ax.figure.canvas.draw()
    pyplot.close("all")
    with pytest.raises(NotFittedError):
        linear.plot_path(clone(model))
    with pytest.raises(ValueError, match="each of the 12 columns"):
        linear.plot_path(model, names=["a"])
