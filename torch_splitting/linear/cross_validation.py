"""Linear models that choose their l1 by cross-validation along a path."""

import contextlib
import copy
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy import ndarray
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed

from torch_splitting._core import checks
from torch_splitting._core import progress as bars
from torch_splitting.linear._base import LinearModel, SingleFit, strengths
from torch_splitting.linear._inputs import from_torch
from torch_splitting.linear._solver.solve import Solver
from torch_splitting.linear.logistic import Classifier, SparseLogisticRegression
from torch_splitting.linear.regression import Regressor, SparseLinearRegression


class _Samples(NamedTuple):
    X: Any
    y: ndarray
    weights: ndarray
    is_weighted: bool  # whether the user gave the weights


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
    scores_: ndarray

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Choose l1 and fit the model. After an error or Ctrl-C, it is as it was before.

        Args:
            X: Samples × features: an array, a SciPy sparse matrix, a data frame, or a dense or sparse tensor.
            y: One label or target for each sample.
            sample_weight: One weight of 0 or more for each sample. The scores are weighted too.
            groups: A label for each sample, for a splitter such as `GroupKFold`. These are not the groups of
                columns that the constructor takes.
        """
        fitted = copy.copy(self)
        samples = _Samples(*fitted._samples(X, y, sample_weight), is_weighted=sample_weight is not None)
        checks.choice("rule", self.rule, ("best", "1se"))
        scorer = None if self.scoring is None else check_scoring(self._single_model(), self.scoring)
        whole = self._single_model()
        solver = whole._solver(samples.X, samples.y, samples.weights, X)
        l1s = sorted(strengths(solver, self.l1s, self.span), reverse=True)
        if not l1s:
            raise ValueError("l1s must hold at least one value")
        splitter = check_cv(self.cv, samples.y, classifier=is_classifier(self))
        splits = list(splitter.split(samples.X, samples.y, from_torch(groups)))
        if not splits:
            raise ValueError(f"cv must give at least one split, got {self.cv!r}")

        with self._counting(len(l1s) * (len(splits) + 1)) as count_a_fit:
            fitted.l1s_ = np.array(l1s)
            fitted.scores_ = fitted._scores(samples, splits, scorer, count_a_fit)
            fitted._take_from_path(whole, solver, fitted._chosen(), count_a_fit)
        self.__dict__ = fitted.__dict__
        return self

    def _single_model(self) -> SingleFit:
        """Return an estimator for one l1, with all the parameters that it shares with this one."""
        model = self._single()
        shared = model.get_params().keys() & self.get_params().keys()
        return clone(model.set_params(**{key: getattr(self, key) for key in shared}))

    @contextlib.contextmanager
    def _counting(self, fits: int) -> Iterator[Callable[[], object]]:
        if not self.progress:
            yield lambda: None
            return
        with bars.bar("cross-validation", fits, unit="fit") as bar:
            yield bar.update

    def _scores(
        self,
        samples: _Samples,
        splits: list[tuple[ndarray, ndarray]],
        scorer: Callable[..., float] | None,
        count_a_fit: Callable[[], object],
    ) -> ndarray:
        """Return the held-out score of each fold at each l1."""
        X, y, weights, is_weighted = samples
        importance = self._weighted(y, weights)
        stop = threading.Event()

        def score(model: SingleFit, held_out: Any, test: ndarray) -> float:
            if scorer is None:
                return -np.average(model._losses(held_out, y[test]), weights=importance[test])
            if is_weighted:
                return scorer(model, held_out, y[test], sample_weight=weights[test])
            return scorer(model, held_out, y[test])

        def scores_of(train: ndarray, test: ndarray) -> list[float]:
            fold = self._single_model()
            fold.n_features_in_ = X.shape[1]
            solver = fold._solver(X[train], y[train], weights[train], None)
            held_out, scores = X[test], []
            for model in fold._along(solver, self.l1s_.tolist()):
                if stop.is_set():
                    break
                scores.append(score(model, held_out, test))
                count_a_fit()
            return scores

        try:
            tasks = (delayed(scores_of)(train, test) for train, test in splits)
            return np.array(Parallel(self.n_jobs, require="sharedmem")(tasks), dtype=float)
        finally:
            stop.set()  # Ctrl-C reaches only this thread

    def _take_from_path(
        self, whole: SingleFit, solver: Solver, chosen: int, count_a_fit: Callable[[], object]
    ) -> None:
        """Fit the path on all the data, and take over the attributes of the chosen model."""
        if hasattr(self, "feature_names_in_"):  # for its warnings
            whole.feature_names_in_ = self.feature_names_in_
        rows = []
        for place, model in enumerate(whole._along(solver, self.l1s_.tolist())):
            rows.append(sparse.csr_array(model.coef_.reshape(1, -1)))
            if place == chosen:
                fitted = {key: value for key, value in vars(model).items() if key.endswith("_")}
                self.__dict__.update(fitted)
                self.l1_ = model.l1
            count_a_fit()
        self.coef_path_ = sparse.vstack(rows, format="csr")

    def _chosen(self) -> int:
        """Note the mean scores and their standard errors, and return the place that the rule picks."""
        folds = len(self.scores_)
        self.mean_scores_ = self.scores_.mean(axis=0)
        self.standard_errors_ = self.scores_.std(axis=0, ddof=folds > 1) / np.sqrt(folds)
        if np.isnan(self.mean_scores_).all():
            raise ValueError(
                f"scoring={self.scoring!r} gave NaN in some fold at every l1: are the folds too small for it?"
            )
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
        span: The ratio of the last value to the first, if `l1s` is a count.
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
        scores_: Folds × values.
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
