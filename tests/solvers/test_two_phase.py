import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_splitting as ts
from tests.optim import noisy
from torch_splitting.solvers import two_phase, two_phase_budget

both = pytest.mark.parametrize("method", ["rsg", "rsgf"])
SMALL = {"runs": 3, "steps": 12, "samples": 4, "lr": 0.05, "seed": 0}


@pytest.mark.parametrize("select", ["gradient", "loss"])
@pytest.mark.parametrize(("method", "steps", "epsilon"), [("rsg", 8, 0.15), ("rsgf", 30, 0.6)])
def test_it_fails_less_often_than_single_runs(method, steps, epsilon, select):
    single = chosen = 0
    samples = 24 if (method, select) == ("rsgf", "gradient") else 6  # random directions add to the noise
    for seed in range(25):
        x = noisy.start()
        options = {"method": method, "select": select, "seed": seed} | noisy.CONSTANTS
        result = two_phase(
            [x], lambda x=x: noisy.sampled_loss(x), runs=4, steps=steps, samples=samples, **options
        )
        single += sum(noisy.squared_gradient(candidate) > epsilon for candidate in result.candidates) / 4
        chosen += noisy.squared_gradient(x) > epsilon
    assert single >= 5
    assert chosen < single / 2


@pytest.mark.parametrize("select", ["gradient", "loss"])
@pytest.mark.parametrize("l1", [0.0, 0.5])
def test_the_scores_are_those_of_the_rule(select, l1):
    x, targets = noisy.start(), torch.randn(4, 2, dtype=torch.float64)
    options = SMALL | {"select": select, "prox": ts.L1(l1) if l1 else None}
    result = two_phase([x], lambda target: (x - target).square().sum() / 2, targets, **options)
    points = result.candidates
    if select == "loss":
        expected = (points[:, None] - targets).square().sum(2).mean(1) / 2 + l1 * points.abs().sum(1)
    else:
        moved = nn.functional.softshrink(points - 0.05 * (points - targets.mean(0)), 0.05 * l1)
        expected = (points - moved).norm(dim=1) / 0.05
    assert result.scores == pytest.approx(expected.tolist())
    assert result.best == expected.argmin()
    assert torch.equal(x, points[result.best])
    assert torch.equal(x, result.x)
    assert (result.status, result.iterations) == ("completed", sum(result.stop_indices) - 3)
    assert x.grad is None


def test_each_run_begins_at_the_start_and_ends_at_its_index():
    x = noisy.start()
    result = two_phase([x], lambda: x.square().sum() / 2, **SMALL)
    assert len(set(result.stop_indices)) > 1
    for candidate, index in zip(result.candidates, result.stop_indices, strict=True):
        assert_close(candidate, noisy.start().detach() * 0.95 ** (index - 1))


@pytest.mark.parametrize("difference", ["forward", "central"])
def test_zeroth_order_scores_estimate_the_gradient_of_a_black_box(difference):
    x = torch.ones(2, dtype=torch.float64)
    options = SMALL | {"runs": 2, "samples": 1000, "method": "rsgf", "difference": difference}
    result = two_phase([x], lambda: float(x @ x) / 2 + 100 * torch.randn(()).item(), **options)
    assert result.scores == pytest.approx(result.candidates.norm(dim=1).tolist(), rel=0.15)


def test_a_module_keeps_the_buffers_of_the_chosen_run():
    model = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2))
    result = two_phase(model, lambda batch: (model(batch) - 1).square().mean(), torch.randn(5, 8, 3), **SMALL)
    assert model[1].num_batches_tracked == result.stop_indices[result.best] - 1


@both
def test_failures_leave_the_start(method):
    x, options = noisy.start(), SMALL | {"method": method}
    with pytest.raises(ValueError, match="ran out"):
        two_phase([x], lambda _: x.sum(), iter(range(6)), **options)
    assert torch.equal(x, noisy.start())
    result = two_phase([x], lambda: math.nan * x.sum(), **options)
    assert (result.converged, result.status) == (False, "diverged")
    assert torch.equal(x, noisy.start())


def test_a_run_that_diverges_is_passed_over():
    x, scales = noisy.start(), iter([math.nan] + [1.0] * 99)
    result = two_phase([x], lambda scale: scale * x.square().sum(), scales, **SMALL)
    assert math.isnan(result.scores[0])
    assert x.isfinite().all()


def test_a_callback_ends_the_first_phase():
    x = noisy.start()
    result = two_phase([x], lambda: x.sum(), callback=lambda it: it.iteration == 1, **SMALL)
    assert (result.status, result.iterations) == ("callback", 1)


def test_the_budget_follows_its_formulas():
    constants = {"lipschitz": 2.0, "sigma": 0.5, "distance": 1.0, "true_distance": 2.0}
    assert two_phase_budget(0.25, 0.1, **constants) == (5, 640**2, 1440)
    assert two_phase_budget(0.25, 0.1, light_tails=True, **constants).samples == 551
    assert two_phase_budget(0.25, 0.1, dimension=5, **constants) == (5, 4320**2, 77760)
    constants["sigma"] = 0.0
    assert two_phase_budget(0.25, 0.5, **constants) == (2, 2048, 1)
    assert two_phase_budget(0.25, 0.5, dimension=5, **constants) == (2, 248832, 1296)


def test_the_budget_reaches_its_target():
    x, budget = noisy.start(), two_phase_budget(0.6, 0.25, **noisy.CONSTANTS)
    assert noisy.squared_gradient(x) > 0.6
    two_phase([x], lambda: noisy.sampled_loss(x), seed=0, **budget._asdict(), **noisy.CONSTANTS)
    assert noisy.squared_gradient(x) <= 0.6


@pytest.mark.parametrize(
    "change", [{"runs": 0}, {"samples": 0}, {"method": "sgd"}, {"select": "last"}, {"lr": -1.0}]
)
def test_refusals(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        two_phase([noisy.start()], lambda: 1 / 0, **SMALL | change)


@pytest.mark.parametrize(
    "change", [{"epsilon": 0.0}, {"failure": 1.0}, {"light_tails": True, "dimension": 3}]
)
def test_budget_refusals(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        two_phase_budget(**{"epsilon": 0.1, "failure": 0.1} | noisy.CONSTANTS | change)
