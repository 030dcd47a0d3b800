"""16-bit parameters, autocast, loss scaling, clipping and gradient accumulation."""

import pytest
import torch

import torch_splitting as ts
from tests.optim.cases import (
    ADAM,
    AIDED,
    CASES,
    PROXIMAL,
    assert_identical,
    closure_for,
    everything,
    loss_of,
    make_params,
    through_a_file,
)

HALVES = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
BOTH_PATHS = pytest.mark.parametrize("fused", [None, False])
WITHOUT_CLOSURE = pytest.mark.parametrize("case", [c for c in CASES if not c.needs_closure], ids=str)


@HALVES
@BOTH_PATHS
@pytest.mark.parametrize("case", PROXIMAL + AIDED + ADAM, ids=str)
def test_16_bit_parameters_follow_float32_exactly(case, dtype, fused):
    half = make_params(dtype)
    full = [param.detach().float() for param in half]
    optimizers = case.build(half, fused=fused), case.build(full, fused=fused)
    for _ in range(12):
        for a, b in zip(half, full, strict=True):
            a.grad = torch.randn_like(a)
            b.grad = a.grad.float()
        for optimizer in optimizers:
            optimizer.step(lambda: None)
    for a, b in zip(half, full, strict=True):
        assert_identical(a.detach(), b.to(dtype))
        assert_identical(a.detach() + optimizers[0].state[a]["compensation"], b)
        assert {tensor.dtype for key, tensor in optimizers[0].state[a].items() if key != "step"} == {
            torch.float32
        }


@HALVES
@BOTH_PATHS
def test_a_threshold_below_the_resolution_adds_up_across_checkpoints(dtype, fused):
    param = torch.tensor([1.0, 0.01], dtype=dtype)
    param.grad, saved = torch.zeros_like(param), None
    assert (param[0] - 1e-4) == 1
    for _ in range(100):
        optimizer = ts.SDR([param], gamma=1.0, prox=ts.L1(1e-4), fused=fused)
        if saved:
            optimizer.load_state_dict(saved)
        optimizer.step()
        optimizer.step()
        saved = through_a_file(optimizer.state_dict())
    assert_identical(param, torch.tensor([0.98, 0.0], dtype=dtype))


@pytest.mark.extension
@HALVES
def test_the_kernels_convert_every_value_as_torch_does(dtype):
    every = torch.arange(-(2**15), 2**15).short().view(dtype)
    every = every[every.isfinite()]
    following = (every.view(torch.int16) + 1).view(dtype).float()
    spacing = torch.where(
        following.isinf(), every.float() * torch.finfo(dtype).eps / 2, following - every.float()
    )
    for share in (0, 0.25, 0.5, 0.5001, 3):  # of the way to the next value; 0.5 is a tie
        param, gap = every.clone(), share * spacing
        gap[(every.float() + gap).isinf()] = 0  # beyond float32 as well
        param.grad = torch.zeros_like(param)
        optimizer = ts.ProxSGD([param], lr=0.0, fused=True)
        optimizer.state[param]["compensation"] = gap.clone()
        optimizer.step()
        assert_identical(param, (every.float() + gap).to(dtype))


def test_a_float32_gradient_on_a_16_bit_parameter_keeps_its_precision():
    param = torch.ones(1, dtype=torch.bfloat16, requires_grad=True)
    param.grad_dtype = torch.float32
    optimizer = ts.ProxSGD([param], lr=1.0)
    for _ in range(2):
        param.grad = torch.tensor([1.0001])
        optimizer.step()
    assert (param + optimizer.state[param]["compensation"]).item() == pytest.approx(-1.0002, abs=1e-6)


@WITHOUT_CLOSURE
def test_autocast_with_loss_scaling_and_clipping(case):
    def run(scale):
        params = make_params()
        optimizer, scaler = case.build(params), torch.amp.GradScaler("cpu", init_scale=scale)
        for step in range(40):
            optimizer.zero_grad()
            with torch.autocast("cpu", torch.bfloat16):
                loss = loss_of(params, step)
            scaler.scale(loss).backward()
            scaler.unscale_(optimizer)
            torch.nn.utils.clip_grad_norm_(params, 1.0)
            scaler.step(optimizer)
            scaler.update()
        return params

    torch.manual_seed(0)
    scaled = run(1024.0)
    torch.manual_seed(0)
    assert_identical(scaled, run(1.0))
    assert loss_of(scaled, 99) < 0.9 * loss_of(make_params(), 99)


@WITHOUT_CLOSURE
def test_a_step_that_the_scaler_skips_changes_nothing(case):
    params = make_params()
    optimizer, scaler = case.build(params), torch.amp.GradScaler("cpu")
    optimizer.step(closure_for(optimizer, lambda: loss_of(params)))
    before = everything(optimizer)
    scaler.scale(1e38 * loss_of(params)).backward()
    scaler.step(optimizer)
    scaler.update()
    assert scaler.get_scale() < 2**16
    assert_identical(everything(optimizer), before)


@WITHOUT_CLOSURE
def test_accumulated_gradients_act_as_one_batch(case):
    def run(pieces):
        torch.manual_seed(0)
        params = make_params(torch.float64)
        optimizer = case.build(params)
        for _ in range(5):
            optimizer.zero_grad(set_to_none=False)
            for piece in pieces:
                sum(loss_of(params, step) / 2 for step in piece).backward()
            optimizer.step()
        return params

    torch.testing.assert_close(run([[0], [1]]), run([[0, 1]]), rtol=0, atol=1e-12)
