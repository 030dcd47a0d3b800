import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import nn
from torch.testing import assert_close

from torch_splitting import (
    Box,
    HalfSpace,
    Hyperplane,
    L1Ball,
    L2Ball,
    NonNegative,
    NuclearBall,
    RankLimit,
    TopK,
)
from torch_splitting.solvers import LinearMap, split_feasibility

NONLINEAR = ["conditional_gradient", "projected_gradient", "majorize_minimize"]
METHODS = [*NONLINEAR, "cq"]
STARTS = [(math.pi, -math.log(6)), (1e8, 1e9), (0.0, 0.0)]
Q = L2Ball(1.0, center=[0.0, 1.8, 3.0])


def paraboloid(x):
    return torch.stack([x[0], x[1], 2 * x[0] ** 2 + 2 * x[1] ** 2 + 1])


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def assert_solves_the_paper(result, order):
    a, b = result.x.tolist()
    assert result.converged
    assert np.linalg.norm([a, b], order) <= 1 + 2e-6
    assert math.dist((a, b, 2 * a * a + 2 * b * b + 1), (0, 1.8, 3)) <= 1 + 1e-6


def linear_problem(rows=6, columns=10):
    A = torch.randn(rows, columns, dtype=torch.float64)
    solution = torch.randn(columns, dtype=torch.float64)
    return A, A @ (0.8 * solution / solution.norm()), torch.zeros(columns, dtype=torch.float64)


def path(*args, **options):
    points = []
    split_feasibility(*args, callback=lambda it: points.append(it.x), **options)
    return points


@pytest.mark.parametrize("method", NONLINEAR)
@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize(("C", "order"), [(L2Ball(1.0), 2), (L1Ball(1.0), 1)], ids=["1", "2"])
def test_the_papers_problems_are_solved(C, order, start, method):
    result = split_feasibility(paraboloid, double(start), C, Q, method=method)
    assert_solves_the_paper(result, order)
    assert len(result.history["objective"]) == result.iterations
    if order == 1 and method == "conditional_gradient":
        assert result.x.count_nonzero() == 1


@pytest.mark.parametrize("start", STARTS)
def test_projected_gradient_solves_problem_2_without_relaxing_it(start):
    result = split_feasibility(paraboloid, double(start), TopK(1), Q, method="projected_gradient")
    assert_solves_the_paper(result, 0)


@pytest.mark.parametrize("rule", ["classic", "harmonic", "constant", "armijo", "short"])
@pytest.mark.parametrize("start", STARTS)
def test_every_step_rule_solves_problem_1(rule, start):
    step = 0.5 if rule == "constant" else None
    result = split_feasibility(paraboloid, double(start), L2Ball(1.0), Q, step_rule=rule, step=step)
    assert_solves_the_paper(result, 2)


@pytest.mark.parametrize("rule", ["classic", "harmonic", "constant", "armijo", "short"])
def test_conditional_gradient_follows_its_equations(rule):
    A, b, x = linear_problem()

    def p(x):
        return (A @ x - b).square().sum() / 2

    options = {"step_rule": rule, "step": 0.3 if rule == "constant" else None, "max_iter": 8}
    points = path(A, x, L1Ball(5.0), Box(b, b), **options)
    assert len(points) == 8
    for k, point in enumerate(points):
        gradient = A.T @ (A @ x - b)
        d = -5 * gradient.sign() * (gradient.abs() == gradient.abs().max()) - x
        step = {
            "classic": 2 / (k + 2),
            "harmonic": 1 / (k + 1),
            "constant": 0.3,
            "armijo": max(t for t in 0.5 ** np.arange(30) if p(x + t * d) <= p(x) + 0.1 * t * gradient @ d),
            "short": min(1, -gradient @ d / (torch.linalg.matrix_norm(A, 2) ** 2 * d @ d)),
        }[rule]
        x = x + step * d
        assert_close(point, x)


def test_cq_follows_its_equation_from_outside():
    A, b, x = linear_problem()
    x = x + 3
    points = path(A, x, Box(-1.0, 1.0), Box(b - 0.1, b + 0.1), method="cq", step=0.02, max_iter=5)
    assert len(points) == 5
    for point in points:
        x = (x - 0.02 * A.T @ (A @ x - (A @ x).clamp(b - 0.1, b + 0.1))).clamp(-1, 1)
        assert_close(point, x)


@pytest.mark.parametrize("shape", [(6, 10), (10, 6)])
def test_majorize_minimize_follows_its_equation(shape):
    A, b, x = linear_problem(*shape)
    x = x + 3
    points = path(A, x, (Box(-1.0, 1.0), 0.3), (Box(b, b), 0.7), method="majorize_minimize", max_iter=3)
    assert len(points) == 3
    for point in points:
        gradient = 0.3 * (x - x.clamp(-1, 1)) + 0.7 * A.T @ (A @ x - b)
        x = x - torch.linalg.solve(0.3 * torch.eye(len(x), dtype=x.dtype) + 0.7 * A.T @ A, gradient)
        assert_close(point, x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_several_weighted_sets_on_each_side(method, dtype):
    A, b, x0 = (tensor.to(dtype) for tensor in linear_problem())
    C = [HalfSpace(torch.ones(10), 1.5), (L2Ball(1.0), 2.0), (Box(-0.6, 0.6), 5.0)]
    result = split_feasibility(A, x0 + 5, C, [(L2Ball(0.5, b), 0.5), Box(b - 0.3, b + 0.3)], method=method)
    x = result.x
    assert result.converged
    assert x.dtype == dtype
    assert len(result.distances) == 5
    excess = [x.sum() - 1.5, x.norm() - 1, x.abs().max() - 0.6, (A @ x - b).norm() - 0.5]
    assert max(*excess, (A @ x - b).abs().max() - 0.3) <= (4e-4 if dtype is torch.float32 else 4e-6)


@pytest.mark.parametrize("method", METHODS)
def test_an_infeasible_problem_is_proved_so_at_its_least_violation(method):
    A, b, x0 = linear_problem()
    Q = [(L2Ball(0.5, 9 * b), 3.0), (Box(-0.1, 0.1), 0.5)]
    result = split_feasibility(A, x0, (L2Ball(1.0), 2.0), Q, method=method)
    assert (result.converged, result.status) == (False, "infeasible")
    x = cp.Variable(10)
    y = A.numpy() @ x
    p = 1.5 * cp.pos(cp.norm(y - 9 * b.numpy()) - 0.5) ** 2 + 0.25 * cp.sum_squares(cp.pos(cp.abs(y) - 0.1))
    held = method != "majorize_minimize"
    objective = p if held else p + cp.pos(cp.norm(x) - 1) ** 2
    best = cp.Problem(cp.Minimize(objective), [cp.norm(x) <= 1] if held else []).solve()
    assert result.history["objective"][-1] == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("method", NONLINEAR)
def test_a_small_gap_is_not_success(method):
    result = split_feasibility(paraboloid, double([0.1, 0.2]), L2Ball(0.5), Q, method=method)
    assert (result.converged, result.status) == (False, "locally_infeasible")
    assert "No feasible point found" in result.message


@pytest.mark.parametrize("method", METHODS[1:])
def test_parallel_hyperplanes_have_no_feasible_point(method):
    C, Q = Hyperplane([1.0, 1.0], 0.0), Hyperplane([1.0, 1.0], 1.0)
    assert split_feasibility(1.0, double([3.0, 1.0]), C, Q, method=method).status == "locally_infeasible"


@pytest.mark.parametrize("method", METHODS)
def test_rounding_is_never_taken_for_infeasibility(method):
    A, b, x0 = (tensor.float() for tensor in linear_problem(10, 4))
    result = split_feasibility(A, x0, L2Ball(1.0), Box(b, b), method=method, tol=1e-12)
    assert result.status == "stalled"
    assert max(result.distances) < 1e-4


@pytest.mark.parametrize("method", NONLINEAR[:2])
def test_a_large_module_forms_no_jacobian(method):
    n, products = 10_000, []
    module = nn.Sequential(nn.Unflatten(0, (1, n)), nn.Conv1d(1, 1, 5), nn.Tanh(), nn.Flatten(0)).double()
    module.register_full_backward_hook(lambda _, __, outputs: products.append(outputs[0].shape))
    target = module(torch.rand(n, dtype=torch.float64) - 0.5).detach()
    with torch.profiler.profile(profile_memory=True) as profile:
        result = split_feasibility(
            module, torch.zeros(n).double(), Box(-1.0, 1.0), L2Ball(1.0, target), method=method
        )
    assert result.converged
    assert (module(result.x) - target).norm() <= 1 + 1e-6
    assert len(products) <= result.iterations + 1 < 200
    assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) < 50 * n * 8
    assert all(parameter.grad is None for parameter in module.parameters())


@pytest.mark.parametrize("method", METHODS)
def test_every_form_of_a_linear_map_gives_the_same_point(method):
    A, b, x0 = linear_problem()
    forms = [A.numpy(), A.to_sparse(), scipy.sparse.csr_array(A), LinearMap(A.mv, A.T.mv), (A.mv, A.T.mv)]
    forms += [scipy.sparse.linalg.aslinearoperator(A.numpy())] + ([] if method == "cq" else [A.mv])
    expected = split_feasibility(A, x0, L2Ball(1.0), L2Ball(0.2, b), method=method).x
    for form in forms:
        assert_close(split_feasibility(form, x0, L2Ball(1.0), L2Ball(0.2, b), method=method).x, expected)


@pytest.mark.parametrize("method", NONLINEAR)
def test_a_matrix_variable(method):
    target = torch.outer(torch.randn(5), torch.randn(4)).double()
    radius = 1.5 * float(target.norm())
    x0, Q = torch.zeros_like(target), L2Ball(0.1, target[::2])
    x = split_feasibility(lambda x: x[::2], x0, NuclearBall(radius), Q, method=method).x
    assert torch.linalg.svdvals(x).sum() <= radius + 1e-5
    assert (x - target)[::2].norm() <= 0.1 + 1e-6


@pytest.mark.parametrize("method", METHODS[1:])
def test_no_set_on_the_left(method):
    A, b, x0 = linear_problem()
    result = split_feasibility(A, x0, None, Box(b, b), method=method)
    assert (A @ result.x - b).norm() <= 1e-6


def test_a_feasible_start_is_returned_as_a_copy():
    x0 = double([0.0, 1.0])
    result = split_feasibility(paraboloid, x0, L2Ball(1.0), Q)
    assert (result.converged, result.iterations) == (True, 0)
    assert torch.equal(result.x, x0)
    assert result.x.data_ptr() != x0.data_ptr()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_differentiates_where_autograd_is_off(mode):
    with mode():
        assert split_feasibility(paraboloid, double([0.5, 0.0]), L2Ball(1.0), Q).converged


def test_the_other_ways_to_stop():
    A, b, x0 = linear_problem()
    problem = A, x0, L2Ball(1.0), Box(b, b)
    assert split_feasibility(*problem, max_iter=2).status == "max_iter"
    stopped = split_feasibility(*problem, callback=lambda it: it.iteration == 3)
    assert (stopped.status, stopped.iterations) == ("callback", 3)
    diverged = split_feasibility(A, x0, None, Box(b, b), method="projected_gradient", step=10.0)
    assert diverged.status == "diverged"
    assert diverged.x.isfinite().all()


@pytest.mark.parametrize("method", NONLINEAR)
def test_a_line_search_backs_out_of_nan(method):
    x0 = double([2.0, 2.0])
    result = split_feasibility(torch.log, x0, Box(-3.0, 3.0), Box(-3.0, -2.0), method=method)
    assert result.converged
    assert ((result.x.log() + 2.5).abs() <= 0.5 + 1e-6).all()


@pytest.mark.parametrize(
    ("change", "error", "match"),
    [
        ({"C": NonNegative()}, ValueError, r"conditional_gradient.*NonNegative\(\)"),
        ({"C": HalfSpace([1.0, 0.0])}, ValueError, "conditional_gradient.*HalfSpace"),
        ({"C": TopK(1)}, ValueError, "conditional_gradient.*TopK"),
        ({"C": TopK(1), "method": "cq"}, ValueError, "cq.*TopK"),
        ({"F": nn.Linear(3, 2)}, ValueError, r"F fails on x0 \(shape \(2,\)"),
        ({"C": None}, ValueError, "conditional_gradient.*no set"),
        ({"F": torch.sin, "method": "cq"}, ValueError, "cq.*linear map"),
        ({"x0": torch.ones(2, 2), "Q": RankLimit(1), "method": "cq"}, ValueError, "cq.*RankLimit"),
        ({"method": "cq", "step": 2.5}, ValueError, "below 2/L = 2 "),
        ({"Q": Q}, ValueError, "L2Ball.*cannot serve in Q"),
        ({"Q": []}, ValueError, "Q must hold"),
        ({"Q": [torch.relu]}, TypeError, "Q must be a Set"),
        ({"C": (L2Ball(1.0), -1.0)}, ValueError, "weight of L2Ball"),
        ({"F": lambda x: x.detach()}, ValueError, "autograd finds no path"),
        ({"F": lambda x: x.tolist()}, TypeError, "result of F"),
        ({"F": lambda x: x / 0}, ValueError, r"F\(x0\)"),
        ({"F": torch.eye(3)}, ValueError, "does not fit"),
        ({"x0": torch.tensor([math.nan, 0.0])}, ValueError, "x0 contains NaN"),
        ({"method": "newton"}, ValueError, "method must be"),
        ({"step_rule": "constant"}, ValueError, "go together"),
        ({"step": 1.5}, ValueError, r"\(0, 1\]"),
        ({"step_rule": "short", "method": "cq"}, ValueError, "is for method"),
        ({"step": 0.1, "method": "majorize_minimize"}, ValueError, "searches"),
        ({"shrink": 1.0}, ValueError, "shrink"),
        ({"sufficient_decrease": 0.5}, ValueError, "sufficient_decrease"),
        ({"tol": -1.0}, ValueError, "tol"),
    ],
)
def test_refusals(change, error, match):
    arguments = {"F": torch.eye(2), "x0": torch.ones(2), "C": L2Ball(1.0), "Q": Box(0.0, 0.5)}
    with pytest.raises(error, match=match):
        split_feasibility(**arguments | change)
