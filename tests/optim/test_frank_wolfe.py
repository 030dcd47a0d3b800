import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_splitting as ts
from tests.optim.cases import assert_identical, closure_for, everything
from torch_splitting.prox import Set

_generator = torch.Generator().manual_seed(0)
A = torch.randn(30, 12, generator=_generator, dtype=torch.float64) / 30**0.5
B = A @ torch.randn(12, generator=_generator, dtype=torch.float64)
L = float(torch.linalg.matrix_norm(A, 2) ** 2)
RULES = {
    "classic": {},
    "harmonic": {"step_rule": "harmonic"},
    "constant": {"lr": 0.015},
    "short": {"step_rule": "short", "lipschitz": L},
    "armijo": {"step_rule": "armijo"},
}
SETS = [
    (ts.L1Ball(2.0), lambda x: [cp.norm1(cp.vec(x, "C")) <= 2]),
    (ts.L2Ball(1.0), lambda x: [cp.norm(x, "fro") <= 1]),
    (ts.LinfBall(0.3), lambda x: [cp.abs(x) <= 0.3]),
    (ts.NuclearBall(1.5), lambda x: [cp.normNuc(x) <= 1.5]),
    (ts.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
    (ts.Box(-0.1, 0.4), lambda x: [x >= -0.1, x <= 0.4]),
    (ts.KSparsePolytope(3, 0.5), lambda x: [cp.abs(x) <= 0.5, cp.sum(cp.abs(x)) <= 1.5]),
]


def f(x):
    return (A @ x.flatten() - B).square().sum() / 2


def start(value=1 / 12):
    return torch.full((3, 4), value, dtype=torch.float64, requires_grad=True)


def step(optimizer, loss):
    return optimizer.step(closure_for(optimizer, loss))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("constraint", "conditions"), SETS, ids=[type(s).__name__ for s, _ in SETS])
def test_stays_feasible_and_approaches_the_optimum_within_its_gap(constraint, conditions, rule):
    variable = cp.Variable((3, 4))
    conditions = conditions(variable)
    objective = cp.sum_squares(A.numpy() @ cp.vec(variable, "C") - B.numpy()) / 2
    best = cp.Problem(cp.Minimize(objective), conditions).solve(solver=cp.CLARABEL)
    x = start()
    first = f(x).item()
    optimizer = ts.FrankWolfe([x], constraint, **RULES[rule])
    optimizer.watch = True
    for _ in range(300 if rule in ("constant", "short") else 60):
        loss = step(optimizer, lambda: f(x)).item()
        assert -1e-6 <= loss - best <= optimizer.residuals["gap"] + 1e-6
        variable.value = x.detach().numpy()
        assert all(np.all(condition.expr.value <= 1e-12) for condition in conditions)
        if loss - best < 1e-7:
            break
    assert f(x).item() - best < 0.02 * (first - best)


@pytest.mark.parametrize("rule", RULES)
def test_follows_its_equations_over_several_tensors(rule):
    pieces = [torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in (5, 7)]
    optimizer, x = ts.FrankWolfe(pieces, ts.L2Ball(4.0), **RULES[rule]), torch.zeros(12, dtype=torch.float64)
    for k in range(8):
        step(optimizer, lambda: f(torch.cat(pieces)))
        g = A.T @ (A @ x - B)
        d = torch.cat([-4 * part / part.norm() for part in g.split([5, 7])]) - x
        size = {
            "classic": 2 / (k + 2),
            "harmonic": 1 / (k + 1),
            "constant": 0.015,
            "short": min(1, -g @ d / (L * d @ d)),
            "armijo": max(t for t in 0.5 ** np.arange(20) if f(x + t * d) <= f(x) + 0.1 * t * g @ d),
        }[rule]
        x = x + size * d
        assert_close(torch.cat(pieces), x)
        assert optimizer.hyperparameters(optimizer.param_groups[0])["step_size"] == pytest.approx(float(size))


@pytest.mark.parametrize("momentum", [0.75, "growing"])
def test_the_average_follows_its_equation(momentum):
    x = torch.zeros(3, requires_grad=True)
    optimizer, average = ts.FrankWolfe([x], ts.L2Ball(1.0), lr=1.0, momentum=momentum), 0
    for k in range(12):
        x.grad = torch.randn(3)
        optimizer.step()
        weight = max(1 / (k + 1), 0.25 if momentum == 0.75 else 4 / (k + 8) ** (2 / 3))
        average = (1 - weight) * average + weight * x.grad
        assert_close(x.detach(), -average / average.norm())


def test_averaging_removes_the_bias_of_minibatches():
    def run(momentum):
        x, generator = start(), torch.Generator().manual_seed(0)
        optimizer = ts.FrankWolfe([x], ts.L1Ball(2.0), momentum=momentum)
        for rows in torch.randint(30, (800, 2), generator=generator):
            step(optimizer, lambda rows=rows: 7.5 * (A[rows] @ x.flatten() - B[rows]).square().sum())
        optimizer.zero_grad()
        f(x).backward()
        return optimizer.gap()

    assert max(run(0.98), run("growing")) < run(0.0) / 2


def test_gap_is_the_residual_and_changes_nothing():
    x = start()
    optimizer = ts.FrankWolfe([x], ts.L1Ball(2.0), momentum=0.5)
    with pytest.raises(RuntimeError, match="backward"):
        optimizer.gap()
    f(x).backward()
    before = everything(optimizer)
    expected = float((x.detach() * x.grad).sum() + 2 * x.grad.abs().max())
    assert optimizer.gap() == pytest.approx(expected)
    assert_identical(everything(optimizer), before)
    optimizer.watch = True
    optimizer.step()
    assert optimizer.residuals == {"gap": pytest.approx(expected)}


@pytest.mark.parametrize("rule", RULES)
def test_a_start_outside_is_projected_and_so_is_one_that_a_new_set_leaves_outside(rule):
    x = start(1e6)
    optimizer = ts.FrankWolfe([x], ts.L1Ball(3.0), **RULES[rule])
    step(optimizer, lambda: f(x))
    assert_close(x, start(0.25))
    assert optimizer.param_groups[0]["iteration"] == 0
    step(optimizer, lambda: f(x))
    optimizer.param_groups[0]["constraint"] = ts.L1Ball(0.1)
    step(optimizer, lambda: f(x))
    assert x.abs().sum().item() == pytest.approx(0.1)


def test_a_free_group_takes_gradient_steps_and_stays_out_of_the_gap():
    x, bias = start(), torch.ones(2, requires_grad=True)
    optimizer = ts.FrankWolfe([{"params": [x]}, {"params": [bias], "constraint": None}], ts.L1Ball(2.0), 0.1)
    optimizer.watch = True
    (f(x) + bias.square().sum()).backward()
    gap = float((x.detach() * x.grad).sum() + 2 * x.grad.abs().max())
    optimizer.step()
    assert_close(bias.detach(), torch.full((2,), 0.8))
    assert optimizer.residuals["gap"] == pytest.approx(gap)


def test_the_nuclear_oracle_takes_no_svd(monkeypatch):
    x, target = torch.zeros(200, 180, requires_grad=True), torch.randn(200, 180)
    optimizer = ts.FrankWolfe([x], ts.NuclearBall(50.0))
    step(optimizer, lambda: (x - target).square().sum())  # this one checks the start
    with monkeypatch.context() as patch:
        patch.delattr(torch.linalg, "svd")
        for _ in range(3):
            step(optimizer, lambda: (x - target).square().sum())
    assert torch.linalg.matrix_rank(x) == 4


def test_armijo_repeats_the_noise_and_keeps_the_gradient():
    x, noise = start(), []
    optimizer = ts.FrankWolfe([x], ts.L1Ball(50.0), step_rule="armijo")

    def closure():
        optimizer.zero_grad(set_to_none=False)
        noise.append(torch.rand(()).item())
        (loss := f(x)).backward()
        return loss

    optimizer.step(closure)
    assert len(noise) > 2
    assert len(set(noise)) == 1
    assert_close(x.grad, torch.func.grad(f)(start().detach()))
    with pytest.raises(TypeError, match="closure"):
        optimizer.step()


def test_a_closure_that_raises_during_the_search_changes_nothing():
    x, scales = start(), [1.0, 100.0]
    optimizer = ts.FrankWolfe([x], ts.L1Ball(50.0), step_rule="armijo", momentum=0.5)
    before = everything(optimizer)
    with pytest.raises(IndexError):
        step(optimizer, lambda: scales.pop(0) * f(x))
    assert_identical(everything(optimizer), before)


def test_a_set_of_the_users_with_a_wrong_oracle_changes_nothing():
    class Careless(Set):
        def project(self, x):
            return x

        def lmo(self, direction):
            return direction.flatten()

    vector, x = torch.zeros(3, requires_grad=True), start()
    optimizer = ts.FrankWolfe([vector, x], Careless())
    before = everything(optimizer)
    with pytest.raises(ValueError, match=r"lmo of .*Careless.* returned shape \(12,\)"):
        step(optimizer, lambda: f(x) + vector.sum())
    assert_identical(everything(optimizer), before)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_steps_below_the_resolution_add_up(dtype):
    x = torch.full((2,), 0.5, dtype=dtype, requires_grad=True)
    optimizer = ts.FrankWolfe([x], ts.LinfBall(1.0), lr=2e-4, momentum=0.5)
    x.grad = -torch.ones_like(x)
    for _ in range(200):
        optimizer.step()
    assert_close(x.detach(), torch.full_like(x, 1 - 0.5 * (1 - 2e-4) ** 200), rtol=0, atol=0)
    assert {tensor.dtype for tensor in optimizer.state[x].values()} == {torch.float32}


def test_a_large_lr_cannot_leave_the_set():
    x = start()
    step(ts.FrankWolfe([x], ts.L1Ball(2.0), lr=7.0), lambda: f(x))
    assert x.abs().sum() == 2


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"constraint": ts.NonNegative()}, "NonNegative"),
        ({"constraint": ts.TopK(2)}, "TopK"),
        ({"constraint": ts.L1(0.1)}, "L1"),
        ({"constraint": ts.L2Ball(1.0, center=[0.0] * 5)}, "center"),
        ({"constraint": ts.L1Ball(1.0), "step_rule": "constant"}, "needs lr"),
    ],
)
def test_refusals(options, match):
    with pytest.raises((TypeError, ValueError), match=match):
        ts.FrankWolfe([start()], **options)
