"""Options for each column, by name, and columns that are kept out."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.linear.test_options import FACTORS, GROUPS, LOSSES, data, estimator
from torch_splitting.linear import SparseLinearRegressionCV

NAMES = list("lkjihgfedcba")
X, Y, _ = data("squared")
FRAME = pd.DataFrame(X, columns=NAMES)


def coef(X=FRAME, **options):
    return estimator("squared", l1=0.3, **options).fit(X, Y).coef_


@pytest.mark.parametrize("names", [NAMES, list(range(11, -1, -1))])
@pytest.mark.parametrize("form", [lambda series: series.sort_index(), dict])
@pytest.mark.filterwarnings("ignore:the score still improves")
def test_a_series_or_a_mapping_is_aligned_with_the_frame(names, form):
    named = {"penalty_factor": form(pd.Series(FACTORS, names)), "groups": form(pd.Series(GROUPS, names))}
    frame = pd.DataFrame(X, columns=names)
    np.testing.assert_array_equal(coef(frame, **named), coef(frame, penalty_factor=FACTORS, groups=GROUPS))
    searched = SparseLinearRegressionCV([1, 0.3], **named).fit(frame, Y)
    expected = SparseLinearRegressionCV([1, 0.3], penalty_factor=FACTORS, groups=GROUPS).fit(frame, Y)
    np.testing.assert_array_equal(searched.scores_, expected.scores_)


def test_columns_that_are_not_named_keep_the_default():
    factors = np.r_[1, 0, np.ones(10)]
    np.testing.assert_array_equal(coef(penalty_factor={"k": 0}), coef(penalty_factor=factors))
    np.testing.assert_array_equal(coef(X, penalty_factor={1: 0}), coef(X, penalty_factor=factors))
    for groups in [["l", "j"]], {"first": ["l", "j"]}, {"l": "first", "j": "first"}:
        np.testing.assert_allclose(coef(groups=groups), coef(groups=[[0, 2]]), atol=1e-5)


def test_a_series_with_another_index_goes_by_position_and_says_so_unless_that_only_counts():
    expected = coef(penalty_factor=FACTORS)
    np.testing.assert_array_equal(coef(penalty_factor=pd.Series(FACTORS)), expected)
    with pytest.warns(UserWarning, match="taken in their order"):
        np.testing.assert_allclose(coef(X, penalty_factor=pd.Series(FACTORS, NAMES)), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty_factor": {"z": 0}}, "names 'z', and X has no such column"),
        ({"penalty_factor": pd.Series(FACTORS, ["z", *NAMES[1:]])}, "names 'z'"),
        ({"penalty_factor": pd.Series([1, 2], ["a", "a"])}, "twice"),
        ({"penalty_factor": {"k": -1}}, "at column 'k'"),
        ({"groups": [["l", "z"]]}, "got 'z'"),
    ],
)
def test_wrong_names_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        coef(**options)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("l1", [0.02, 0])
def test_an_infinite_factor_is_the_fit_without_that_column(loss, layout, l1):
    (X, y, _), kept = data(loss), GROUPS != 2
    options = {"l1": l1, "l2": 0.01, "tol": 1e-11, "standardize": True}
    model = estimator(loss, penalty_factor=np.where(kept, 2, np.inf), groups=GROUPS, **options).fit(
        layout(X), y
    )
    expected = estimator(loss, penalty_factor=np.full(9, 2), groups=GROUPS[kept], **options).fit(
        X[:, kept], y
    )
    assert not model.coef_[..., ~kept].any()
    np.testing.assert_allclose(model.coef_[..., kept], expected.coef_, atol=1e-4)


def test_a_search_with_every_column_kept_out_gives_the_mean():
    model = SparseLinearRegressionCV(3, penalty_factor=np.full(12, np.inf)).fit(X, Y)
    assert not model.coef_.any()
    assert model.intercept_ == pytest.approx(Y.mean())
