"""Linear models that choose their l1 by cross-validation along a path."""

import contextlib
import copy
import threading
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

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
from torch_splitting.linear.logistic import Classifier, SparseLogisticRegression
from torch_splitting.linear.regression import Regressor, SparseLinearRegression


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

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Choose l1 and fit the model. After an error or Ctrl-C, it is as it was before.

        Args:
            X: Samples × features: an array, a SciPy sparse matrix, a data frame, or a dense or sparse tensor.
            y: One label or target for each sample.
            sample_weight: One weight of 0 or more for each sample. The scores are weighted too.
            groups: A label for each sample, for a splitter such as `GroupKFold`. These are not the groups of
                columns that the constructor takes.
        """
        fitted, given = copy.copy(self), X
        X, y, weights = fitted._samples(X, y, sample_weight)
        checks.choice("rule", self.rule, ("best", "1se"))
        template = self._single()
        template.set_params(
            **{key: getattr(self, key) for key in template.get_params().keys() & self.get_params()}
        )
        scorer = None if self.scoring is None else check_scoring(template, self.scoring)
        whole = clone(template)
        solver = whole._solver(X, y, weights, given)
        if not (l1s := sorted(strengths(solver, self.l1s, self.span), reverse=True)):
            raise ValueError("l1s must hold at least one value")
        splits = list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, from_torch(groups)))
        if not splits:
            raise ValueError(f"cv must give at least one split, got {self.cv!r}")
        importance, stop = fitted._weighted(y, weights), threading.Event()
        counted = (
            bars.bar("cross-validation", len(l1s) * (len(splits) + 1), unit="fit") if self.progress else None
        )

        def scores_of(train: ndarray, test: ndarray) -> list[float]:
            fold, held_out, scores = clone(template), X[test], []
            fold.n_features_in_ = X.shape[1]
            for model in fold._along(fold._solver(X[train], y[train], weights[train], None), l1s):
                if stop.is_set():
                    break
                if scorer is None:
                    scores.append(-np.average(model._losses(held_out, y[test]), weights=importance[test]))
                else:
                    extra = {} if sample_weight is None else {"sample_weight": weights[test]}
                    scores.append(scorer(model, held_out, y[test], **extra))
                if counted is not None:
                    counted.update()
            return scores

        with contextlib.ExitStack() as stack:
            stack.callback(stop.set)  # Ctrl-C reaches only this thread
            stack.enter_context(contextlib.nullcontext() if counted is None else counted)
            tasks = (delayed(scores_of)(*split) for split in splits)
            fitted.scores_ = np.array(Parallel(self.n_jobs, require="sharedmem")(tasks), dtype=float)
            fitted.l1s_, chosen, rows = np.array(l1s), fitted._chosen(), []
            whole.__dict__.update(
                {key: value for key, value in vars(fitted).items() if key == "feature_names_in_"}
            )
            for place, model in enumerate(whole._along(solver, l1s)):
                rows.append(sparse.csr_array(model.coef_.reshape(1, -1)))
                if place == chosen:
                    fitted.__dict__.update(
                        {key: value for key, value in vars(model).items() if key.endswith("_")}
                    )
                if counted is not None:
                    counted.update()
        fitted.l1_, fitted.coef_path_ = l1s[chosen], sparse.vstack(rows, format="csr")
        self.__dict__ = fitted.__dict__
        return self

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
        return int((self.mean_scores_ >= self.mean_scores_[best] - slack).argmax())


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
