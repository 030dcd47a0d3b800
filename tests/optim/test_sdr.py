import functools

import pytest
import torch
from torch.optim.lr_scheduler import CyclicLR, StepLR

from tests.optim.cases import closure_for, make_params, train
from tests.optim.problems import gradient, logistic, minimise, sklearn_logistic
from torch_splitting import L1L2, SDR, ProxSGD

L1, L2 = 0.03, 0.02
NET = L1L2(L1, L2)


def plain_prox(v, step):
    return v.sign() * (v.abs() - step * L1).clamp(min=0) / (1 + step * L2)


@pytest.mark.parametrize("fused", [None, False])
def test_at_x_is_algorithm_1_iterate_by_iterate(fused):
    gamma, x = 0.4, torch.randn(15, dtype=torch.float64)
    y, w = x.clone(), x.clone().requires_grad_()
    optimizer = SDR([w], gamma, NET, momentum=0, gradient_at="x", fused=fused)
    optimizer.watch = True
    for _ in range(100):
        x = y - gamma * gradient(logistic, x)
        z = plain_prox(2 * x - y, gamma)
        y = y + z - x
        optimizer.step(closure_for(optimizer, lambda: logistic(w)))
        torch.testing.assert_close(w.detach(), z, rtol=0, atol=1e-12)
        torch.testing.assert_close(optimizer.state[w]["x"], x, rtol=0, atol=1e-12)
        assert optimizer.residuals["fixed_point"] == pytest.approx((z - x).norm().item(), abs=1e-12)


def test_at_z_is_the_reflected_step_on_averaged_gradients():
    z = torch.randn(15, dtype=torch.float64)
    last, w = torch.zeros_like(z), z.clone().requires_grad_()
    optimizer = SDR([w], 0.4, NET, weight_decay=0.1)
    for _ in range(50):
        average = 0.9 * last + 0.1 * (gradient(logistic, z) + 0.1 * z)
        z, last = plain_prox(z + 0.4 * (last - 2 * average), 0.4), average
        optimizer.step(closure_for(optimizer, lambda: logistic(w)))
        torch.testing.assert_close(w.detach(), z, rtol=0, atol=1e-12)
    assert list(optimizer.state[w]) == ["average"]


@pytest.mark.parametrize(
    ("build", "schedule"),
    [
        (functools.partial(SDR, gamma=0.5), None),
        (functools.partial(SDR, gamma=1.5), None),
        (functools.partial(SDR, gamma=0.7, momentum=0), None),
        (functools.partial(SDR, gamma=0.7, momentum=0, gradient_at="x"), None),
        (functools.partial(SDR, gamma=0.5, gradient_at="x"), lambda o: CyclicLR(o, 0.3, 0.9, 7)),
        (functools.partial(SDR, gamma=1.0), lambda o: StepLR(o, 100, 0.8)),
        (functools.partial(ProxSGD, lr=1.0), None),
        (functools.partial(ProxSGD, lr=0.3, momentum=0.7), None),
    ],
)
def test_reaches_the_optimum_whatever_the_step(build, schedule):
    best = sklearn_logistic(L1, L2)
    w, optimizer = minimise(logistic, functools.partial(build, prox=NET), 700, schedule)
    optimum = (logistic(best) + L1 * best.abs().sum() + L2 / 2 * best @ best).item()
    assert logistic(w).item() + optimizer.regularizer_value() == pytest.approx(optimum, rel=1e-8)
    assert torch.equal(w != 0, best != 0)
    assert 0 < (w != 0).sum() < len(w)
    torch.testing.assert_close(w, best, rtol=0, atol=1e-7)


def test_weight_decay_at_x_equals_the_same_term_in_the_loss():
    at_x = functools.partial(SDR, prox=NET, gradient_at="x")
    decayed, _ = minimise(logistic, functools.partial(at_x, weight_decay=0.2), 20)
    in_loss, _ = minimise(lambda w: logistic(w) + 0.1 * w @ w, at_x, 20)
    torch.testing.assert_close(decayed, in_loss, rtol=0, atol=1e-12)


def test_gamma_and_lr_are_one_option():
    a, b = make_params()
    assert SDR([a]).param_groups[0]["lr"] == 0.5
    assert SDR([a], lr=0.1).param_groups[0]["lr"] == SDR([a], gamma=0.1).param_groups[0]["lr"] == 0.1
    optimizer = SDR([{"params": [a], "gamma": 0.2}, {"params": [b], "lr": 0.3}])
    assert [group["lr"] for group in optimizer.param_groups] == [0.2, 0.3]
    optimizer.param_groups[0]["lr"] = 0.05
    optimizer.param_groups[1]["gamma"] = 0.01
    optimizer.step()
    assert [group["lr"] for group in optimizer.param_groups] == [0.05, 0.01]
    with pytest.raises(ValueError, match="two spellings"):
        SDR([a], gamma=0.5, lr=0.1)
    with pytest.raises(ValueError, match="two spellings"):
        SDR([{"params": [a], "gamma": 0.2, "lr": 0.3}])


def test_at_x_needs_a_closure():
    with pytest.raises(ValueError, match=r"step\(closure\)"):
        SDR(make_params(), gradient_at="x").step()


@pytest.mark.parametrize("momentum", [0.0, 0.9])
def test_prox_sgd_without_a_prox_is_torch_sgd(momentum):
    results = []
    for optimizer in (ProxSGD, torch.optim.SGD):
        results.append(params := make_params(torch.float64))
        train(optimizer(params, lr=0.05, momentum=momentum, weight_decay=0.1), params, 20)
    torch.testing.assert_close(*results, rtol=0, atol=1e-12)
