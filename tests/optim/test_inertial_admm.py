import functools

import pytest
import torch

from tests.optim.cases import closure_for, through_a_file
from tests.optim.problems import cvxpy_optimum, gradient, logistic, minimise, squares
from torch_splitting import L1, MCP, InertialADMM

SCHEDULES = {
    "rho": lambda step: 1 + step % 3,
    "inertia": lambda step: 0.3 / (1 + step) ** 2,
    "mu": lambda step: 0.5 / (1 + step) ** 2,
}


def gap(loss, l1, w):
    return (loss(w) + l1 * w.abs().sum()).item() / cvxpy_optimum(loss, l1) - 1


@pytest.mark.parametrize("fused", [None, False])
def test_follows_the_equations_iterate_by_iterate(fused):
    eta, z = 0.3, torch.randn(15, dtype=torch.float64)
    x, x_prev, u, m, w = (
        z.clone(),
        z.clone(),
        torch.zeros_like(z),
        torch.zeros_like(z),
        z.clone().requires_grad_(),
    )
    optimizer = InertialADMM([w], eta, L1(0.05), weight_decay=0.1, fused=fused, **SCHEDULES)
    optimizer.watch = True
    for step in range(60):
        rho, alpha, mu = (schedule(step) for schedule in SCHEDULES.values())
        u = u * SCHEDULES["rho"](max(step - 1, 0)) / rho
        m = 0.9 * m + 0.1 * (gradient(logistic, z) + 0.1 * z)
        ahead = x + alpha * (x - x_prev)
        x, x_prev = (ahead - eta * m + eta * rho * (z - u)) / (1 + eta * rho), x
        v = (rho * (x + u) + mu * z) / (rho + mu)
        z, z_prev = v.sign() * (v.abs() - 0.05 / (rho + mu)).clamp(min=0), z
        u = u + x - z

        optimizer.step(closure_for(optimizer, lambda: logistic(w)))
        torch.testing.assert_close(w.detach(), z, rtol=0, atol=1e-12)
        dual = (rho + mu) * (z - z_prev) + (x - ahead) / eta
        assert optimizer.residuals == pytest.approx(
            {"primal": (x - z).norm().item(), "dual": dual.norm().item()}, abs=1e-11
        )
        shown = {"lr": eta, "momentum": 0.9, "rho": rho, "inertia": alpha, "mu": mu}
        assert optimizer.hyperparameters(optimizer.param_groups[0]) == shown


@pytest.mark.parametrize(("loss", "l1"), [(squares, 0.1), (logistic, 0.03)])
@pytest.mark.parametrize(
    "options", [{}, {"adaptive": True}, SCHEDULES], ids=["fixed", "adaptive", "scheduled"]
)
def test_reaches_the_optimum(loss, l1, options):
    w, _ = minimise(loss, functools.partial(InertialADMM, prox=L1(l1), **options), 900)
    assert abs(gap(loss, l1, w)) < 1e-6
    assert (w == 0).any()


@pytest.mark.parametrize("rho", [1e-3, 1e3])
def test_an_adaptive_penalty_recovers_from_a_bad_start(rho):
    build = functools.partial(InertialADMM, prox=L1(0.1), rho=rho)
    assert gap(squares, 0.1, minimise(squares, build, 500)[0]) > 1e-2
    assert gap(squares, 0.1, minimise(squares, functools.partial(build, adaptive="rho"), 500)[0]) < 1e-6


def test_adaptive_inertia_tames_an_unstable_start():
    build = functools.partial(InertialADMM, lr=0.1, prox=L1(0.1), inertia=0.9)
    assert not gap(squares, 0.1, minimise(squares, build, 900)[0]) < 1e-2
    w, optimizer = minimise(squares, functools.partial(build, adaptive=("inertia", "mu")), 900)
    assert gap(squares, 0.1, w) < 1e-6
    shown = optimizer.hyperparameters(optimizer.param_groups[0])
    assert (shown["rho"], shown["inertia"] < 0.3, shown["mu"] < 0.003) == (1, True, True)


def test_a_nonconvex_penalty_ends_at_a_stationary_point():
    w, _ = minimise(squares, functools.partial(InertialADMM, prox=MCP(0.2, 5.0)), 1500)
    grad, kept = gradient(squares, w), w != 0
    slope = w.sign() * (0.2 - w.abs() / 5).clamp(min=0)
    assert 0 < kept.sum() < len(w)
    assert (grad + slope)[kept].abs().max() < 1e-8
    assert grad[~kept].abs().max() <= 0.2


@pytest.mark.parametrize("options", [{}, {"rho": 1e3, "adaptive": True}], ids=["defaults", "adaptive"])
def test_works_on_minibatches(options):
    inputs = torch.randn(2000, 20)
    labels = (inputs[:, :3].sum(1) > 0).float()
    w = torch.zeros(20, requires_grad=True)
    optimizer = InertialADMM([w], prox=L1(0.03), **options)
    for rows in torch.randint(2000, (400, 64)):
        optimizer.zero_grad()
        torch.nn.functional.binary_cross_entropy_with_logits(inputs[rows] @ w, labels[rows]).backward()
        optimizer.step()
    assert ((inputs @ w > 0) == labels).float().mean() > 0.96
    assert (w[3:] == 0).sum() >= 14


def test_the_dual_is_rescaled_while_a_parameter_has_no_gradient():
    w = torch.ones(2, dtype=torch.float64)
    optimizer = InertialADMM([w], prox=L1(0.2))
    w.grad = torch.ones_like(w)
    optimizer.step()
    dual = optimizer.state[w]["z_plus_u"] - w
    w.grad, optimizer.param_groups[0]["rho"] = None, 4.0
    optimizer.step()
    torch.testing.assert_close(4 * (optimizer.state[w]["z_plus_u"] - w), dual)


def test_schedules_resume_and_are_checked():
    build = functools.partial(InertialADMM, prox=L1(0.1), **SCHEDULES)
    w, first = minimise(squares, build, 7)
    second = build([w.requires_grad_()])
    second.load_state_dict(through_a_file(first.state_dict()))
    for _ in range(7):
        second.step(closure_for(second, lambda: squares(w)))
    assert torch.equal(w, minimise(squares, build, 14)[0])
    with pytest.raises(ValueError, match="rho must be above 0, got 0"):
        minimise(squares, functools.partial(InertialADMM, rho=lambda step: 2 - step), 3)
