"""Pictures of a path and of its cross-validation. They need matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from torch_splitting._core import checks
from torch_splitting.linear.cross_validation import CrossValidated


def plot_path(
    models: Any, *, names: Sequence[str] | None = None, labelled: int = 10, scales: Any = None, ax: Any = None
) -> Any:
    """Draw each weight against l1, with the strongest penalty on the left, and return the matplotlib axes.

    Args:
        models: What `path` returned, or a fitted cross-validating estimator, whose choice is then marked.
        names: The columns' names. By default they are those of the data frame, or x0, x1 and so on.
        labelled: How many weights get a colour and a name: those that enter first. The others are grey.
        scales: A number for each column to multiply its weight by. `X.std(0)` makes different units
            comparable.
        ax: The axes to draw on, by default new ones.
    """
    model, l1s, path = _path_of(models)
    features = model.n_features_in_
    if names is None:
        names = getattr(model, "feature_names_in_", [f"x{column}" for column in range(features)])
    known = list(names)
    factors = np.ones(features) if scales is None else np.asarray(scales, dtype=float)
    if len(known) != features or factors.shape != (features,):
        raise ValueError(f"names and scales must have one entry for each of the {features} columns")
    used = np.unique(path.indices)
    curves = path[:, used].toarray() * factors[used % features]
    entries = (curves != 0).argmax(axis=0)
    order = np.lexsort((-np.abs(curves[-1]), entries))  # of those that enter together, the largest first
    first, rest = np.split(order, [checks.integer("labelled", labelled, minimum=0)])

    ax = _axes(ax, l1s, "weight" if scales is None else "scaled weight")
    ax.plot(l1s, curves[:, rest], color="0.8", linewidth=0.8)
    for place in first:
        output, column = divmod(used[place], features)
        label = str(known[column])
        if label.startswith("_"):  # matplotlib would leave it out of the legend
            label = " " + label[1:]
        if path.shape[1] > features:
            label += f" (class {model.classes_[output]})"
        ax.plot(l1s, curves[:, place], label=label)
    if isinstance(models, CrossValidated):
        _mark(ax, models.l1_, "chosen", "--")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    _count_weights(ax, l1s, path)
    return ax


def plot_validation_curve(model: CrossValidated, *, ax: Any = None) -> Any:
    """Draw the mean held-out score against l1, with its standard error, and return the matplotlib axes.

    Args:
        model: A fitted `SparseLogisticRegressionCV` or `SparseLinearRegressionCV`.
        ax: The axes to draw on, by default new ones.
    """
    if not isinstance(model, CrossValidated):
        raise TypeError(f"model must be a cross-validating estimator, got {model!r}")
    check_is_fitted(model)
    name = model.scoring if isinstance(model.scoring, str) else "score"
    if model.scoring is None:
        name = "neg_log_loss" if is_classifier(model) else "neg_mean_squared_error"
    l1s, means, errors = model.l1s_, model.mean_scores_, model.standard_errors_
    if name.startswith("neg_"):
        means = -means
    ax = _axes(ax, l1s, f"held-out {name.removeprefix('neg_').replace('_', ' ')}")
    ax.plot(l1s, means, label="mean over the folds")
    ax.fill_between(l1s, means - errors, means + errors, alpha=0.25, label="± one standard error")
    best = l1s[np.nanargmax(model.mean_scores_)]
    if best != model.l1_:
        _mark(ax, best, "best", ":")
    _mark(ax, model.l1_, "chosen", "--")
    ax.legend(framealpha=1)
    _count_weights(ax, l1s, model.coef_path_)
    return ax


def _path_of(models: Any) -> tuple[Any, ndarray, sparse.csr_array]:
    """Return one of the models, the values of l1 in descending order, and a row of weights for each."""
    if isinstance(models, CrossValidated):
        check_is_fitted(models)
        return models, models.l1s_, models.coef_path_
    if not (isinstance(models, Sequence) and models):
        raise TypeError(f"models must be the result of path, or a cross-validating estimator, got {models!r}")
    ordered = sorted(models, key=lambda model: -model.l1)
    rows = [sparse.csr_array(model.coef_.reshape(1, -1)) for model in ordered]
    return models[-1], np.array([model.l1 for model in ordered]), sparse.vstack(rows, format="csr")


def _mark(ax: Any, l1: float, name: str, linestyle: str) -> None:
    ax.axvline(l1, color="black", linestyle=linestyle, linewidth=1, label=f"{name} l1 = {l1:.2g}")


def _axes(ax: Any, l1s: ndarray, label: str) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plots need matplotlib: pip install 'torch_splitting[plot]'") from error
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xscale="log" if l1s.any() else "linear", xlabel="l1", ylabel=label)
    ax.xaxis.set_inverted(True)
    return ax


def _count_weights(ax: Any, l1s: ndarray, path: Any) -> None:
    places = np.unique(np.linspace(0, max(int(np.count_nonzero(l1s)) - 1, 0), 8).round().astype(int))
    top = ax.secondary_xaxis("top")
    top.set_xticks(l1s[places], map(str, np.diff(path.indptr)[places]))
    top.minorticks_off()
    top.set_xlabel("nonzero weights")
