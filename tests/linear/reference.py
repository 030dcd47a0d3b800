"""Data, the objective written plainly, and its optimum by CVXPY."""

import cvxpy as cp
import numpy as np
from scipy import special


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
