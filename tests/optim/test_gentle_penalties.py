"""However small its gradient, a penalty moves a weight no further under AdamSDR than Adam would."""

import warnings

import pytest
import torch
from torch import nn

import torch_splitting as ts
from tests.optim.cases import assert_identical, make_params, train

LR, SHAPE = 1e-3, (6, 8)
both_paths = pytest.mark.parametrize("fused", [None, False])


def shrink(x, step):
    return x.sign() * (x.abs() - 1e-3 * step).clamp(min=0)


class DoubledL1(ts.L1):
    def prox(self, x, step):
        return super().prox(x, 2 * step)


class ElementwiseL1(ts.Prox):
    blockwise = finite = True

    def prox(self, x, step):
        return shrink(x, step)

    def value(self, x):
        return 1e-3 * x.abs().sum()


BLOCKWISE = [
    ts.L1(1e-5),
    ts.L2(1e-2),
    ts.L1L2(1e-3, 1.0),
    ts.WeightedL1(torch.linspace(1e-4, 10, 8)),
    ts.L0(1e-4),
    ts.LHalf(1e-4),
    ts.LogSum(1e-4, 1e-3),
    ts.MCP(1e-1, 30.0),
    ts.SCAD(1e-1, 30.0),
    ts.GroupLasso(1e-3),
    ts.GroupLasso(1e-3, dim=1),
    ts.SparseGroupLasso(1e-4, 1e-3),
    ts.IndexedGroupLasso(1e-3, [[0, 1, 2], [3, 4, 5]], dim=0),
    ts.Scaled(ts.L1(1.0), 1e-3),
    ts.PlusL2(ts.Box(-9, 9), 1e-2),
    ts.PlusL2(ts.TopK(48), 1e-2),
    ts.Shifted(ts.L1(1e-3), torch.zeros(SHAPE)),
    ts.Tied(ts.GroupLasso(1e-3)),
    ts.Coupled(ts.GroupLasso(1e-3), [torch.arange(6)], [0], [6]),
    ts.FixedSupport(torch.ones(SHAPE, dtype=torch.bool), ts.L1(1e-3)),
    ElementwiseL1(),
]
OTHERS = [
    ts.Nuclear(1e-3),
    ts.TV1D(1e-3),
    ts.TV2D(1e-3),
    ts.PlusL2(ts.L2Ball(99.0), 1e-2),
    ts.Tied(ts.Nuclear(1e-3)),
    ts.NonzeroSlices(ts.L1(1e-3), [(1,)]),
    DoubledL1(1e-3),
    shrink,
    lambda x, step: x.div_(1 + step),
]


def start(dtype=torch.float32):
    return ((0.1 + 0.1 * torch.rand(SHAPE)) * torch.randn(SHAPE).sign()).to(dtype)


@both_paths
@pytest.mark.parametrize("scale", [0.0, 1e-9])
@pytest.mark.parametrize("prox", BLOCKWISE + OTHERS, ids=lambda prox: repr(prox)[:50].split(" at ")[0])
def test_with_next_to_no_gradient_a_weight_moves_by_about_lr(prox, scale, fused):
    w = start()
    optimizer = ts.AdamSDR([w], LR, prox, fused=fused)
    for _ in range(3):
        before = w.clone()
        w.grad = scale * torch.randn(SHAPE)
        optimizer.step()
        # A gradient of 1e-9 beside eps = 1e-8 adds up to 2·lr·g/(g + eps), and the penalty is not idle.
        assert LR / 10 < (w - before).abs().max() <= LR * (1.6 if scale else 1.001)


@both_paths
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("prox", [ts.L1(1e-5), ts.GroupLasso(1e-5)], ids=repr)
def test_it_falls_to_an_exact_zero_at_the_pace_of_adam_with_the_penalty_in_the_loss(prox, dtype, fused):
    ours = torch.full(SHAPE, 1 / 32, dtype=dtype)
    adams = torch.full(SHAPE, 1 / 32, dtype=torch.float64, requires_grad=True)
    optimizer, adam = ts.AdamSDR([ours], LR, prox, fused=fused), torch.optim.Adam([adams], LR, eps=1e-12)
    ours.grad = torch.zeros_like(ours)
    for _ in range(20):
        adam.zero_grad()
        prox.value(adams).backward()
        adam.step()
        optimizer.step()
    torch.testing.assert_close(ours.double(), adams.detach(), rtol=0.01, atol=0)
    with pytest.warns(UserWarning, match="has zeroed all of"):  # noqa: PT031
        for _ in range(20):
            optimizer.step()
    assert not ours.any()


@both_paths
@pytest.mark.parametrize(
    ("prox", "holds"),
    [
        (ts.PlusL2(ts.Box(0.0, 0.05), 1.0), lambda w: w.min() >= 0 and w.max() <= 0.05),
        (ts.Shifted(ts.PlusL2(ts.NonNegative(), 1.0), 0.5), lambda w: w.min() >= 0.5),
        (ts.PlusL2(ts.TopK(5), 1.0), lambda w: w.count_nonzero() == 5),
        (ts.PlusL2(ts.L2Ball(0.1), 1.0), lambda w: 0.09 < w.norm() <= 0.1001),
        (ts.FixedSupport(torch.eye(*SHAPE).bool(), ts.L1(1.0)), lambda w: w.count_nonzero() == 6),
        (lambda x, step: shrink(x, step).clamp(min=0), lambda w: w.min() == 0 and w.max() > 0.1),
    ],
)
def test_a_constraint_in_the_operator_holds_at_once(prox, holds, fused):
    w = start()
    w.grad = torch.zeros(SHAPE)
    ts.AdamSDR([w], LR, prox, fused=fused).step()
    assert holds(w)


def test_a_users_hard_threshold_takes_no_weight_that_is_far_from_zero():
    w = start()
    w.grad, before = torch.zeros(SHAPE), w.clone()
    ts.AdamSDR([w], LR, lambda x, step: x * (x * x > 2e-4 * step)).step()
    assert torch.equal(w, before)


def test_the_nuclear_norm_still_gives_an_exactly_low_rank():
    w = start(torch.float64)
    aim = torch.outer(torch.randn(6), torch.randn(8)).double()
    optimizer = ts.AdamSDR([w], 0.01, ts.Nuclear(1e-6))
    for _ in range(600):
        w.grad = 1e-6 * (w - aim)
        optimizer.step()
    assert torch.linalg.matrix_rank(w, atol=1e-12) == 1
    torch.testing.assert_close(w, ts.Nuclear(1.0).prox(aim, 1.0), rtol=0, atol=0.02)


@pytest.mark.parametrize("generator", [None, torch.Generator()])
def test_code_that_moves_weights_whatever_its_step_does_not_slow_the_descent(generator):
    w = torch.zeros(SHAPE)
    w.grad = torch.ones(SHAPE)
    ts.AdamSDR([w], LR, lambda x, step: x + (torch.rand(SHAPE, generator=generator) < 0.5)).step()
    assert w.min().item() == pytest.approx(-2 * LR)


def test_a_users_blockwise_operator_runs_as_the_built_in_one():
    runs = make_params(torch.float64), make_params(torch.float64)
    for params, prox in zip(runs, (ElementwiseL1(), ts.L1(1e-3)), strict=True):
        train(ts.AdamSDR(params, 0.01, prox), params, 10)
    torch.testing.assert_close(*runs)


def test_a_resnet_with_zero_scales_keeps_its_branches():
    torchvision = pytest.importorskip("torchvision")
    model = torchvision.models.resnet18(num_classes=4, zero_init_residual=True)
    optimizer = ts.AdamSDR(ts.param_groups(model, ts.L1(1e-5), select="layers"), LR)
    for _ in range(3):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(torch.randn(4, 3, 32, 32)), torch.arange(4)).backward()
        optimizer.step()
    assert min((x != 0).float().mean() for x in model.parameters() if x.dim() == 4) > 0.8


METHODS = [ts.SDR, ts.AdamSDR, ts.ProxSGD, ts.InertialADMM, ts.RSG, ts.RSGF]


def messages(method, prox, model, steps=30):
    optimizer = method(model.named_parameters(), lr=0.1, prox=prox)

    def closure():
        optimizer.zero_grad()
        loss = 1e-4 * model(torch.randn(8, 4)).square().mean()
        return loss if method is ts.RSGF else loss.backward()

    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(steps):
            optimizer.step(closure)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("prox", [ts.L1(1.0), ts.GroupLasso(3.0), lambda x, step: shrink(x, 1e3 * step)])
def test_any_optimizer_names_the_weights_and_scales_that_a_penalty_empties(method, prox):
    said = messages(method, prox, nn.Sequential(nn.Linear(4, 3), nn.LayerNorm(3)))
    assert (said.count("0.weight"), said.count("1.weight"), said.count("bias")) == (1, 1, 0)


@pytest.mark.parametrize("method", METHODS)
def test_a_mild_penalty_gets_no_warning(method):
    assert messages(method, ts.L1(1e-7), nn.Linear(4, 3)) == ""


def test_a_tensor_that_is_emptied_late_is_named_within_a_hundred_steps():
    w = torch.ones(2, 2)
    w.grad = torch.zeros(2, 2)
    optimizer = ts.SDR([w], 1.0, ts.L1(1 / 950))
    with warnings.catch_warnings(action="error"):
        for _ in range(999):
            optimizer.step()
    with pytest.warns(UserWarning, match=r"has zeroed all of parameter 0 of its group \(shape \(2, 2\)\)"):
        optimizer.step()
    assert_identical(w, torch.zeros(2, 2))
