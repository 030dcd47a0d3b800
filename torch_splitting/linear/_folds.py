"""Scores a path on the held-out rows of each fold, and copes with folds that cannot be scored."""

import copy
import inspect
import itertools
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from sklearn.base import is_classifier
from sklearn.utils import _safe_indexing
from sklearn.utils.parallel import Parallel, delayed

from torch_splitting._core import names
from torch_splitting.linear._base import Samples, SingleFit
from torch_splitting.linear._inputs import from_torch, rows_of

Scorer = Callable[..., float]
_MARGINS_AT_ONCE = 1 << 21  # or weights, of the models that are scored by one product


class Fold(NamedTuple):
    """The rows to train on, and those to score."""

    train: ndarray
    test: ndarray


class Folds:
    """The splits of some samples.

    A held-out row of a class that its fold never trains on says nothing about l1, and is not scored. A fold
    with nothing to train on or nothing to score is skipped. A warning tells of both.

    Args:
        model: An estimator for one l1, not fitted.
        samples: All the rows.
        splits: Pairs of training and test rows.
    """

    def __init__(self, model: SingleFit, samples: Samples, splits: list[tuple[Any, Any]]) -> None:
        self._model, self._samples = model, samples
        self._importance = model._weighted(samples.y, samples.weights)
        self._unseen: set[Any] = set()
        self.usable: list[Fold] = []
        reasons, rows = {}, np.arange(len(samples.y))
        for place, (train, test) in enumerate(splits):
            fold = Fold(rows[from_torch(train)], rows[from_torch(test)])
            reason = self._why_not_trained(fold)
            if reason is None:
                fold = self._with_known_classes(fold)
                reason = None if self._importance[fold.test].any() else "has no held-out row that counts"
            if reason is None:
                self.usable.append(fold)
            else:
                reasons[f"fold {place}"] = reason
        if not self.usable:
            raise ValueError(f"no fold can be scored.\n{names.explained(reasons)}")
        if self._unseen:
            classes = names.listed(sorted(map(repr, self._unseen)))
            message = f"class {classes} is too rare for every fold to train on, and is not scored in those"
            warnings.warn(message, stacklevel=3)
        if reasons:
            warnings.warn(f"some folds are skipped.\n{names.explained(reasons)}", stacklevel=3)

    def scores(
        self,
        l1s: list[float],
        scorer: Scorer | None,
        metadata: dict[str, Any],
        n_jobs: int | None,
        count_a_fit: Callable[[], object],
    ) -> ndarray:
        """Return the score of each usable fold at each l1."""
        stop = threading.Event()

        def models_of(fold: Fold) -> Iterator[SingleFit]:
            (X, y, weights, given), model = self._samples, copy.copy(self._model)
            model.n_features_in_ = X.shape[1]
            solver = model._solver(rows_of(X, fold.train), y[fold.train], weights[fold.train], given, l1s)
            for fitted in model._along(solver, l1s):
                if stop.is_set():
                    return
                count_a_fit()
                yield fitted

        def scores_of(fold: Fold) -> list[float]:
            if scorer is None:
                return list(self._default_scores(models_of(fold), fold.test))
            return list(self._scorers_scores(models_of(fold), fold.test, scorer, metadata))

        try:
            found = Parallel(n_jobs, require="sharedmem")(map(delayed(scores_of), self.usable))
        finally:
            stop.set()  # Ctrl-C reaches only this thread
        return np.array(found, dtype=float)

    def _why_not_trained(self, fold: Fold) -> str | None:
        targets = self._trained_targets(fold)
        if not len(targets):
            return "has no training row of any weight"
        if is_classifier(self._model) and (targets == targets[0]).all():
            return "has only one class to train on"
        return None

    def _trained_targets(self, fold: Fold) -> ndarray:
        return self._samples.y[fold.train[self._importance[fold.train] > 0]]

    def _with_known_classes(self, fold: Fold) -> Fold:
        if not is_classifier(self._model):
            return fold
        labels = self._samples.y[fold.test]
        is_known = np.isin(labels, np.unique(self._trained_targets(fold)))
        self._unseen.update(labels[~is_known & (self._importance[fold.test] > 0)].tolist())
        return fold._replace(test=fold.test[is_known])

    def _default_scores(self, models: Iterator[SingleFit], test: ndarray) -> Iterator[float]:
        """Yield minus the mean loss of each model. One product gives the margins of many."""
        X, y = rows_of(self._samples.X, test), self._samples.y[test]
        shares = self._importance[test] / self._importance[test].sum()
        for first in models:
            outputs = np.size(first.intercept_)
            others = itertools.islice(models, _MARGINS_AT_ONCE // (outputs * max(X.shape)))
            batch = [first, *others]
            weights = np.vstack([model.coef_ for model in batch])
            used = np.flatnonzero(weights.any(axis=0))
            margins = X @ weights.T if 2 * len(used) > X.shape[1] else X[:, used] @ weights[:, used].T
            margins += np.hstack([model.intercept_ for model in batch])
            yield from -(shares @ first._losses(margins.reshape(len(y), len(batch), outputs), y))

    def _scorers_scores(
        self, models: Iterator[SingleFit], test: ndarray, scorer: Scorer, metadata: dict[str, Any]
    ) -> Iterator[float]:
        X, y = rows_of(self._samples.X, test), self._samples.y[test]
        count = len(self._samples.y)
        options = {name: _at(from_torch(value), test, count) for name, value in metadata.items()}
        for model in models:
            yield _told_of_classes(scorer, model, y)(model, X, y, **options)


def _at(value: Any, rows: ndarray, count: int) -> Any:
    """Return some rows of what has an entry for each sample, and anything else as it is."""
    has_rows = not isinstance(value, str | dict) and np.shape(value)[:1] == (count,)
    return _safe_indexing(value, rows) if has_rows else value


def _told_of_classes(scorer: Any, model: Any, y: ndarray) -> Scorer:
    """Name the classes to a metric of probabilities, which cannot tell them from rows that lack some."""
    metric = getattr(scorer, "_score_func", None)
    if metric is None or scorer._response_method == "predict" or "labels" in scorer._kwargs:
        return scorer
    if "labels" not in inspect.signature(metric).parameters or len(np.unique(y)) == len(model.classes_):
        return scorer
    told = copy.copy(scorer)
    told._kwargs = scorer._kwargs | {"labels": model.classes_}
    return told
