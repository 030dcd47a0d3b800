"""What all solvers have in common, because one driver runs them."""

import pandas as pd
import pytest
import torch

import torch_splitting as ts
from tests.test_monitor import scalars

A = torch.randn(12, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
B = A[:, :2].sum(1) + 0.1 * A[:, 2].sin()


def two_phase(**options):
    x = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    budget = {"runs": 2, "steps": 200, "samples": 2, "lr": 0.03, "random_stop": False, "prox": ts.L1(1.0)}
    return ts.solvers.two_phase([x], lambda: (A @ x - B).square().sum() / 2, **budget | options)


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


class Overwriting(ts.Set):
    """A box that works in its argument's memory."""

    convex = True

    def project(self, x):
        return x.clamp_(-0.5, 0.5)

    def lmo(self, direction):
        return direction.sign_().mul_(-0.5)


@pytest.mark.parametrize(
    "solve",
    [
        lambda box: ts.solvers.admm(ts.solvers.LeastSquares(A, B), box),
        lambda box: ts.solvers.admm(box, ts.L1(0.1), A, c=B),
        lambda box: ts.solvers.fista(ts.solvers.LeastSquares(A, B), box),
        lambda box: ts.solvers.split_feasibility(A, A[0], box, ts.L2Ball(3.0, B)),
        lambda box: ts.solvers.split_feasibility(A, A[0], box, box, method="projected_gradient"),
    ],
)
def test_a_prox_may_write_into_its_argument(solve):
    result, expected = solve(Overwriting()), solve(ts.Box(-0.5, 0.5))
    assert (result.status, result.iterations) == ("converged", expected.iterations)
    torch.testing.assert_close(result.solution, expected.solution)


def test_a_numeric_data_frame_is_a_matrix_and_a_bad_column_is_named():
    frame = pd.DataFrame({"a": A[:, 0], "b": (A[:, 1] > 0).numpy(), "c": pd.array(range(12), dtype="Int64")})
    matrix = torch.stack([A[:, 0], (A[:, 1] > 0).double(), torch.arange(12.0).double()], 1)
    result = ts.solvers.lasso(frame, pd.Series(B.numpy()), 0.1)
    torch.testing.assert_close(result.solution, ts.solvers.lasso(matrix, B, 0.1).solution)
    with pytest.raises(TypeError, match="column 'town' does not hold real numbers"):
        ts.solvers.LeastSquares(frame.assign(town="Ayr"), B)
    frame.loc[3, "c"] = pd.NA
    with pytest.raises(ValueError, match="column 'c' contains NaN"):
        ts.solvers.lasso(frame, B, 0.1)


def test_two_phase_claims_only_the_tolerance_that_it_tested():
    outcomes = [two_phase(tol=None), two_phase(tol=1e-3, steps=3), two_phase(tol=1e-3)]
    assert [(r.converged, r.status) for r in outcomes] == [(False, "completed")] * 2 + [(True, "converged")]
    with pytest.raises(ValueError, match="select='loss' does not estimate"):
        two_phase(tol=1e-3, select="loss")
