"""Data, the objective written plainly, and its optimum by CVXPY."""

import cvxpy as cp
import numpy as np
from scipy import special
from sklearn.base import is_classifier


def labels_for(X, rng, classes=2, informative=8, offset=0.0):
    truth = np.zeros((X.shape[1], classes))
    chosen = rng.choice(X.shape[1], min(informative, X.shape[1]), replace=False)
    truth[chosen] = rng.normal(size=(len(chosen), classes))
    logits = X @ truth
    logits *= 2 / logits.std()
    logits[:, 0] += offset
    return (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)


def problem(rows=200, columns=15, classes=2, density=0.5, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)
    return X, labels_for(X, rng, classes)


def objective(model, X, y, weights=None):
    logits = X @ model.coef_.T + model.intercept_
    if logits.shape[1] == 1:
        logits = np.column_stack([np.zeros(len(y)), logits])
    own = logits[np.arange(len(y)), np.searchsorted(model.classes_, y)]
    loss = np.average(special.logsumexp(logits - own[:, None], axis=1), weights=weights)
    return loss + model.l1 * np.abs(model.coef_).sum() + model.l2 / 2 * (model.coef_**2).sum()


def general_optimum(model, X, y, weights):
    """Return the optimum of any estimator's problem, and its objective as a function of a fitted model."""
    weights, columns = weights / weights.sum(), X.shape[1]
    outputs = 1 if not is_classifier(model) or y.max() == 1 else y.max() + 1
    w, b = cp.Variable((columns, outputs)), cp.Variable((1, outputs))
    margins = X @ w + model.fit_intercept * np.ones((len(y), 1)) @ b
    if not is_classifier(model):
        losses = cp.square(margins[:, 0] - y) / 2
    elif outputs == 1:
        losses = cp.logistic(cp.multiply(1 - 2 * y, margins[:, 0]))
    else:
        losses = cp.log_sum_exp(margins, axis=1) - cp.sum(cp.multiply(np.eye(outputs)[y], margins), axis=1)
    deviations = np.sqrt(weights @ (X - weights @ X) ** 2)
    v = cp.multiply(w, np.where(deviations > 1e-12, deviations, 1)[:, None]) if model.standardize else w
    factors = np.ones(columns) if model.penalty_factor is None else np.array(model.penalty_factor)
    sizes = factors @ cp.sum(cp.abs(v), axis=1)
    if model.groups is not None:
        members = [np.flatnonzero(model.groups == label) for label in set(model.groups)]
        sizes = sum(factors[each[0]] * len(each) ** 0.5 * cp.norm(v[each], "fro") for each in members)
    total = weights @ losses + model.l1 * sizes + model.l2 / 2 * factors @ cp.sum(cp.square(v), axis=1)
    tolerances = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    task = cp.Problem(cp.Minimize(len(y) * total), [w >= 0] * model.positive)
    task.solve(solver="CLARABEL", canon_backend="SCIPY", **tolerances)

    def objective_of(fitted):
        w.value, b.value = np.atleast_2d(fitted.coef_).T, np.reshape(fitted.intercept_, (1, -1))
        return float(total.value)

    return float(total.value), objective_of


def optimum(X, y, l1, l2, fit_intercept=True, weights=None):
    """Solve in variables that give every column the same scale, which an interior-point method needs."""
    scale = np.abs(X).max(axis=0)[:, None]
    scale[scale == 0] = 1
    weights = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
    outputs = 1 if y.max() == 1 else y.max() + 1
    v, b = cp.Variable((X.shape[1], outputs)), cp.Variable((1, outputs))
    logits = (X / scale.T) @ v + fit_intercept * np.ones((len(y), 1)) @ b
    if outputs == 1:
        losses = cp.logistic(cp.multiply(1 - 2 * y, logits[:, 0]))
    else:
        losses = cp.log_sum_exp(logits, axis=1) - cp.sum(cp.multiply(np.eye(outputs)[y], logits), axis=1)
    w = cp.multiply(v, 1 / scale)
    total = weights @ losses + l1 * cp.sum(cp.abs(w)) + l2 / 2 * cp.sum_squares(w)
    tolerances = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    cp.Problem(cp.Minimize(len(y) * total)).solve(solver="CLARABEL", canon_backend="SCIPY", **tolerances)
    return total.value
