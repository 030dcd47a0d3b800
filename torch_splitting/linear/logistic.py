"""Logistic regression with an elastic-net or group-lasso penalty, as a scikit-learn estimator."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from torch_splitting._core import checks
from torch_splitting.linear._base import LinearModel, SingleFit
from torch_splitting.linear._inputs import from_torch
from torch_splitting.linear._solver.losses import Binary, Loss, Multinomial

_GREATEST_LOSS = -np.log(np.finfo(float).eps)  # of a held-out sample, as in scikit-learn's log_loss


class Classifier(ClassifierMixin, LinearModel):
    """The labels and the predictions of logistic regression."""

    classes_: ndarray
    class_weight: Mapping[Any, float] | str | None

    def decision_function(self, X: Any) -> ndarray:
        """Return the log-odds of `classes_[1]` for two classes, and samples × classes logits for more."""
        scores = self._margins(self._checked(X))
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> ndarray:
        """Return the most probable label of each sample."""
        best = self._logits(self._checked(X)).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> ndarray:
        """Return probabilities, samples × classes."""
        return special.softmax(self._logits(self._checked(X)), axis=1)

    def predict_log_proba(self, X: Any) -> ndarray:
        """Return the logarithms of the probabilities, which stay finite where those underflow."""
        return special.log_softmax(self._logits(self._checked(X)), axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy."""
        return super().score(X, from_torch(y), from_torch(sample_weight))

    def _logits(self, X: Any) -> ndarray:
        scores = self._margins(X)
        return np.column_stack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if isinstance(self.class_weight, Mapping):
            for label, weight in self.class_weight.items():
                checks.nonnegative(f"class_weight[{label!r}]", weight)
        else:
            checks.choice("class_weight", self.class_weight, (None, "balanced"))

    def _samples(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, ndarray, ndarray]:
        X, y, weights = super()._samples(X, y, sample_weight)
        # scikit-learn's check takes as long as a small fit, so a few whole numbers pass without it.
        if not (y.dtype.kind in "biuf" and np.ptp(1.0 * y) <= 2 and (y == np.round(1.0 * y)).all()):
            check_classification_targets(y)
        return X, y, weights

    def _weighted(self, y: ndarray, weights: ndarray) -> ndarray:
        weights = super()._weighted(y, weights)
        if self.class_weight is None:
            return weights
        classes, labels = np.unique(y, return_inverse=True)
        if isinstance(self.class_weight, Mapping):
            return weights * compute_class_weight(dict(self.class_weight), classes=classes, y=y)[labels]
        return np.divide(weights, np.bincount(labels, weights)[labels], out=weights, where=weights > 0)

    def _for_any_rows(self, y: ndarray) -> None:
        if isinstance(self.class_weight, Mapping):
            classes = np.unique(y)
            weights = compute_class_weight(dict(self.class_weight), classes=classes, y=y)
            self.class_weight = dict(zip(classes.tolist(), weights.tolist(), strict=True))

    def _loss(self, y: ndarray, weights: ndarray) -> Loss:
        classes = np.unique(y)
        if len(classes) < 2:
            found = f"only one class, {classes.tolist()[0]!r}," if len(classes) else "no class"
            raise ValueError(f"y has {found} with any weight; at least two classes are needed")
        self.classes_ = classes
        if len(classes) == 2:
            return Binary((y == classes[1]).astype(np.int64), weights)
        return Multinomial(np.searchsorted(classes, y).astype(np.int64, copy=False), weights)

    def _losses(self, margins: ndarray, y: ndarray) -> ndarray:
        labels = np.searchsorted(self.classes_, y)
        if len(self.classes_) == 2:
            wrongness = margins[..., 0] * (1 - 2 * labels[:, None])
            losses = np.log1p(np.exp(-np.abs(wrongness))) + np.maximum(wrongness, 0)
        else:
            losses = special.logsumexp(margins, axis=2) - margins[np.arange(len(y)), :, labels]
        return np.minimum(losses, _GREATEST_LOSS)


class SparseLogisticRegression(Classifier, SingleFit):
    """Minimises mean logistic loss + l1·‖w‖₁ + (l2/2)·‖w‖², to a certified accuracy.

    With more than two classes the loss is the multinomial one, softmax cross-entropy. The mean is weighted by
    sample weight times class weight, and the intercept is not penalised. scikit-learn's `C` and `l1_ratio`
    are l1 = l1_ratio/(C·n) and l2 = (1 − l1_ratio)/(C·n), with n the total weight of the samples.

    It takes Newton steps on a working set of columns, so its cost follows the number of nonzero weights.
    Where nearly all of a large matrix is in use, passes of stochastic Douglas-Rachford (Li et al., 2024,
    doi:10.12677/orf.2024.146516) go first.

    Args:
        l1: The strength of the ℓ₁ penalty. More gives fewer nonzero weights.
        l2: The strength of the squared ℓ₂ penalty.
        fit_intercept: Whether to fit an intercept.
        tol: Stop once the duality gap proves that (objective − optimum)/optimum ≤ tol.
        max_iter: The most stochastic passes and Newton steps, together. Reaching it warns.
        class_weight: None, "balanced", or a mapping from labels to weights.
        warm_start: Whether `fit` starts from the last solution, if that has the same features and classes.
        random_state: Seeds the order of the rows in those passes. None draws a fresh seed.
        penalty_factor: For each column, what both penalties are multiplied by. 0 leaves it unpenalised, and
            infinity keeps it out. A mapping or a Series goes by the columns' names.
        standardize: Whether to penalise the weights as if each column had unit variance. `coef_` is in the
            units of X all the same, and sparse data stays sparse.
        groups: A label for each column, or lists of columns. ‖w‖₁ then becomes Σ √size·‖group's weights‖, so
            that a group's columns enter and leave together, for all the classes. A mapping or a Series of
            labels goes by the columns' names, and the lists may hold names too.
        positive: Whether to keep the weights at 0 or above.

    Attributes:
        classes_: The sorted labels, without those whose total weight is 0.
        coef_: The weights: 1 × features for two classes, and classes × features for more.
        intercept_: One for each row of `coef_`.
        objective_: The objective at the solution.
        gap_: The relative duality gap, an upper bound on (objective_ − optimum)/optimum.
        n_iter_: The number of stochastic passes and Newton steps.
        n_passes_: How many of those were stochastic passes.

    Examples:
        >>> from sklearn.datasets import load_breast_cancer
        >>> X, y = load_breast_cancer(return_X_y=True)
        >>> model = SparseLogisticRegression(l1=0.01, l2=0).fit(X, y)
        >>> int((model.coef_ != 0).sum()), round(model.score(X, y), 2), model.gap_ <= model.tol
        (6, 0.95, True)
    """

    def __init__(
        self,
        l1: float = 1e-4,
        l2: float = 1e-4,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        *,
        class_weight: Mapping[Any, float] | str | None = None,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = 0,
        penalty_factor: Any = None,
        standardize: bool = False,
        groups: Any = None,
        positive: bool = False,
    ) -> None:
        self.l1 = l1
        self.l2 = l2
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
        self.warm_start = warm_start
        self.random_state = random_state
        self.penalty_factor = penalty_factor
        self.standardize = standardize
        self.groups = groups
        self.positive = positive
