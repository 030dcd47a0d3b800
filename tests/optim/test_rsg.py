import statistics

import pytest
import scipy.stats
import torch
from torch.testing import assert_close

import torch_splitting as ts
from tests.optim import noisy
from tests.optim.cases import assert_identical, closure_for, everything

both = pytest.mark.parametrize("method", [ts.RSG, ts.RSGF])


def run(optimizer, x):
    updates = 0
    while not optimizer.stopped:
        if isinstance(optimizer, ts.RSGF):
            optimizer.step(lambda: noisy.sampled_loss(x))
        else:
            x.grad = noisy.gradient(x) + noisy.noise()
            optimizer.step()
        updates += 1
    return updates


@pytest.mark.parametrize(("method", "steps", "seeds"), [(ts.RSG, 60, 150), (ts.RSGF, 300, 30)])
def test_the_mean_squared_gradient_respects_the_bound(method, steps, seeds):
    squares = []
    for seed in range(seeds):
        x = noisy.start()
        run(method([x], steps=steps, seed=seed, **noisy.CONSTANTS), x)
        squares.append(noisy.squared_gradient(x))
    bound = ts.StepPolicy(steps, dimension=2 if method is ts.RSGF else None, **noisy.CONSTANTS).bound()
    assert statistics.mean(squares) <= bound < noisy.squared_gradient(noisy.start())


@pytest.mark.parametrize("policy", ["rising", "falling"])
def test_the_general_bound_holds_and_is_nearly_tight(policy):
    # Too tight for a few seeds to resolve: each row is a run of its own, and the mean over R is exact.
    x, theory = torch.full((5000, 2), noisy.START), {"steps": 60, "policy": policy} | noisy.CONSTANTS
    optimizer, plan, squares = ts.RSG([x], random_stop=False, **theory), ts.StepPolicy(**theory), []
    for _ in range(60):
        squares.append(noisy.squared_gradient(x) / len(x))
        x.grad = noisy.gradient(x) + noisy.SIGMA / 2**0.5 * torch.randn_like(x)
        optimizer.step()
    mean = statistics.fmean(squares, [plan.weight(k) for k in range(1, 61)])
    assert 0.7 * plan.bound() < mean <= plan.bound()


@both
def test_the_optimizer_draws_the_index_from_its_distribution(method):
    x, k = noisy.start(), torch.arange(1, 7, dtype=torch.float64)
    constants = {"steps": 6, "policy": "rising", "lipschitz": 1.0, "sigma": 5.0}
    counts = torch.tensor([method([x], **constants).stop_index for _ in range(1500)]).bincount()[1:].double()
    steps = k.sqrt() / 30
    weights = 2 * steps - steps**2 if method is ts.RSG else steps / 6**0.5 - 2 * steps**2
    assert scipy.stats.chisquare(counts, 1500 * weights / weights.sum()).pvalue > 0.001


@both
@pytest.mark.parametrize("seed", range(4))
def test_it_stops_after_one_update_fewer_than_the_index(method, seed):
    x = noisy.start()
    optimizer = method([x], lr=0.1, steps=5, seed=seed)
    assert run(optimizer, x) == optimizer.stop_index - 1
    before = everything(optimizer)
    assert optimizer.step(closure_for(optimizer, lambda: x.sum())) == x.sum()
    assert_identical(everything(optimizer)[0], before[0])
    assert optimizer.stopped


@both
def test_it_never_stops_without_a_budget_or_when_told_not_to(method):
    for options in ({}, {"steps": 1, "random_stop": False}):
        optimizer = method([noisy.start()], lr=0.1, **options)
        assert (optimizer.stop_index, optimizer.stopped) == (None, False)


@both
def test_the_default_seed_follows_the_global_one(method):
    def indices():
        torch.manual_seed(3)
        return [method([noisy.start()], lr=0.1, steps=10**9).stop_index for _ in range(2)]

    assert indices() == indices()
    assert len(set(indices())) == 2


@pytest.mark.parametrize("fused", [None, False])
def test_rsg_follows_its_equation_under_a_scheduler(fused):
    x, expected = noisy.start(), noisy.start().detach()
    theory = {"steps": 16, "policy": "falling", "lipschitz": 2.0, "sigma": 1.0, "distance": 1.2}
    optimizer = ts.RSG([x], prox=ts.L1(0.02), random_stop=False, fused=fused, **theory)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
    for k in range(1, 11):
        x.grad = noisy.noise()
        optimizer.step()
        scheduler.step()
        step = min(1 / 2, 1.2 / (16 * k) ** 0.25) * 0.9 ** (k - 1)
        expected = torch.nn.functional.softshrink(expected - step * x.grad, 0.02 * step)
        assert_close(x.detach(), expected)


def test_rsgf_takes_its_step_from_the_size_of_all_groups():
    params = [torch.zeros(size, dtype=torch.float64) for size in (2, 3)]
    optimizer = ts.RSGF([{"params": [p]} for p in params], steps=50, lipschitz=1.0, sigma=3.0)
    for group in optimizer.param_groups:
        assert group["lr"] == pytest.approx(1 / (3 * 50**0.5) / 3)
        assert group["smoothing"] == pytest.approx(1 / (9 * 10))
    with pytest.raises(ValueError, match="its own lr"):
        optimizer.add_param_group({"params": [torch.zeros(1)]})
    assert len(optimizer.param_groups) == 2


@both
def test_an_added_group_joins_the_run(method):
    x = noisy.start()
    optimizer = method([x], lr=0.1, steps=10**6)
    optimizer.step(closure_for(optimizer, lambda: x.sum()))
    optimizer.add_param_group(added := {"params": [noisy.start()]})
    assert added is optimizer.param_groups[1]
    assert (added["iteration"], added["stop_index"]) == (1, optimizer.stop_index)
    with pytest.raises(ValueError, match="steps belongs to the whole run"):
        optimizer.add_param_group({"params": [noisy.start()], "steps": 3})


@both
@pytest.mark.parametrize(
    ("options", "match"),
    [({}, "give lr"), ({"steps": 9, "lipschitz": 1.0}, "sigma"), ({"lr": 0.1, "policy": "rising"}, "rising")],
)
def test_missing_constants_are_named(method, options, match):
    with pytest.raises(ValueError, match=match):
        method([noisy.start()], **options)


@pytest.mark.parametrize("zeroth_order", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_estimated_constants_match_least_squares(zeroth_order, dtype):
    A, b = (torch.randn(24, 4) * torch.tensor([3.0, 1, 1, 1])).to(dtype), torch.randn(24, dtype=dtype)
    x = torch.randn(4, dtype=dtype, requires_grad=not zeroth_order)
    before, batches = x.detach().clone(), torch.arange(24).split(4)
    found = ts.estimate_constants(
        [x], lambda i: (A[i] @ x - b[i]).square().mean() / 2, batches, samples=6, zeroth_order=zeroth_order
    )
    gradients = torch.stack([A[i].T @ (A[i] @ before - b[i]) / 4 for i in batches])
    L = torch.linalg.eigvalsh(A.T @ A / 24)[-1]
    expected = [L, gradients.var(0).sum().sqrt(), ((A @ before - b).square().mean() / L).sqrt()]
    assert list(found) == pytest.approx([float(value) for value in expected], rel=5e-3)
    assert torch.equal(x, before)
    assert x.grad is None


@pytest.mark.parametrize("zeroth_order", [False, True])
def test_estimates_see_through_noise_that_the_loss_draws_itself(zeroth_order):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    options = {"samples": 150, "iterations": 2, "lower_bound": -1.0, "zeroth_order": zeroth_order}
    found = ts.estimate_constants([x], lambda: noisy.sampled_loss(x), **options)
    assert found.lipschitz == pytest.approx(noisy.LIPSCHITZ, rel=1e-3)
    assert found.sigma == pytest.approx(noisy.SIGMA, rel=0.15)


@pytest.mark.parametrize(
    ("loss", "data", "match"),
    [
        (lambda x: x.sum(), None, "no curvature"),
        (lambda x: x.square().sum() - 9, None, "lower_bound"),
        (lambda x: (-x).sqrt().sum(), None, "NaN"),
        (lambda x: x.sum().item(), None, "zeroth-order"),
        (lambda x: x.square().sum(), iter([1]), "ran out"),
    ],
)
def test_an_estimate_that_fails_says_why_and_changes_nothing(loss, data, match):
    x = noisy.start()
    with pytest.raises(ValueError, match=match):
        ts.estimate_constants([x], lambda *_: loss(x), data, samples=2)
    assert torch.equal(x, noisy.start())
