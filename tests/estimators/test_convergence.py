"""With a constant step, variance reduction reaches the optimum where plain minibatches stall."""

import functools

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from tests.estimators.problems import data, logistic
from torch_splitting import L1L2, SAG, SAGA, SARAH, SCSG, SDR, SPIDER, SVRG, FixedBatchSampler, indexed

DATASET, L1, L2 = data(100), 0.04, 0.01


def objective(weights, l1):
    margins = (2 * DATASET.tensors[1] - 1) * (DATASET.tensors[0] @ weights)
    return (
        torch.log1p(torch.exp(-margins)).mean() + l1 * weights.abs().sum() + L2 / 2 * weights @ weights
    ).item()


@functools.cache
def solution(l1):
    """Iterate to a point that meets the optimality conditions to 1e-14."""
    (inputs, labels), weights = DATASET.tensors, torch.zeros(4).double()
    for _ in range(1000):
        slope = inputs.T @ (torch.sigmoid(inputs @ weights) - labels) / len(labels) + L2 * weights
        weights = nn.functional.softshrink(weights - slope, l1)
    assert torch.where(weights == 0, slope.abs() - l1, (slope + l1 * weights.sign()).abs()).max() < 1e-14
    return weights


def run(method, optimizer_for, l1, loader=None, **options):
    """Return the weights, and the relative gap after each epoch: 60 of them, or until it is 1e-10."""
    model = nn.Linear(4, 1, bias=False).double()
    loader = indexed(loader or DataLoader(DATASET, 12, shuffle=True))
    optimizer, gaps = optimizer_for(model.parameters()), []
    estimator = method and method(model, logistic(model), loader, **options)

    def backward(batch):
        if estimator:
            return estimator.backward(batch)
        optimizer.zero_grad()
        return logistic(model)(batch.batch).backward()

    while len(gaps) < 60 and min(gaps, default=1) > 1e-10:
        for batch in loader:
            optimizer.step(functools.partial(backward, batch))
        gaps.append(objective(model.weight[0], l1) / objective(solution(l1), l1) - 1)
    return model.weight[0], gaps


SDR_SETTINGS = pytest.mark.parametrize(
    "settings",
    [{"momentum": 0, "gradient_at": "x"}, {"momentum": 0}, {}],
    ids=["the paper's, at x", "at z", "defaults"],
)


def sdr(settings):
    return functools.partial(SDR, gamma=0.5, prox=L1L2(L1, L2), **settings)


@SDR_SETTINGS
@pytest.mark.parametrize("method", [SVRG, SARAH, SAGA])
def test_sdr_reaches_a_gap_of_1e_8_with_exact_zeros(method, settings):
    weights, gaps = run(method, sdr(settings), L1)
    assert abs(gaps[-1]) < 1e-8
    assert (weights == 0).any()
    assert torch.equal(weights == 0, solution(L1) == 0)


@SDR_SETTINGS
def test_plain_minibatches_stall_at_the_same_step(settings):
    assert min(run(None, sdr(settings), L1)[1]) > 1e-5


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (SVRG, {}),
        (SARAH, {}),
        (SPIDER, {"max_norm": 0.05}),
        (SCSG, {"anchor_size": 24}),
        (SAGA, {}),
        (SAG, {}),
    ],
)
def test_every_estimator_converges_under_torch_sgd(method, options):
    loader = DataLoader(DATASET, batch_sampler=FixedBatchSampler(DATASET, 12, replacement=method is SAG))
    sgd = functools.partial(torch.optim.SGD, lr=0.5, weight_decay=L2)
    assert abs(run(method, sgd, 0, loader, **options)[1][-1]) < 1e-8


def test_at_x_the_gradients_are_taken_at_x_and_an_error_leaves_z():
    model, points = nn.Linear(4, 1, bias=False).double(), []

    def loss_fn(batch):
        points.append(model.weight.detach().clone())
        return logistic(model)(batch)

    sarah = SARAH(model, loss_fn, [DATASET.tensors], period=9)
    optimizer, xs = sdr({"gradient_at": "x"})(model.parameters()), [model.weight.detach().clone()]
    for _ in range(3):
        optimizer.step(lambda: sarah.backward(DATASET[:12]))
        xs.append(optimizer.state[model.weight]["x"].clone())
    assert torch.equal(torch.cat(points[-2:]), torch.cat(xs[1:3]))
    z = model.weight.detach().clone()
    with pytest.raises(RuntimeError, match="shapes"):
        optimizer.step(lambda: sarah.backward((torch.ones(2, 9).double(), torch.ones(2))))
    assert torch.equal(model.weight, z)
    assert not torch.equal(z, xs[-1])
