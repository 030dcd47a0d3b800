import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_splitting as ts
from tests.optim.cases import assert_identical, everything

every_scheme = pytest.mark.parametrize(
    "scheme",
    [{"difference": d, "directions": q} for d in ("forward", "central") for q in (1, 3)],
    ids=lambda scheme: "{difference}-{directions}".format(**scheme),
)


def f(x):
    return (x - 1).cos().sum() + x.square().sum()


@every_scheme
def test_follows_its_equation(scheme):
    pieces, seen = [torch.randn(size, dtype=torch.float64) for size in (2, 3)], []
    groups = [{"params": pieces[:1]}, {"params": pieces[1:], "lr": 0.03, "smoothing": 0.2}]
    optimizer = ts.RSGF(groups, lr=0.01, prox=ts.L1(2.0), smoothing=0.1, **scheme)
    lr, mu = torch.tensor([[0.01] * 2 + [0.03] * 3, [0.1] * 2 + [0.2] * 3], dtype=torch.float64)
    for _ in range(3):
        x = torch.cat(pieces)
        seen.clear()
        optimizer.step(lambda: (seen.append(torch.cat(pieces)), f(seen[-1]))[1])
        if scheme["difference"] == "forward":
            assert torch.equal(seen[0], x)
            estimates = [(f(point) - f(x)) * (point - x) / mu**2 for point in seen[1:]]
        else:
            assert_close(seen[1::2], [2 * x - point for point in seen[::2]])
            estimates = [(f(point) - f(2 * x - point)) / 2 * (point - x) / mu**2 for point in seen[::2]]
        assert len(estimates) == scheme["directions"]
        point = x - lr * sum(estimates) / len(estimates)
        assert_close(torch.cat(pieces), point.sign() * (point.abs() - 2 * lr).clamp(min=0))


def test_directions_are_standard_normal_and_independent():
    pieces, seen = [torch.zeros(300, 500), torch.zeros(300, 500)], []
    optimizer = ts.RSGF(pieces, lr=0.1, smoothing=1.0, directions=2, seed=0)
    for _ in range(2):
        optimizer.step(lambda: (seen.append(torch.stack(pieces)), 0.0)[1])
    blocks = torch.stack([seen[i] for i in (1, 2, 4, 5)]).view(8, -1)[:, : 2 * 65500].reshape(16, -1)
    assert_close(blocks @ blocks.T / 65500, torch.eye(16), atol=0.025, rtol=0)


def test_the_mean_estimate_is_the_gradient():
    x = torch.tensor([0.3, -1.0, 2.0], dtype=torch.float64)
    before, gradient = x.clone(), torch.func.grad(f)(x)
    optimizer = ts.RSGF([x], lr=1.0, directions=2000)
    optimizer.watch = True
    optimizer.step(lambda: f(x))
    assert (before - x - gradient).norm() < 0.1 * gradient.norm()
    assert optimizer.residuals["gradient_norm"] == pytest.approx(float(gradient.norm()), rel=0.05)


@every_scheme
def test_every_evaluation_of_a_step_sees_the_same_noise(scheme):
    optimizer, draws = ts.RSGF([torch.zeros(2)], lr=0.1, **scheme), []
    for _ in range(3):
        draws.append(set())
        optimizer.step(lambda: draws[-1].add((torch.rand(()).item(), np.random.rand(), random.random())) or 0)
    assert [len(step) for step in draws] == [1, 1, 1]
    assert all(len(set(source)) == 3 for source in zip(*(step.pop() for step in draws), strict=True))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_builds_no_graph_and_allocates_less_than_one_tensor(dtype):
    params = [nn.Parameter(torch.zeros(1000, 1000, dtype=dtype)) for _ in range(3)]
    optimizer = ts.RSGF(params, lr=0.1, directions=2, difference="central")

    def closure():
        assert not torch.is_grad_enabled()
        return params[0][0, 0] + params[2][5, 5]

    optimizer.step(closure)
    with torch.profiler.profile(profile_memory=True) as profile:
        optimizer.step(closure)
    events = sorted(profile.events(), key=lambda event: event.time_range.start)
    peak = np.cumsum([event.self_cpu_memory_usage for event in events]).max()
    assert 0 < peak < params[0].nbytes
    assert all(param.grad is None for param in params)


@every_scheme
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_step_of_size_zero_leaves_the_parameters(scheme, dtype):
    still, moving = torch.randn(50).relu().to(dtype), torch.zeros(2)
    before = still.clone()
    optimizer = ts.RSGF([{"params": [still]}, {"params": [moving]}], lr=0.0, **scheme)
    optimizer.step(lambda: f(still.float()))
    assert torch.equal(still, before)
    optimizer.param_groups[1]["lr"] = 0.1  # now it is perturbed, and put back
    optimizer.step(lambda: f(still.float()) + f(moving))
    assert_close(still, before, rtol=3e-7, atol=2e-9)
    assert torch.equal(still == 0, before == 0)
    assert moving.all()


@every_scheme
def test_a_closure_that_raises_at_any_call_leaves_the_parameters(scheme):
    calls = 2 * scheme["directions"] if scheme["difference"] == "central" else scheme["directions"] + 1
    for good_calls in range(calls):
        x, losses = torch.ones(4, dtype=torch.float64), list(range(good_calls))
        optimizer = ts.RSGF([x], lr=0.1, **scheme)
        with pytest.raises(IndexError):
            optimizer.step(losses.pop)
        assert_close(x, torch.ones_like(x), rtol=1e-15, atol=0)
        assert optimizer.param_groups[0]["iteration"] == 0


def test_a_prox_that_raises_changes_nothing():
    x = torch.ones(4)
    optimizer = ts.RSGF([x], lr=0.1, prox=lambda x, step: x[:2])
    before = everything(optimizer)
    with pytest.raises(ValueError, match="returned shape"):
        optimizer.step(lambda: f(x))
    assert_identical(everything(optimizer), before)


def test_a_joint_prox_counts_a_frozen_parameter_and_leaves_it():
    x, frozen = torch.ones(4), nn.Parameter(torch.tensor([9.0, 0.1]), requires_grad=False)
    ts.RSGF([x, frozen], lr=0.01, prox=ts.TopK(3, scope="group")).step(lambda: f(x))
    assert x.count_nonzero() == 2
    assert torch.equal(frozen, torch.tensor([9.0, 0.1]))


def test_the_memory_layout_does_not_change_the_step():
    def run(x):
        ts.RSGF([x], lr=0.1, seed=1).step(lambda: x[3, 4] - x[250, 7])
        return x

    assert torch.equal(run(torch.zeros(300, 400)), run(torch.zeros(400, 300).T))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_steps_below_the_resolution_add_up(dtype):
    x = torch.ones(1, dtype=dtype)
    optimizer = ts.RSGF([x], lr=1e-4, smoothing=0.1, seed=0)
    for _ in range(400):
        optimizer.step(lambda: -x.float().sum())
    assert x.item() == pytest.approx(1.04, abs=0.01)


def test_divergence_gives_no_finite_number_and_no_error():
    x = torch.ones(3)
    ts.RSGF([x], lr=1.0).step(lambda: 1e200 * x.sum().item())
    assert not x.isfinite().any()


def test_a_wrong_closure_is_explained():
    x = nn.Parameter(torch.ones(3))
    optimizer = ts.RSGF([x], lr=0.1)
    with pytest.raises(TypeError, match="needs a closure"):
        optimizer.step()
    with pytest.raises(TypeError, match="single number, got None"):
        optimizer.step(lambda: None)
    with pytest.raises(TypeError, match=r"single number, got shape \(3,\)"):
        optimizer.step(lambda: x * 2)
    with pytest.raises(RuntimeError, match="not call backward"):
        optimizer.step(lambda: x.sum().backward())
    assert (x == 1).all()
