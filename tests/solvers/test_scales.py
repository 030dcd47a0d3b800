"""A solver that says "converged" is at the optimum, whatever the scales of the rows and the columns."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from torch_splitting import L1, Box, L2Ball, NonNegative
from torch_splitting.solvers import (
    LeastSquares,
    LinearMap,
    admm,
    fista,
    lasso,
    proximal_gradient,
    split_feasibility,
)

LIMIT = {"max_iter": 250}
EXCESS = {torch.float32: 1e-2, torch.float64: 1e-4}  # of the objective, at the default tolerances


def by_autograd(A, b):
    return lambda x: (A @ x - b).square().sum() / 2


SOLVERS = {
    "admm": lambda A, b, l1: admm(LeastSquares(A, b), L1(l1), **LIMIT),
    "admm, plain": lambda A, b, l1: admm(LeastSquares(A, b), L1(l1), variant="plain", **LIMIT),
    "admm, iterates": lambda A, b, l1: admm(
        LeastSquares(A, b), L1(l1), stop=["iterates", "objective"], **LIMIT
    ),
    "admm, matrix-free": lambda A, b, l1: admm(LeastSquares(LinearMap(A.mv, A.T.mv), b), L1(l1), max_iter=60),
    "admm, autograd": lambda A, b, l1: admm(by_autograd(A, b), L1(l1), x0=0 * A[0], max_iter=15),
    "fista": lambda A, b, l1: fista(LeastSquares(A, b), L1(l1), **LIMIT),
    "fista, autograd": lambda A, b, l1: fista(by_autograd(A, b), L1(l1), 0 * A[0], **LIMIT),
    "proximal_gradient": lambda A, b, l1: proximal_gradient(LeastSquares(A, b), L1(l1), **LIMIT),
    "lasso": lambda A, b, l1: lasso(A, b, l1, **LIMIT),
    "lasso, fista": lambda A, b, l1: lasso(A, b, l1, "fista", polish=False, **LIMIT),
    "lasso, matrix-free": lambda A, b, l1: lasso(LinearMap(A.mv, A.T.mv), b, l1, max_iter=60),
}
dtypes, decades, seeds = (
    st.sampled_from(list(EXCESS)),
    st.sampled_from([0, 2, 4, 5, 7, -4]),
    st.integers(0, 99),
)


def scales(rng, size, decades):
    """One entry stands out, or a third of them, or they are spread evenly."""
    shares = [np.arange(size) == 0, np.arange(size) < size / 3, rng.random(size)][rng.integers(3)]
    return 10.0 ** (decades * shares)


def least_objective(A, b, l1):
    """Try every pattern of signs. The lasso's minimum is the least-squares fit of one of them."""
    best, lengths = b @ b / 2, np.linalg.norm(A, axis=0)
    for signs in np.array(np.meshgrid(*[[-1, 0, 1]] * A.shape[1])).reshape(A.shape[1], -1).T:
        if (used := signs != 0).any():
            inverse = np.linalg.pinv(A[:, used] / lengths[used])
            x = inverse @ (b - inverse.T @ (l1 * signs / lengths)[used]) / lengths[used]
            best = min(best, np.sum((A[:, used] @ x - b) ** 2) / 2 + l1 * np.abs(x).sum())
    return best


@pytest.mark.parametrize("name", SOLVERS)
@settings(max_examples=25)
@given(dtype=dtypes, rows=decades, columns=decades, seed=seeds, l1=st.sampled_from([0.0, 0.1, 3.0]))
@example(dtype=torch.float64, rows=0, columns=0, seed=0, l1=3.0)
def test_converged_means_optimal(name, dtype, rows, columns, seed, l1):
    rng = np.random.default_rng(seed)
    row_scales, column_scales = scales(rng, 30, rows), scales(rng, 4, columns)
    plain = rng.normal(size=(30, 4)) + 1
    b = row_scales * (plain @ [2, 1, -1, 0]) + np.minimum(row_scales, 1) * rng.normal(size=30)
    A, b = (torch.tensor(value, dtype=dtype) for value in (row_scales[:, None] * plain * column_scales, b))
    result = SOLVERS[name](A, b, l1)
    assert result.converged or rows or columns or "," in name
    if result.converged:
        A, b, x = (tensor.double().numpy() for tensor in (A, b, result.solution))
        # Ten roundings of each row cost this much, which no solver in that dtype can see.
        rounding = np.sum((10 * torch.finfo(dtype).eps * np.abs(A) @ np.abs(x)) ** 2)
        excess = EXCESS[dtype] * (30 if "iterates" in name else 1)
        assert (
            np.sum((A @ x - b) ** 2) / 2 + l1 * np.abs(x).sum()
            <= (1 + excess) * least_objective(A, b, l1) + rounding
        )


@settings(max_examples=20)
@given(dtype=dtypes, rows=decades, columns=decades, seed=seeds, smooth=st.booleans())
@example(dtype=torch.float64, rows=0, columns=0, seed=0, smooth=True)
def test_every_row_of_a_constraint_is_met_in_its_own_units(dtype, rows, columns, seed, smooth):
    rng = np.random.default_rng(seed)
    row_scales, column_scales = scales(rng, 6, rows), scales(rng, 4, columns)
    D, target = rng.normal(size=(6, 4)), rng.normal(size=4)
    c = D @ rng.normal(size=4) - rng.random(6)
    w = cp.Variable(4)
    cost = cp.sum_squares(w - target) / 2 if smooth else cp.norm1(w / column_scales)
    least = cp.Problem(cp.Minimize(cost / column_scales.min() ** (smooth - 1)), [D @ w >= c])
    least.solve(solver=cp.CLARABEL if smooth else cp.HIGHS)
    A, right, M, b = (
        torch.tensor(value, dtype=dtype)
        for value in (row_scales[:, None] * D * column_scales, row_scales * c, np.diag(column_scales), target)
    )
    result = admm(LeastSquares(M, b) if smooth else L1(1.0), NonNegative(), A, c=right, max_iter=400)
    assert result.converged or rows or columns or not smooth
    if result.converged:
        best, w.value = cost.value, result.x.double().numpy() * column_scales
        assert (D @ w.value - c).min() > -3 * EXCESS[dtype]
        assert cost.value <= best * (1 + 3 * EXCESS[dtype]) + EXCESS[dtype] ** 2


@pytest.mark.parametrize("method", ["conditional_gradient", "projected_gradient", "majorize_minimize", "cq"])
@settings(max_examples=10)
@given(dtype=dtypes, rows=decades, columns=decades, seed=seeds)
def test_a_feasible_point_is_feasible(method, dtype, rows, columns, seed):
    rng = np.random.default_rng(seed)
    A = torch.tensor(
        scales(rng, 5, rows)[:, None] * rng.normal(size=(5, 4)) * scales(rng, 4, columns), dtype=dtype
    )
    inside = A @ torch.full((4,), 0.3, dtype=dtype)
    low, high = inside - inside.abs() / 2, inside + inside.abs() / 2
    result = split_feasibility(A, 0 * A[0], L2Ball(1.0), Box(low, high), method=method, tol=1e-4, max_iter=50)
    assert result.status != "infeasible"
    if result.converged:
        image = A @ result.solution
        assert max((image - image.clamp(low, high)).norm(), result.solution.norm() - 1) <= 1.01e-4


@pytest.mark.parametrize(("income", "dtype"), [(6e4, torch.float32), (1e7, torch.float64)])
def test_a_table_with_an_income_column_is_solved_or_the_message_says_why_not(income, dtype):
    rng = np.random.default_rng(2)
    A = np.c_[rng.normal(income, income / 3, 500), rng.normal(40, 10, 500), rng.random((500, 3)) < 0.4]
    b = A @ [60 / income, 0.2, 5, -4, 0] + rng.normal(size=500)
    result = admm(
        LeastSquares(torch.tensor(A, dtype=dtype), torch.tensor(b, dtype=dtype)), L1(10.0), max_iter=500
    )
    x = result.solution.double().numpy()
    ratio = (np.sum((A @ x - b) ** 2) / 2 + 10 * np.abs(x).sum()) / least_objective(A, b, 10.0)
    assert ratio < 1.01 if result.converged else "differ much in scale" in result.message
