"""What all solvers have in common, because one driver runs them."""

import pytest
import torch

import torch_splitting as ts
from tests.test_monitor import scalars

A = torch.randn(12, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
B = A[:, :2].sum(1) + 0.1 * A[:, 2].sin()


def two_phase(**options):
    x = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    budget = {"runs": 2, "steps": 200, "samples": 2, "lr": 0.03, "random_stop": False, "prox": ts.L1(1.0)}
    return ts.solvers.two_phase([x], lambda: (A @ x - B).square().sum() / 2, **budget, **options)


def split_feasibility(**options):
    near = ts.L2Ball(0.3, B)
    return ts.solvers.split_feasibility(A, A[0] * 0, ts.TopK(2), near, method="projected_gradient", **options)


SOLVERS = {
    "admm": lambda **options: ts.solvers.admm(ts.solvers.LeastSquares(A, B), ts.L1(1.0), **options),
    "fista": lambda **options: ts.solvers.fista(ts.solvers.LeastSquares(A, B), ts.L1(1.0), **options),
    "lasso": lambda **options: ts.solvers.lasso(A, B, 1.0, polish=False, **options),
    "split_feasibility": split_feasibility,
    "two_phase": two_phase,
}
every_solver = pytest.mark.parametrize("name", SOLVERS)


@every_solver
def test_the_solution_has_the_exact_zeros(name):
    assert SOLVERS[name]().solution.nonzero().flatten().tolist() == [0, 1]


@every_solver
@pytest.mark.parametrize("spelling", ["log_dir", "tensorboard"])
def test_the_history_is_logged_until_the_callback_stops_it(name, spelling, tmp_path):
    result = SOLVERS[name](callback=lambda it: it.iteration == 1, **{spelling: tmp_path})
    assert (result.status, result.converged, result.iterations) == ("callback", False, 1)
    expected = {f"{name}/{key}": {1: pytest.approx(values[0])} for key, values in result.history.items()}
    del expected[f"{name}/time"]
    assert scalars(tmp_path) == expected


@every_solver
def test_a_bad_log_dir_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match="two spellings"):
        SOLVERS[name](log_dir=tmp_path, tensorboard=tmp_path)
    with pytest.raises(TypeError, match="log_dir must be a folder"):
        SOLVERS[name](log_dir=True)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_the_norm_neither_overflows_nor_underflows(scale):
    from torch_splitting._core.numerics import norm

    assert norm(scale * torch.tensor([3.0, 4.0])) == pytest.approx(5 * scale, rel=1e-6, abs=0)
