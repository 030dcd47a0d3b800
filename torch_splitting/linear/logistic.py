"""Logistic regression with an elastic-net penalty, as a scikit-learn estimator."""

import copy
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from torch_splitting._core import checks, names
from torch_splitting.linear._design import Design
from torch_splitting.linear._inputs import as_matrix, as_sample_weights, from_torch, naming_columns
from torch_splitting.linear._problem import Data, Problem
from torch_splitting.linear._solve import Solver

_ADVICE = {
    "max_iter": "it ran out of iterations. Raise max_iter, or tol",
    "stalled": "rounding error prevents further progress. Raise tol, or the penalty",
    "separable": "the classes are separable, so without a penalty there is no optimum. Set l1 or l2 above 0",
}


class SparseLogisticRegression(ClassifierMixin, BaseEstimator):
    """Minimises mean logistic loss + l1·‖w‖₁ + (l2/2)·‖w‖², to a certified accuracy.

    With more than two classes the loss is the multinomial one, softmax cross-entropy. The mean is weighted by
    sample weight times class weight, and the intercept is not penalised. scikit-learn's `C` and `l1_ratio`
    are l1 = l1_ratio/(C·n) and l2 = (1 − l1_ratio)/(C·n), with n the total weight of the samples.

    The method is stochastic Douglas-Rachford (Li et al., 2024, doi:10.12677/orf.2024.146516) with the SAGA
    estimator g: x = y − γg, z = prox(2x − y), y = y + z − x, at γ = 0.4/L with L found from the data. Where
    its passes crawl, and without the extension, Newton steps on the active set finish the same problem.

    Args:
        l1: The strength of the ℓ₁ penalty. More gives fewer nonzero weights.
        l2: The strength of the squared ℓ₂ penalty.
        fit_intercept: Whether to fit an intercept.
        tol: Stop once the duality gap proves that (objective − optimum)/optimum ≤ tol.
        max_iter: The most stochastic passes and Newton steps, together. Reaching it warns.
        class_weight: None, "balanced", or a mapping from labels to weights.
        warm_start: Whether `fit` starts from the last solution, if that has the same features and classes.
        random_state: Seeds the order of the rows. None draws a fresh seed.

    Attributes:
        classes_: The sorted labels, without those whose total weight is 0.
        coef_: The weights: 1 × features for two classes, and classes × features for more.
        intercept_: One for each row of `coef_`.
        objective_: The objective at the solution.
        gap_: The relative duality gap, an upper bound on (objective_ − optimum)/optimum.
        n_iter_: The number of stochastic passes and Newton steps.
        n_passes_: How many of those were stochastic passes.

    Example:
        >>> from sklearn.datasets import load_breast_cancer
        >>> X, y = load_breast_cancer(return_X_y=True)
        >>> model = SparseLogisticRegression(l1=0.01, l2=0).fit(X, y)
        >>> int((model.coef_ != 0).sum()), round(model.score(X, y), 2), model.gap_ <= model.tol
        (6, 0.95, True)
    """

    classes_: ndarray
    coef_: ndarray
    intercept_: ndarray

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
    ) -> None:
        self.l1 = l1
        self.l2 = l2
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
        self.warm_start = warm_start
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. After an error or Ctrl-C, it is as it was before.

        Args:
            X: Samples × features: an array, a SciPy sparse matrix, a data frame, or a dense or sparse tensor.
            y: One label for each sample.
            sample_weight: One weight of 0 or more for each sample.
        """
        fitted = copy.copy(self)
        data = fitted._read(X, y, sample_weight)
        resumes = (
            self.warm_start
            and hasattr(self, "coef_")
            and self.coef_.shape == (data.loss.outputs, data.design.features)
            and np.array_equal(self.classes_, fitted.classes_)
        )
        fitted._solve(data, self._weights(data) if resumes else None)
        self.__dict__ = fitted.__dict__
        return self

    def path(
        self,
        X: Any,
        y: Any,
        l1s: int | Iterable[float] = 20,
        *,
        sample_weight: Any = None,
        span: float = 1e-3,
    ) -> list[Self]:
        """Fit a model for each of several values of l1, each starting from the one before.

        The other parameters are those of this estimator, which is left as it is.

        Args:
            X: As in `fit`.
            y: As in `fit`.
            l1s: The values, best in descending order. Or how many to space geometrically, downwards from the
                least l1 that zeroes every weight.
            sample_weight: As in `fit`.
            span: The ratio of the last value to the first, if `l1s` is a count.

        Returns:
            The fitted estimators, in the order of the values.
        """
        template = clone(self)
        data = template._read(X, y, sample_weight)
        if isinstance(l1s, Iterable):
            values = [checks.nonnegative("l1s", value) for value in l1s]
        else:
            span = checks.fraction("span", checks.positive("span", span), closed=True)
            count = checks.integer("l1s", l1s, minimum=1)
            values = (data.largest_l1() * np.geomspace(1, span, count)).tolist()
        models: list[Self] = []
        for l1 in values:
            model = copy.copy(template).set_params(l1=l1)
            start = models[-1]._weights(data) if models else data.null_point().weights
            model._solve(data, start)
            models.append(model)
        return models

    def decision_function(self, X: Any) -> ndarray:
        """Return the log-odds of `classes_[1]` for two classes, and samples × classes logits for more."""
        check_is_fitted(self)
        with naming_columns(X := as_matrix(X)):
            X = validate_data(self, X, accept_sparse="csr", dtype=[np.float64, np.float32], reset=False)
        scores = X @ self.coef_.T + self.intercept_
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> ndarray:
        """Return the most probable label of each sample."""
        best = self._logits(X).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> ndarray:
        """Return probabilities, samples × classes."""
        return special.softmax(self._logits(X), axis=1)

    def predict_log_proba(self, X: Any) -> ndarray:
        """Return the logarithms of the probabilities, which stay finite where those underflow."""
        return special.log_softmax(self._logits(X), axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy."""
        return super().score(X, from_torch(y), from_torch(sample_weight))

    def to_linear(
        self, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
    ) -> torch.nn.Linear:
        """Return a new layer that computes `decision_function`, with one output for two classes.

        Args:
            dtype: The layer's dtype, by default torch's.
            device: The layer's device, by default torch's.
        """
        check_is_fitted(self)
        outputs, features = self.coef_.shape
        bias = bool(self.fit_intercept or self.intercept_.any())
        with torch.random.fork_rng(devices=[]):  # the initial weights are thrown away
            layer = torch.nn.Linear(features, outputs, bias, device="cpu", dtype=dtype)
        with torch.no_grad():
            layer.weight.copy_(torch.tensor(self.coef_))
            if bias:
                layer.bias.copy_(torch.tensor(self.intercept_))
        return layer.to(torch.get_default_device() if device is None else device)

    @property
    def penalty(self) -> str | None:
        """The kind of penalty, as scikit-learn names it. `SelectFromModel` keeps the nonzeros of "l1"."""
        return "l1" if self.l1 else "l2" if self.l2 else None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _logits(self, X: Any) -> ndarray:
        scores = self.decision_function(X)
        return np.column_stack([np.zeros_like(scores), scores]) if scores.ndim == 1 else scores

    def _check_parameters(self) -> None:
        for name in "l1", "l2", "tol":
            checks.nonnegative(name, getattr(self, name))
        checks.integer("max_iter", self.max_iter, minimum=1)
        for name in "fit_intercept", "warm_start":
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {value!r}")
        if isinstance(self.class_weight, Mapping):
            for label, weight in self.class_weight.items():
                checks.nonnegative(f"class_weight[{label!r}]", weight)
        else:
            checks.choice("class_weight", self.class_weight, (None, "balanced"))

    def _read(self, X: Any, y: Any, sample_weight: Any) -> Data:
        """Check the parameters and the input, and note its features and classes."""
        self._check_parameters()
        with naming_columns(given := as_matrix(X)):
            X, y = validate_data(
                self, given, from_torch(y), accept_sparse="csr", dtype=[np.float64, np.float32]
            )
        check_classification_targets(y)
        weights = as_sample_weights(sample_weight, len(y))
        weights = weights / weights.max()
        classes = np.unique(y)
        labels = np.searchsorted(classes, y).astype(np.int64, copy=False)
        if isinstance(self.class_weight, Mapping):
            weights *= compute_class_weight(dict(self.class_weight), classes=classes, y=y)[labels]
        elif self.class_weight == "balanced":
            np.divide(weights, np.bincount(labels, weights)[labels], out=weights, where=weights > 0)

        if not weights.all():
            rows = np.flatnonzero(weights)
            present, labels = np.unique(labels[rows], return_inverse=True)
            X, weights, classes = X[rows], weights[rows], classes[present]
        if len(classes) < 2:
            found = f"only one class, {classes.tolist()[0]!r}," if len(classes) else "no class"
            raise ValueError(f"y has {found} with any weight; at least two classes are needed")
        self.classes_ = classes
        with naming_columns(given):
            return Data(Design(X, bool(self.fit_intercept)), labels, weights / weights.sum())

    def _weights(self, data: Data) -> ndarray:
        return data.design.to_weights(self.coef_, self.intercept_)

    def _solve(self, data: Data, start: ndarray | None) -> None:
        seed = None if self.random_state is None else check_random_state(self.random_state).randint(2**31 - 1)
        problem = Problem(data, float(self.l1), float(self.l2))
        solver = Solver(problem, start, float(self.tol), int(self.max_iter))
        status = solver.run(np.random.default_rng(seed))

        self.coef_, self.intercept_ = data.design.from_weights(solver.point.weights)
        self.objective_, self.gap_ = solver.point.objective, solver.gap
        self.n_iter_, self.n_passes_ = solver.passes + solver.newton_steps, solver.passes
        if solver.runaway is not None:
            moves = np.abs(solver.runaway).max(axis=1) * np.sqrt(data.mean_squares)
            shares = data.design.from_weights(moves[:, None])[0][0]
            known = getattr(self, "feature_names_in_", range(len(shares)))
            columns = names.listed([f"{known[j]!r}" for j in np.flatnonzero(shares >= shares.max() / 10)])
            message = (
                f"some samples are separable from the other classes by column {columns}, so without a "
                "penalty those weights have no finite estimate (quasi-separation). Set l1 or l2 above 0."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        elif status != "converged":
            warnings.warn(
                f"{type(self).__name__}(l1={problem.l1:g}, l2={problem.l2:g}) stopped after {self.n_iter_} "
                f"iterations at a relative duality gap of {self.gap_:.1e}, above tol={solver.tol:g}: "
                f"{_ADVICE[status]}.",
                ConvergenceWarning,
                stacklevel=3,
            )
