"""Convex problems with optima from outside solvers."""

import functools

import cvxpy as cp
import numpy as np
import torch
from sklearn.linear_model import LogisticRegression

from tests.optim.cases import closure_for

_rng = np.random.default_rng(0)
A = _rng.normal(size=(120, 15))
_scores = A[:, :4] @ np.array([2.0, -1.5, 1.0, 0.5])
SIGNS = np.where(_scores + _rng.normal(size=120) > 0, 1.0, -1.0)
TARGETS = _scores + 0.3 * _rng.normal(size=120)
_A, _SIGNS, _TARGETS = map(torch.from_numpy, (A, SIGNS, TARGETS))


def logistic(w):
    return torch.nn.functional.softplus(-_SIGNS * (_A @ w), threshold=50).mean()


def squares(w):
    return (_A @ w - _TARGETS).square().mean() / 2


@functools.cache
def sklearn_logistic(l1, l2):
    options = {"C": 1 / (len(A) * (l1 + l2)), "l1_ratio": l1 / (l1 + l2), "fit_intercept": False}
    model = LogisticRegression(solver="saga", tol=1e-13, max_iter=100_000, random_state=0, **options)
    return torch.from_numpy(model.fit(A, SIGNS).coef_[0])


@functools.cache
def cvxpy_optimum(loss, l1):
    w = cp.Variable(A.shape[1])
    fit = (
        cp.sum_squares(A @ w - TARGETS) / 2
        if loss is squares
        else cp.sum(cp.logistic(-cp.multiply(SIGNS, A @ w)))
    )
    return cp.Problem(cp.Minimize(fit / len(A) + l1 * cp.norm1(w))).solve(solver=cp.CLARABEL)


def minimise(loss, build, steps, schedule=None):
    w = torch.zeros(A.shape[1], dtype=torch.float64, requires_grad=True)
    optimizer = build([w])
    scheduler = schedule and schedule(optimizer)
    for _ in range(steps):
        optimizer.step(closure_for(optimizer, lambda: loss(w)))
        if scheduler:
            scheduler.step()
    return w.detach(), optimizer


def gradient(loss, w):
    return torch.func.grad(loss)(w)
