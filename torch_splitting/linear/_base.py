"""What the linear estimators share: their input, their predictions and their paths."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from torch_splitting._core import checks, names
from torch_splitting.linear._columns import Columns
from torch_splitting.linear._inputs import as_matrix, as_sample_weights, from_torch, is_ready, naming_columns
from torch_splitting.linear._solver.design import Design
from torch_splitting.linear._solver.losses import Loss
from torch_splitting.linear._solver.penalty import Penalty
from torch_splitting.linear._solver.problem import Data
from torch_splitting.linear._solver.solve import Solver

ACCEPTED: dict[str, Any] = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}
_ADVICE = {
    "max_iter": "it ran out of iterations. Raise max_iter, or tol",
    "stalled": "rounding error prevents further progress. Raise tol, or the penalty",
    "separable": "the classes are separable, so without a penalty there is no optimum. Set l1 or l2 above 0",
}


class Samples(NamedTuple):
    """The checked arrays of a fit, and X as the user has it, whose columns may have names."""

    X: Any
    y: ndarray
    weights: ndarray
    given: Any


class LinearModel(BaseEstimator):
    """A fitted X·coef_ᵀ + intercept_. A subclass says what its targets and its loss are."""

    coef_: ndarray
    intercept_: Any
    feature_names_in_: ndarray
    l2: float
    fit_intercept: bool
    tol: float
    max_iter: int
    # These defaults serve estimators that were pickled before the options existed.
    penalty_factor: Any = None
    standardize = False
    groups: Any = None
    positive = False

    def to_linear(
        self, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
    ) -> torch.nn.Linear:
        """Return a new layer that computes X·coef_ᵀ + intercept_, with one output for two classes.

        Args:
            dtype: The layer's dtype, by default torch's.
            device: The layer's device, by default torch's.
        """
        check_is_fitted(self)
        outputs, features = np.atleast_2d(self.coef_).shape
        bias = bool(self.fit_intercept or np.any(self.intercept_))
        with torch.random.fork_rng(devices=[]):  # the initial weights are thrown away
            layer = torch.nn.Linear(features, outputs, bias, device="cpu", dtype=dtype)
        with torch.no_grad():
            layer.weight.copy_(torch.tensor(self.coef_))
            if bias:
                layer.bias.copy_(torch.tensor(np.asarray(self.intercept_)))
        return layer.to(torch.get_default_device() if device is None else device)

    @property
    def penalty(self) -> str | None:
        """The kind of penalty, as scikit-learn names it. `SelectFromModel` keeps the nonzeros of "l1"."""
        if getattr(self, "l1", True):  # one that searches for its l1 has none
            return "l1"
        return "l2" if self.l2 else None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any) -> Any:
        """Return the input of a prediction as an array."""
        check_is_fitted(self)
        X = as_matrix(X)
        with naming_columns(X):
            return validate_data(self, X, reset=False, **ACCEPTED)

    def _margins(self, X: Any) -> ndarray:
        return X @ self.coef_.T + self.intercept_

    def _check_parameters(self) -> None:
        for name in {"l1", "l2", "tol"} & vars(self).keys():
            checks.nonnegative(name, getattr(self, name))
        checks.integer("max_iter", self.max_iter, minimum=1)
        for name in "fit_intercept", "warm_start", "standardize", "positive":
            value = getattr(self, name, False)
            if not isinstance(value, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {value!r}")

    def _samples(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, ndarray, ndarray]:
        """Check the parameters and the input, note its features, and return it as arrays."""
        self._check_parameters()
        X = as_matrix(X)
        with naming_columns(X):
            if is_ready(X, y):  # scikit-learn's checks take as long as a small fit
                self.__dict__.pop("feature_names_in_", None)
                self.n_features_in_ = X.shape[1]
            else:
                X, y = validate_data(self, X, from_torch(y), **ACCEPTED)
        return X, y, as_sample_weights(sample_weight, len(y))

    def _weighted(self, y: ndarray, weights: ndarray) -> ndarray:
        """Return how much each sample counts in the loss."""
        return weights / weights.max()

    def _for_any_rows(self, y: ndarray) -> None:
        """Check the parameters against all the targets, and put them in a form that suits any of the rows."""

    def _loss(self, y: ndarray, weights: ndarray) -> Loss:
        """Return the loss of samples whose weights are positive and sum to 1."""
        raise NotImplementedError

    def _losses(self, margins: ndarray, y: ndarray) -> ndarray:
        """Return what each held-out sample costs each model, from samples × models × outputs margins."""
        raise NotImplementedError

    def _store(self, coef: ndarray, intercept: ndarray, loss: Loss) -> None:
        self.coef_, self.intercept_ = coef, intercept


class SingleFit(LinearModel):
    """A linear model at one strength of the penalty."""

    l1: float
    warm_start: bool

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. After an error or Ctrl-C, it is as it was before.

        Args:
            X: Samples × features: an array, a SciPy sparse matrix, a data frame, or a dense or sparse tensor.
            y: One label or target for each sample.
            sample_weight: One weight of 0 or more for each sample.
        """
        fitted = copy.copy(self)
        solver = fitted._solver(*fitted._samples(X, y, sample_weight), X)
        design, loss = solver.data.design, solver.data.loss
        if self.warm_start and self._can_start(fitted, (loss.outputs, design.features)):
            start = design.to_weights(np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_) - loss.offset)
            solver.offer(start, float(self.l1), float(self.l2))
        fitted._solve(solver)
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
        """Fit a model for each of several values of l1, each starting from the ones before.

        The other parameters are those of this estimator, which is left as it is.

        Args:
            X: As in `fit`.
            y: As in `fit`.
            l1s: The values, best in descending order. Or how many to space geometrically, downwards from the
                least l1 that zeroes every penalised weight.
            sample_weight: As in `fit`.
            span: The ratio of the last value to the first, if `l1s` is a count.

        Returns:
            The fitted estimators, in the order of the values. Each has its own `gap_`.
        """
        template = clone(self)
        grid = Strengths(l1s, span)
        solver = template._solver(*template._samples(X, y, sample_weight), X, grid.shares)
        return list(template._along(solver, grid.values(solver)))

    def _can_start(self, other: Self, shape: tuple[int, int]) -> bool:
        """Whether the last fit has weights of this shape, and the classes of another."""
        has_shape = np.atleast_2d(getattr(self, "coef_", [])).shape == shape
        return has_shape and np.array_equal(getattr(self, "classes_", []), getattr(other, "classes_", []))

    def _along(self, solver: Solver, l1s: Iterable[float]) -> Iterator[Self]:
        for l1 in l1s:
            model = object.__new__(type(self))
            model.__dict__.update(vars(self), l1=l1)
            model._solve(solver)
            yield model

    def _solver(self, X: Any, y: ndarray, weights: ndarray, given: Any, l1s: Sequence[float] = ()) -> Solver:
        """Return a solver for checked arrays and X as the user has it, to serve for l1s like these."""
        columns = Columns(given, X.shape[1])
        factors, labels = columns.factors(self.penalty_factor), columns.labels(self.groups)
        if factors is not None and labels is not None:
            columns.check_same_within_groups(factors, labels)
        weights = self._weighted(y, weights)
        if not weights.all():
            rows = np.flatnonzero(weights)
            X, y, weights = X[rows], y[rows], weights[rows]
        weights = weights / weights.sum()
        loss = self._loss(y, weights)
        seed = getattr(self, "random_state", 0)
        if seed is not None and not (isinstance(seed, int) and seed >= 0):
            seed = check_random_state(seed).randint(2**31 - 1)
        with naming_columns(given):
            allowed = None if factors is None else np.isfinite(factors)
            design = Design(X, bool(self.fit_intercept), weights if self.standardize else None, allowed)
            data = Data(design, loss, Penalty(design, loss.outputs, factors, labels, bool(self.positive)))
            return Solver(data, float(self.tol), int(self.max_iter), seed, l1s or [self.l1], self.l2)

    def _solve(self, solver: Solver) -> None:
        status = solver.run(float(self.l1), float(self.l2))
        coef, intercept = solver.data.design.from_weights(solver.weights)
        self._store(coef, intercept, solver.data.loss)
        self.objective_, self.gap_ = solver.objective, solver.gap
        self.n_iter_ = solver.passes + solver.newton_steps
        self.n_passes_ = solver.passes
        if solver.runaway is not None:
            warnings.warn(self._separation(solver.data, solver.runaway), ConvergenceWarning, stacklevel=3)
        elif status != "converged":
            warnings.warn(
                f"{type(self).__name__}(l1={self.l1:g}, l2={self.l2:g}) stopped after {self.n_iter_} "
                f"iterations at a relative duality gap of {self.gap_:.1e}, above tol={solver.tol:g}: "
                f"{_ADVICE[status]}.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _separation(self, data: Data, runaway: ndarray) -> str:
        """Return a warning that names the columns with a tenth or more of the largest part in a runaway."""
        design = data.design
        parts = (np.abs(runaway).max(axis=1) * np.sqrt(data.mean_squares))[design.penalised]
        blamed = np.arange(design.features)[design.kept][parts >= parts.max() / 10]
        known = getattr(self, "feature_names_in_", range(design.features))
        advice = "Give them a penalty_factor above 0" if self.l1 or self.l2 else "Set l1 or l2 above 0"
        return (
            "some samples are separable from the other classes by column "
            f"{names.listed([repr(known[j]) for j in blamed])}, "
            f"so without a penalty those weights have no finite estimate (quasi-separation). {advice}."
        )


class Strengths:
    """The values of l1 that an `l1s` argument stands for.

    Attributes:
        is_relative: Whether they are a number of shares of the least l1 that zeroes every penalised weight.
        shares: Those shares, or else the values.
    """

    def __init__(self, l1s: int | Iterable[float], span: float) -> None:
        self.is_relative = not isinstance(l1s, Iterable)
        if isinstance(l1s, Iterable):
            self.shares = [checks.nonnegative("l1s", value) for value in l1s]
        else:
            span = checks.fraction("span", checks.positive("span", span), closed=True)
            self.shares = np.geomspace(1, span, checks.integer("l1s", l1s, minimum=1)).tolist()

    def values(self, solver: Solver) -> list[float]:
        """Return them for a solver that has not run yet."""
        unit = solver.largest_l1() if self.is_relative else 1.0
        return [share * unit for share in self.shares]
