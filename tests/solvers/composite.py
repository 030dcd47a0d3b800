"""Small problems of the form f + g, and their optima by CVXPY."""

import cvxpy as cp
import torch


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def optimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


def squares(M, x, b):
    return cp.sum_squares(M.numpy() @ x - b.numpy()) / 2


def lasso_objective(M, b, l1, x):
    return ((M.double() @ x.double() - b.double()).square().sum() / 2 + l1 * x.double().abs().sum()).item()


def lasso_optimum(M, b, l1):
    x = cp.Variable(M.shape[1])
    return optimum(squares(M.double(), x, b.double()) + l1 * cp.norm1(x))


def logistic(l1):
    """Return the mean logistic loss of 20 weights, and its optimum under an ℓ₁ penalty."""
    X = randn(120, 20)
    margins = X * (X[:, :4].sum(1) + randn(120)).sign()[:, None]
    w = cp.Variable(20)
    least = optimum(cp.sum(cp.logistic(-margins.numpy() @ w)) / 120 + l1 * cp.norm1(w))
    return lambda w: -torch.nn.functional.logsigmoid(margins @ w).mean(), least


def assert_stationary(f, g, x):
    """On the nonzeros, where g is smooth, the gradients cancel; and a short prox-gradient step stays put."""
    slope = torch.func.grad(f)(x)
    assert 0 < x.count_nonzero() < len(x)
    for i in x.nonzero()[:, 0]:
        nudge = torch.zeros_like(x).index_fill(0, i, 1e-6)
        assert abs(slope[i] + (g.value(x + nudge) - g.value(x - nudge)) / 2e-6) < 1e-4
    assert (g.prox(x - 1e-4 * slope, 1e-4) - x).norm() < 1e-8
