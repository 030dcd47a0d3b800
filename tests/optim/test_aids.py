"""Preconditioning and feedback."""

import functools

import cvxpy as cp
import pytest
import torch

import torch_splitting as ts
from tests.kernels.test_agreement import after_steps
from tests.optim.cases import AIDED, closure_for, make_params, train
from tests.optim.problems import TARGETS, A, gradient, logistic, minimise, squares

every_case = pytest.mark.parametrize("case", AIDED, ids=str)
COMBINATIONS = [{"precondition": False}, {"feedback": 0, "regrowth": 1}, {"regrowth": 1}, {}]


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("regrowth", [1, 0.3])
def test_follows_the_equations(fused, regrowth):
    z = torch.randn(15, dtype=torch.float64)
    dense, square, last, w = (
        z.clone(),
        torch.full_like(z, 0.01),
        torch.zeros_like(z),
        z.clone().requires_grad_(),
    )
    aids = {"precondition": True, "eps": 0.01, "feedback": 0.9, "regrowth": regrowth}
    optimizer = ts.SDR([w], 0.05, ts.TopK(4), weight_decay=0.1, fused=fused, **aids)
    for _ in range(40):
        grad, seen = gradient(logistic, z), z + 0.9 * (dense - z)
        square = 0.99 * square + 0.01 * grad**2
        scaled = grad / (square.sqrt() + 0.01)
        scaled[z == 0] *= regrowth
        average = 0.9 * last + 0.1 * (scaled + 0.1 * seen)
        dense, last = seen + 0.05 * (last - 2 * average), average
        z = dense * (dense.abs() >= dense.abs().sort().values[-4])
        optimizer.step(closure_for(optimizer, lambda: logistic(w)))
        torch.testing.assert_close(w.detach(), z, rtol=0, atol=1e-12)


@pytest.mark.extension
@every_case
@pytest.mark.parametrize("options", COMBINATIONS, ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16], ids=str)
def test_fused_and_plain_agree(case, options, dtype):
    case = type(case)(case.name, case.optimizer, case.options | options)
    specs = [([37, 65], "contiguous", "contiguous"), ([3, 4], "gaps", "reversed")]
    results = [after_steps(case, ts.Box(0.0, 0.5), dtype, specs, fused) for fused in (True, False)]
    torch.testing.assert_close(*results)


@every_case
@pytest.mark.parametrize("options", COMBINATIONS, ids=str)
@pytest.mark.parametrize("low", [-0.8, 0.0])
def test_a_convex_problem_keeps_its_solution(case, options, low):
    x = cp.Variable(A.shape[1])
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - TARGETS)), [x >= low, x <= 0.8]).solve(solver=cp.CLARABEL)
    settings = {
        "prox": ts.Box(low, 0.8),
        "weight_decay": 0,
        "lr": 0.2,
        "eps": 0.3,
        "feedback": 0.9,
    } | options
    w, _ = minimise(squares, functools.partial(case.build, **settings), 1200)
    torch.testing.assert_close(w, torch.from_numpy(x.value), rtol=0, atol=1e-5)


@every_case
def test_feedback_lets_a_pruned_weight_return(case):
    def final(feedback, regrowth=1):
        w = torch.tensor([1.0, 0.0], requires_grad=True)
        aids = {"feedback": feedback, "regrowth": regrowth, "precondition": False}
        optimizer = case.build([w], prox=ts.TopK(1), weight_decay=0, **aids)
        for _ in range(600):
            optimizer.step(closure_for(optimizer, lambda: (w - torch.tensor([1.0, 3.0])).square().sum() / 2))
        return w.tolist()

    assert final(0) == pytest.approx([1, 0], abs=1e-2)
    assert final(0.9) == pytest.approx([0, 3], abs=1e-2)
    assert final(0.9, regrowth=0.1) == pytest.approx([1, 0], abs=1e-2)  # it fades before it is large enough


@every_case
def test_an_aid_that_would_change_the_solution_is_refused(case):
    with pytest.raises(ValueError, match=r"precondition=True.*L2Ball"):
        case.build(make_params(), prox=ts.L2Ball(1.0))
    with pytest.raises(ValueError, match=r"feedback=0.99.*L1"):
        case.build(make_params(), prox=ts.L1(1.0), precondition=False, regrowth=1)
    with pytest.raises(ValueError, match=r"regrowth=0.5.*L1Ball"):
        case.build(make_params(), prox=ts.L1Ball(1.0), precondition=False)
    with pytest.raises(ValueError, match=r"regrowth=0.5 needs feedback"):
        case.build(make_params(), feedback=0)


@every_case
def test_frozen_zeros_stay_and_a_switched_off_aid_leaves_no_stale_state(case):
    params = make_params()
    optimizer = case.build(params)
    train(optimizer, params, 5)
    zeros = params[0] == 0
    ts.freeze_zeros(optimizer)
    train(optimizer, params, 20)
    assert torch.equal(params[0] == 0, zeros)
    optimizer.param_groups[0].update(feedback=0, regrowth=1, precondition=False)
    train(optimizer, params, 1)
    assert not {"dense", "mean_square"} & optimizer.state[params[0]].keys()
