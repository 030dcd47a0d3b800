import itertools

import pytest
import torch

from tests.solvers.composite import assert_stationary, lasso_objective, lasso_optimum, logistic, randn
from torch_splitting import L0, L1, MCP, NonNegative, soft_threshold
from torch_splitting.solvers import LeastSquares, fista, proximal_gradient


@pytest.mark.parametrize("solver", [fista, proximal_gradient])
@pytest.mark.parametrize(
    "options", [{}, {"restart": False}, {"backtracking": False}, {"step": 1e6}, {"step": 1e-8}], ids=str
)
def test_lasso_reaches_the_optimum(solver, options):
    M, b = randn(30, 20), randn(30)
    result = solver(LeastSquares(M, b), L1(2.0), **options)
    assert result.converged
    assert lasso_objective(M, b, 2.0, result.x) == pytest.approx(lasso_optimum(M, b, 2.0), rel=1e-6)
    assert result.x.eq(0).any()


@pytest.mark.parametrize("solver", [fista, proximal_gradient])
def test_logistic_regression_reaches_the_optimum(solver):
    loss, least = logistic(0.02)
    result = solver(loss, L1(0.02), torch.zeros(20, dtype=torch.float64), tol=1e-10)
    assert result.converged
    assert result.history["objective"][-1] == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("as_function", [False, True])
def test_the_iterates_are_those_of_the_textbook(as_function):
    M, b, seen = randn(8, 12), randn(8), []
    f, x = LeastSquares(M, b), torch.zeros(12, dtype=torch.float64)
    options = {"step": 0.02, "backtracking": False, "restart": False, "max_iter": 15, "callback": seen.append}
    fista((lambda x: f(x)) if as_function else f, L1(0.5), x, **options)
    y, t = x, 1.0
    assert len(seen) == 15
    for iterate in seen:
        new, new_t = soft_threshold(y - 0.02 * M.T @ (M @ y - b), 0.01), (1 + (1 + 4 * t * t) ** 0.5) / 2
        x, y, t = new, new + (t - 1) / new_t * (new - x), new_t
        torch.testing.assert_close(iterate.x, x)


def test_momentum_and_restart_each_save_iterations():
    f = LeastSquares(randn(60, 20) * torch.logspace(0, -1.3, 20), randn(60))
    runs = [fista(f, L1(0.01), backtracking=False, **options) for options in ({}, {"restart": False})]
    plain = proximal_gradient(f, L1(0.01), backtracking=False, max_iter=2 * runs[0].iterations)
    assert runs[0].converged
    assert runs[0].iterations < runs[1].iterations / 2
    assert not plain.converged


@pytest.mark.parametrize("g", [MCP(2.0, 3.0), L0(0.3)], ids=repr)
def test_a_nonconvex_g_ends_at_a_stationary_point(g):
    f = LeastSquares(randn(30, 40), randn(30))
    assert_stationary(f, g, fista(f, g).x)
    objective = proximal_gradient(f, g, max_iter=100).history["objective"]
    assert all(new <= old + 1e-12 for old, new in itertools.pairwise(objective))


def test_backtracking_stays_inside_the_domain_of_f():
    rates = torch.tensor([0.2, 5.0, 30.0], dtype=torch.float64)
    result = fista(lambda x: (rates * x - x.log()).sum(), NonNegative(), torch.ones_like(rates))
    assert result.converged
    torch.testing.assert_close(result.x, 1 / rates)


def test_too_long_a_fixed_step_is_reported():
    result = fista(LeastSquares(randn(9, 4), randn(9)), L1(0.1), step=100.0, backtracking=False)
    assert (result.converged, result.status) == (False, "diverged")
    assert "shorten the step" in result.message


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="pass x0"):
        fista(torch.sum, L1(1.0))
    with pytest.raises(ValueError, match="needs a step"):
        fista(torch.sum, L1(1.0), torch.ones(2), backtracking=False)
    with pytest.raises(TypeError, match="f must be smooth"):
        fista(L1(1.0), L1(1.0), torch.ones(2))
