import math
import sys

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.solvers.composite import lasso_objective, lasso_optimum, randn
from torch_splitting import L1, Box, L2Ball, NonNegative
from torch_splitting.solvers import LeastSquares, LinearMap, admm, fista, lasso

SOLVERS = {
    "admm": lambda M, b, **options: admm(LeastSquares(M, b), L1(0.1), **options),
    "fista": lambda M, b, **options: fista(LeastSquares(M, b), L1(0.1), **options),
    "lasso": lambda M, b, **options: lasso(M, b, 0.1, polish=False, **options),
}


@pytest.mark.parametrize(
    ("stop", "words"), [("residuals", "residuals"), ("iterates", "x and z"), ("objective", "objective")]
)
def test_each_rule_stops_at_the_optimum_and_says_so(stop, words):
    M, b, seen = randn(20, 40), randn(20), []
    result = admm(LeastSquares(M, b), L1(1.0), stop=stop, tol=1e-8, callback=seen.append)
    assert result.converged
    assert words in result.message
    assert lasso_objective(M, b, 1.0, result.z) == pytest.approx(lasso_optimum(M, b, 1.0), rel=1e-6)
    for old, new in zip(seen[-4:-1], seen[-3:], strict=True):
        if stop == "iterates":
            assert (new.z - old.z).norm() <= 1.01e-8 * old.z.norm()
        if stop == "objective":
            assert new.values["objective"] == pytest.approx(old.values["objective"], rel=1e-8)


@pytest.mark.parametrize("rho", [1e-12, 1e12, 1e25])
def test_iterates_that_stand_still_are_not_called_converged(rho):
    f = LeastSquares(randn(20, 40), randn(20))
    result = admm(
        f, L1(1.0), variant="plain", rho=rho, stop=["residuals", "iterates", "objective"], max_iter=50
    )
    assert (result.converged, result.status) == (False, "max_iter")


@pytest.mark.parametrize("solver", ["admm", "fista"])
def test_a_tolerance_beyond_float32_is_not_claimed(solver):
    assert SOLVERS[solver](torch.randn(20, 10), torch.randn(20), tol=1e-12, max_iter=200).status == "max_iter"


@pytest.mark.parametrize("solver", [admm, fista])
def test_solutions_at_which_a_relative_test_has_nothing_to_hold_on_to(solver):
    M, b = randn(20, 5), randn(20)
    for f, g, expected in (
        (LeastSquares(M, b), L1(1e3), 0 * b[:5]),
        (LeastSquares(M, 0 * b), L1(1.0), 0 * b[:5]),
        (LeastSquares(M, b), None, M.pinverse() @ b),
        (LeastSquares(0 * M, b), L1(1.0), 0 * b[:5]),
    ):
        result = solver(f, g, x0=randn(5), max_iter=300)
        assert result.converged
        torch.testing.assert_close(result.x, expected, atol=1e-6, rtol=0)


INFEASIBLE = {
    "two boxes": lambda: (Box(0, 1), Box(2, 3), 1, -1, torch.zeros(5).double()),
    "ball and box": lambda: (L2Ball(1.0), Box(2, 3), 1, -1, torch.zeros(5).double()),
    "equations": lambda: (LeastSquares(1, randn(4)), L1(1.0), randn(12, 4), randn(12, 3), randn(12)),
    "inequalities": lambda: (lambda x: x @ x, NonNegative(), [[1.0], [-1.0]], -1, [1.0, 1.0]),
    "signs": lambda: (NonNegative(), Box(0, 1), randn(8, 5).abs(), randn(8, 3).abs(), -1),
    "float32": lambda: (
        LeastSquares(1, torch.randn(4)),
        Box(0, 0.1),
        torch.randn(12, 4),
        -1,
        torch.randn(12),
    ),
}


@pytest.mark.parametrize("variant", ["accelerated", "plain"])
@pytest.mark.parametrize("name", INFEASIBLE)
def test_an_infeasible_constraint_is_named(name, variant):
    result = admm(*INFEASIBLE[name](), variant=variant)
    assert (result.converged, result.status) == (False, "infeasible")
    assert "constraint is infeasible" in result.message


def test_a_slow_feasible_problem_is_not_called_infeasible():
    result = admm(LeastSquares(1, randn(5)), Box(50, 51), variant="plain", rho=1e-7, max_iter=100)
    assert result.status == "max_iter"


@pytest.mark.parametrize("solver", [admm, fista])
def test_nan_from_a_prox_and_an_unbounded_problem_do_not_converge(solver):
    result = solver(LeastSquares(1, randn(3)), lambda x, step: x * math.nan)
    assert (result.converged, result.status) == (False, "diverged")
    assert "NaN" in result.message
    assert not solver(torch.sum, L1(0.5), x0=randn(3), max_iter=30).converged


M, b = torch.ones(4, 3), torch.ones(4)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"A": torch.ones(2, 5)}, ValueError, r"A is a matrix of shape \(2, 5\).*shape \(3,\)"),
        ({"B": torch.ones(2, 5)}, ValueError, r"B is a matrix of shape \(2, 5\).*shape \(3,\)"),
        ({"c": torch.ones(2)}, ValueError, r"c has shape \(2,\), but Ax has shape \(3,\)"),
        ({"x0": torch.ones(2)}, ValueError, r"x0 has shape \(2,\)"),
        ({"z0": torch.ones(2)}, ValueError, r"z0 has shape \(2,\)"),
        ({"A": LinearMap(M.mv, (2 * M).T.mv)}, ValueError, "adjoint of A is wrong"),
        ({"B": LinearMap(M.T.mv, (-M).mv)}, ValueError, "adjoint of B is wrong"),
        ({"A": M * math.nan}, ValueError, "A contains NaN"),
        ({"c": torch.full((3,), math.inf)}, ValueError, "c contains infinity"),
        ({"f": lambda x: (x * math.nan).sum(), "x0": b}, ValueError, "NaN.*in the data of f"),
        ({"f": lambda x: x, "x0": b}, TypeError, "one element"),
        ({"f": lambda x: x.detach().sum(), "x0": b}, ValueError, "autograd"),
        ({"f": L1(1.0)}, ValueError, "pass x0"),
        ({"g": L1}, TypeError, "g must be an instance"),
        ({"g": lambda x, step: x[:1]}, ValueError, "prox of g must return"),
        ({"g": lambda x, step: x, "stop": "objective"}, ValueError, "needs the values"),
        ({"rho": 0}, ValueError, "rho must be above 0"),
        ({"rho": lambda k: 1 - k}, ValueError, r"rho\(1\) must be above 0"),
        ({"inertia": 1}, ValueError, "inertia"),
        ({"mu": -1}, ValueError, "mu"),
        ({"relaxation": 2}, ValueError, "relaxation"),
        ({"stop": "never"}, ValueError, "stop must be one of"),
        ({"variant": "fast"}, ValueError, "variant must be one of"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"warm_start": b}, TypeError, "warm_start"),
        ({"callback": 1}, TypeError, "callback"),
        ({"tensorboard": True}, TypeError, "tensorboard"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        admm(**{"f": LeastSquares(M, b), "g": L1(1.0), **arguments})


@pytest.mark.parametrize("solver", SOLVERS)
def test_bad_data_are_named(solver):
    for A, measured, message in (
        (M, b[:3], r"shape \(4, 3\).*shape \(3,\)"),
        (M * math.nan, b, "A contains NaN"),
        (M, b * math.nan, "b contains NaN"),
        (LinearMap(M.mv, (2 * M).T.mv), b, "adjoint of A is wrong"),
        (LinearMap((M * math.nan).mv, M.T.mv), b, "A returns NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            SOLVERS[solver](A, measured)


@pytest.mark.parametrize("solver", SOLVERS)
def test_history_callback_bar_and_tensorboard(solver, tmp_path, capsys):
    M, b = randn(20, 40), randn(20)
    result = SOLVERS[solver](M, b, callback=lambda it: it.iteration == 4, progress=True, tensorboard=tmp_path)
    assert (result.converged, result.status, result.iterations) == (False, "callback", 4)
    assert {len(values) for values in result.history.values()} == {4}
    assert "4/10000" in capsys.readouterr().err
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars(f"{solver}/objective")
    assert [event.value for event in logged] == pytest.approx(result.history["objective"])
    limited = SOLVERS[solver](M, b, max_iter=4)
    assert (limited.converged, limited.status) == (False, "max_iter")
    assert torch.equal(limited.x, result.x)


@pytest.mark.parametrize(
    ("module", "option", "extra"),
    [
        ("tqdm.auto", {"progress": True}, "progress"),
        ("torch.utils.tensorboard", {"tensorboard": "x"}, "tensorboard"),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, module, option, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"torch_splitting\[{extra}\]"):
        SOLVERS["admm"](M, b, **option)
