"""Linear regression with an elastic-net or group-lasso penalty, as a scikit-learn estimator."""

from typing import Any

import numpy as np
from numpy import ndarray
from sklearn.base import RegressorMixin
from sklearn.utils import check_array

from torch_splitting.linear._base import LinearModel, SingleFit
from torch_splitting.linear._inputs import from_torch
from torch_splitting.linear._solver.losses import Loss, Squared


class Regressor(RegressorMixin, LinearModel):
    """The targets and the predictions of linear regression."""

    def predict(self, X: Any) -> ndarray:
        """Return the prediction for each sample."""
        return self._margins(self._checked(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², the share of the variance that is explained."""
        return super().score(X, from_torch(y), from_torch(sample_weight))

    def _samples(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, ndarray, ndarray]:
        X, y, weights = super()._samples(X, y, sample_weight)
        y = y if y.dtype == np.float64 else check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
        if np.abs(y).max() > 1e100:
            raise ValueError("y has values too large to fit a model to (above 1e100); rescale it")
        return X, y, weights

    def _loss(self, y: ndarray, weights: ndarray) -> Loss:
        return Squared(y, weights, centred=bool(self.fit_intercept))

    def _losses(self, margins: ndarray, y: ndarray) -> ndarray:
        return (margins[..., 0] - y[:, None]) ** 2

    def _store(self, coef: ndarray, intercept: ndarray, loss: Loss) -> None:
        self.coef_, self.intercept_ = coef[0], float(intercept[0] + loss.offset)


class SparseLinearRegression(Regressor, SingleFit):
    """Minimises mean ½(y − Xw − b)² + l1·‖w‖₁ + (l2/2)·‖w‖², to a certified accuracy.

    The mean is weighted by the sample weights, and the intercept is not penalised. In the terms of
    scikit-learn's `ElasticNet`, l1 = alpha·l1_ratio and l2 = alpha·(1 − l1_ratio). The method is that of
    `SparseLogisticRegression`, and so are the arguments.

    Args:
        l1: The strength of the ℓ₁ penalty. More gives fewer nonzero weights.
        l2: The strength of the squared ℓ₂ penalty.
        fit_intercept: Whether to fit an intercept.
        tol: Stop once the duality gap proves that (objective − optimum)/optimum ≤ tol.
        max_iter: The most steps. Reaching it warns.
        warm_start: Whether `fit` starts from the last solution, if that has the same features.
        penalty_factor: For each column, what both penalties are multiplied by. 0 leaves it unpenalised, and
            infinity keeps it out. A mapping or a Series goes by the columns' names.
        standardize: Whether to penalise the weights as if each column had unit variance.
        groups: A label for each column, or lists of columns, for the group lasso. Names will do too.
        positive: Whether to keep the weights at 0 or above.

    Attributes:
        coef_: The weights, one for each feature.
        intercept_: A number.
        objective_: The objective at the solution.
        gap_: The relative duality gap, an upper bound on (objective_ − optimum)/optimum.
        n_iter_: The number of steps.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True, scaled=False)
        >>> model = SparseLinearRegression(l1=10, l2=0, standardize=True).fit(X, y)
        >>> model.coef_.nonzero()[0].tolist(), model.gap_ <= model.tol
        ([2, 3, 6, 8], True)
    """

    def __init__(
        self,
        l1: float = 1e-4,
        l2: float = 1e-4,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        *,
        warm_start: bool = False,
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
        self.warm_start = warm_start
        self.penalty_factor = penalty_factor
        self.standardize = standardize
        self.groups = groups
        self.positive = positive
