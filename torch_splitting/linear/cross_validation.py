"""Linear models that choose their l1 by cross-validation along a path."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from numpy import ndarray
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter

from torch_splitting._core import checks
from torch_splitting._core import progress as bars
from torch_splitting.linear import _routing
from torch_splitting.linear._base import LinearModel, Samples, SingleFit, Strengths
from torch_splitting.linear._folds import Folds, Scorer
from torch_splitting.linear._inputs import from_torch
from torch_splitting.linear._solver.solve import Solver
from torch_splitting.linear.logistic import Classifier, SparseLogisticRegression
from torch_splitting.linear.regression import Regressor, SparseLinearRegression

_DEFAULT_GRID = 100, 1e-3  # the defaults of l1s and span
_WIDER_SPANS = 1e-6, 1e-9  # which take its place if need be, as for columns that differ much in scale
# A score still improves if halving l1 has gained this share of it. The rest of the way to 0 then gains about
# as much again, or less.
_MATERIAL_GAIN = 0.005


class CrossValidated(LinearModel):
    """Fits a path on each fold and on all the data, and takes the model whose l1 scores best."""

    _single: ClassVar[type[SingleFit]]
    l1s: int | Iterable[float]
    span: float
    cv: Any
    scoring: Any
    rule: str
    n_jobs: int | None
    progress: bool
    l1s_: ndarray
    mean_scores_: ndarray
    scores_: ndarray

    # A splitter asks for the groups, so the estimator need not.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **params: Any) -> Self:
        """Choose l1 and fit the model. After an error or Ctrl-C, it is as it was before.

        Args:
            X: Samples × features: an array, a SciPy sparse matrix, a data frame, or a dense or sparse tensor.
            y: One label or target for each sample.
            sample_weight: One weight of 0 or more for each sample. The scores are weighted too.
            groups: A label for each sample, for a splitter such as `GroupKFold`. These are not the groups of
                columns that the constructor takes.
            **params: Under scikit-learn's metadata routing, what the splitter or the scorer has asked for.
        """
        fitted = copy.copy(self)
        samples = Samples(*fitted._samples(X, y, sample_weight), given=X)
        checks.choice("rule", self.rule, ("best", "1se"))
        grid = Strengths(self.l1s, self.span)
        if not grid.shares:
            raise ValueError("l1s must hold at least one value")
        whole = self._single_model()
        whole._for_any_rows(samples.y)
        template = copy.copy(whole)
        solver = whole._solver(*samples, grid.shares)
        l1s = sorted(grid.values(solver), reverse=True)

        splitter, scorer = check_cv(self.cv, samples.y, classifier=is_classifier(self)), self._scorer()
        weights = None if sample_weight is None else samples.weights
        metadata = _routing.routed(self, splitter, scorer, weights, from_torch(groups), params)
        splits = list(splitter.split(samples.X, samples.y, **metadata.split))
        if not splits:
            raise ValueError(f"cv must give at least one split, got {self.cv!r}")
        folds = Folds(template, samples, splits)

        with self._counting(len(l1s) * (len(folds.usable) + 1)) as (count_a_fit, expect_more):

            def search(l1s: list[float]) -> None:
                fitted.l1s_ = np.array(l1s)
                fitted._summarise(folds.scores(l1s, scorer, metadata.score, self.n_jobs, count_a_fit))

            search(l1s)
            is_default = grid.is_relative and (self.l1s, self.span) == _DEFAULT_GRID
            for span in _WIDER_SPANS if is_default else ():
                if fitted._still_improves():
                    expect_more(len(l1s) * len(folds.usable))
                    search((l1s[0] * np.geomspace(1, span, len(l1s))).tolist())
            if fitted._still_improves():
                warnings.warn(
                    f"the score still improves at the smallest l1, {fitted.l1s_[-1]:.3g}, so a smaller one "
                    "may do better. Lower span or l1s. Unscaled columns may need standardize=True",
                    stacklevel=2,
                )
            fitted._take_from_path(whole, solver, fitted._chosen(), count_a_fit)
        self.__dict__ = fitted.__dict__
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Return how `fit` passes metadata on to the splitter and the scorer."""
        is_splitter = hasattr(self.cv, "split")  # looking at an iterator of splits would use it up
        return _routing.router_of(self, self.cv if is_splitter else None, self._scorer())

    def _scorer(self) -> Scorer | None:
        return None if self.scoring is None else check_scoring(self._single(), self.scoring)

    def _single_model(self) -> SingleFit:
        """Return an estimator for one l1, with all the parameters that it shares with this one."""
        model = self._single()
        shared = model.get_params().keys() & self.get_params().keys()
        return clone(model.set_params(**{key: getattr(self, key) for key in shared}))

    @contextlib.contextmanager
    def _counting(self, fits: int) -> Iterator[tuple[Callable[[], object], Callable[[int], object]]]:
        """Lend a function that counts a fit, and one that adds to those to come."""
        if not self.progress:
            yield lambda: None, lambda more: None
            return
        with bars.bar("cross-validation", fits, unit="fit") as bar:
            yield bar.update, lambda more: setattr(bar, "total", bar.total + more)

    def _take_from_path(
        self, whole: SingleFit, solver: Solver, chosen: int, count_a_fit: Callable[[], object]
    ) -> None:
        """Fit the path on all the data, and take over the attributes of the chosen model."""
        if hasattr(self, "feature_names_in_"):  # for its warnings
            whole.feature_names_in_ = self.feature_names_in_
        places, values = [], []
        for place, model in enumerate(whole._along(solver, self.l1s_.tolist())):
            places.append(np.flatnonzero(model.coef_ != 0))
            values.append(model.coef_.ravel()[places[-1]])
            if place == chosen:
                fitted = {key: value for key, value in vars(model).items() if key.endswith("_")}
                self.__dict__.update(fitted)
                self.l1_ = model.l1
            count_a_fit()
        starts = np.cumsum([0, *map(len, places)])
        parts = np.concatenate(values), np.concatenate(places), starts
        self.coef_path_ = sparse.csr_array(parts, shape=(len(places), self.coef_.size))

    def _summarise(self, scores: ndarray) -> None:
        """Note the scores of the folds that have any, with their means and their standard errors."""
        self.scores_ = scores[~np.isnan(scores).all(axis=1)]
        folds = len(self.scores_)
        if not folds or np.isnan(self.scores_).any(axis=0).all():
            raise ValueError(
                f"scoring={self.scoring!r} gave NaN in some fold at every l1: are the folds too small for it?"
            )
        if folds < len(scores):
            skipped = f"gave only NaN in {len(scores) - folds} of {len(scores)} folds, which are skipped"
            warnings.warn(f"scoring={self.scoring!r} {skipped}", stacklevel=4)
        self.mean_scores_ = self.scores_.mean(axis=0)
        self.standard_errors_ = self.scores_.std(axis=0, ddof=folds > 1) / np.sqrt(folds)

    def _still_improves(self) -> bool:
        """Whether the last l1 scores best, and the score still rises there."""
        l1s, means = self.l1s_, self.mean_scores_
        if l1s[-1] == 0 or l1s[0] == l1s[-1] or np.nanargmax(means) < len(l1s) - 1:
            return False
        earlier = max(int(np.count_nonzero(l1s >= 2 * l1s[-1])) - 1, 0)
        gain = (means[-1] - means[earlier]) / np.log2(l1s[earlier] / l1s[-1])
        return bool(gain > _MATERIAL_GAIN * abs(means[-1]))

    def _chosen(self) -> int:
        """Return the place that the rule picks."""
        best = int(np.nanargmax(self.mean_scores_))
        slack = self.standard_errors_[best] if self.rule == "1se" else 0
        is_good_enough = self.mean_scores_ >= self.mean_scores_[best] - slack
        return int(is_good_enough.argmax())  # the first has the largest l1


class SparseLogisticRegressionCV(Classifier, CrossValidated):
    """`SparseLogisticRegression` with its l1 chosen by cross-validation.

    Each fold fits the whole path, so a hundred values cost a few single fits. With `standardize`, each fold
    is scaled by its own training rows. The arguments that are not listed here are those of
    `SparseLogisticRegression`.

    Args:
        l1s: The values of l1. Or how many to space geometrically, downwards from the least that zeroes every
            penalised weight.
        l2: The strength of the squared ℓ₂ penalty, which is not searched.
        span: The ratio of the last value to the first, if `l1s` is a count. If the score still improves at
            the end of the default grid, the search is made again over 1e-6, and then over 1e-9.
        cv: A number of stratified folds, any scikit-learn splitter, or pairs of training and test rows.
        scoring: The name of a scikit-learn scorer, or a function (model, X, y). Higher is better. The default
            is minus the mean log loss, with the class weights.
        rule: "best" takes the best mean score. "1se" takes the largest l1 within one standard error of that,
            which gives a sparser model.
        n_jobs: How many folds to fit at once, in threads. -1 is one for each core.
        progress: Whether to show a progress bar.

    Attributes:
        l1_: The chosen value. `coef_`, `intercept_`, `gap_` and the like are those of its fit to all the
            data.
        l1s_: All the values, in descending order.
        scores_: Folds × values. A fold that cannot be scored is left out, and a warning says why.
        mean_scores_: Their mean at each value.
        standard_errors_: The standard error of each mean.
        coef_path_: A sparse array with `coef_.ravel()` at each value in a row.

    Examples:
        >>> from sklearn.datasets import load_breast_cancer
        >>> X, y = load_breast_cancer(return_X_y=True)
        >>> model = SparseLogisticRegressionCV(standardize=True, rule="1se").fit(X, y)
        >>> int((model.coef_ != 0).sum()) < 15, round(model.score(X, y), 2)
        (True, 0.98)
    """

    _single = SparseLogisticRegression

    def __init__(
        self,
        l1s: int | Iterable[float] = 100,
        l2: float = 1e-4,
        *,
        span: float = 1e-3,
        cv: Any = 5,
        scoring: Any = None,
        rule: str = "best",
        n_jobs: int | None = None,
        progress: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        class_weight: Mapping[Any, float] | str | None = None,
        penalty_factor: Any = None,
        standardize: bool = False,
        groups: Any = None,
        positive: bool = False,
    ) -> None:
        self.l1s = l1s
        self.l2 = l2
        self.span = span
        self.cv = cv
        self.scoring = scoring
        self.rule = rule
        self.n_jobs = n_jobs
        self.progress = progress
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
        self.penalty_factor = penalty_factor
        self.standardize = standardize
        self.groups = groups
        self.positive = positive


class SparseLinearRegressionCV(Regressor, CrossValidated):
    """`SparseLinearRegression` with its l1 chosen by cross-validation.

    The arguments and the attributes are those of `SparseLogisticRegressionCV`, without `class_weight`. The
    folds are not stratified, and the default score is minus the mean squared error.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> model = SparseLinearRegressionCV(l2=0, rule="1se").fit(*load_diabetes(return_X_y=True))
        >>> model.coef_.nonzero()[0].tolist()
        [1, 2, 3, 6, 8, 9]
    """

    _single = SparseLinearRegression

    def __init__(
        self,
        l1s: int | Iterable[float] = 100,
        l2: float = 1e-4,
        *,
        span: float = 1e-3,
        cv: Any = 5,
        scoring: Any = None,
        rule: str = "best",
        n_jobs: int | None = None,
        progress: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        penalty_factor: Any = None,
        standardize: bool = False,
        groups: Any = None,
        positive: bool = False,
    ) -> None:
        self.l1s = l1s
        self.l2 = l2
        self.span = span
        self.cv = cv
        self.scoring = scoring
        self.rule = rule
        self.n_jobs = n_jobs
        self.progress = progress
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.penalty_factor = penalty_factor
        self.standardize = standardize
        self.groups = groups
        self.positive = positive
