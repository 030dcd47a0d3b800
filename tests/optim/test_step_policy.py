import math

import pytest
import scipy.stats
import torch

from torch_splitting.optim.step_policy import StepPolicy

L, SIGMA, D, N, n = 2.0, 0.4, 1.5, 12, 5
k = torch.arange(1, N + 1, dtype=torch.float64)
NOISY = {
    "constant": D / (SIGMA * N**0.5) + 0 * k,
    "rising": D * k.sqrt() / (SIGMA * N),
    "falling": D / (SIGMA * (k * N) ** 0.25),
}


def plain_steps(policy, sigma, dimension):
    noisy = NOISY[policy] * SIGMA / sigma
    if dimension is None:
        return noisy.clamp(max=1 / L)
    return noisy.clamp(max=1 / (4 * L * math.sqrt(n + 4))) / math.sqrt(n + 4)


@pytest.mark.parametrize("policy", NOISY)
@pytest.mark.parametrize("sigma", [SIGMA, 1.0, 12.0])
@pytest.mark.parametrize("dimension", [None, n])
def test_steps_follow_their_formulas(policy, sigma, dimension):
    steps = [StepPolicy(N, L, sigma, D, policy, dimension).step_size(i) for i in range(1, N + 1)]
    assert steps == pytest.approx(plain_steps(policy, sigma, dimension).tolist())


@pytest.mark.parametrize("policy", NOISY)
@pytest.mark.parametrize(("sigma", "dimension"), [(0.9, None), (11.0, n)])
def test_the_stopping_index_has_its_distribution(policy, sigma, dimension):
    steps = plain_steps(policy, sigma, dimension)
    weights = 2 * steps - L * steps**2 if dimension is None else steps - 2 * L * (n + 4) * steps**2
    draw = StepPolicy(N, L, sigma, D, policy, dimension).draw_stop_index
    counts = torch.tensor([draw(seed) for seed in range(20_000)]).bincount(minlength=N + 1).double()
    assert counts[0] == 0
    assert scipy.stats.chisquare(counts[1:], 20_000 * weights / weights.sum()).pvalue > 0.001
    if policy == "rising":  # the test can tell these weights from simpler ones
        assert scipy.stats.chisquare(counts[1:]).pvalue < 1e-6
        assert scipy.stats.chisquare(counts[1:], 20_000 * steps / steps.sum()).pvalue < 1e-6


def test_a_huge_budget_costs_nothing():
    assert 10**9 < StepPolicy(10**15, L, SIGMA, D, "falling").draw_stop_index(0) <= 10**15


def test_without_noise_the_step_is_one_over_l():
    assert StepPolicy(N, L, 0.0).step_size(1) == 1 / L


@pytest.mark.parametrize("dimension", [None, n])
def test_the_general_bound_implies_the_closed_form(dimension):
    # Without noise every policy takes the same steps.
    general, closed = (StepPolicy(N, L, 0.0, D, name, dimension).bound() for name in ("falling", "constant"))
    assert 0.7 * closed < general <= closed


def test_the_closed_form_bounds():
    assert StepPolicy(100, 2.0, 3.0, 1.0).bound(2.0) == pytest.approx(2 * (8 / 100 + 5 * 3 / 10))
    zeroth = StepPolicy(100, 2.0, 3.0, 1.0, dimension=5)
    assert zeroth.bound(2.0) == pytest.approx(2 * (12 * 9 * 8 / 100 + 4 * 3 * 3 * 5 / 10))
    assert zeroth.smoothing == pytest.approx(1 / (9 * math.sqrt(200)))


@pytest.mark.parametrize(
    "change", [{"steps": 0}, {"lipschitz": 0.0}, {"sigma": -1.0}, {"distance": 0.0}, {"policy": "flat"}]
)
def test_refusals(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        StepPolicy(**{"steps": N, "lipschitz": L, "sigma": SIGMA} | change)
