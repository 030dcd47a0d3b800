"""What AdamW accepts, AdamSDR accepts too, or it says what to write instead."""

import inspect

import pytest
import torch

import torch_splitting as ts
from tests.kernels.test_agreement import after_steps
from tests.optim.cases import Case, assert_identical, copies, make_params, through_a_file, train

AMSGRAD = {"lr": 0.02, "amsgrad": True, "betas": (0.9, 0.5)}
SMOOTH = {"prox": ts.TopK(sparsity=0.5, power=2), "feedback": 1}


def test_every_default_of_adamw_is_taken():
    arguments = list(inspect.signature(torch.optim.AdamW).parameters.values())[1:]
    defaults = {argument.name: argument.default for argument in arguments}
    runs = make_params(), make_params()
    train(ts.AdamSDR(runs[0], **defaults), runs[0], 3)
    train(ts.AdamSDR(runs[1], betas=(0.9, 0.999), weight_decay=0.01, foreach=True), runs[1], 3)
    assert_identical(*runs)
    ts.sparse_optimizer(torch.nn.Linear(9, 9), 0.5, 10, **defaults)


@pytest.mark.parametrize(
    ("arguments", "options", "advice"),
    [
        ((1e-3, (0.9, 0.999)), {}, r"write betas=\(0.9, 0.999\)"),
        ((), {"eps": 0.0}, "write eps=1e-15"),
        ((), {"capturable": True}, "CUDA graph, so leave it out"),
        ((), {"differentiable": True}, "cannot follow a step, so leave it out"),
    ],
)
def test_what_cannot_be_done_is_refused_with_what_to_write(arguments, options, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        ts.AdamSDR(make_params(), *arguments, **options)


def test_frozen_integers_are_refused_with_what_to_write():
    packed = torch.nn.Parameter(torch.zeros(3, dtype=torch.uint8), requires_grad=False)
    with pytest.raises(TypeError, match=r"if p.requires_grad\]"):
        ts.AdamSDR([*make_params(), packed])


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("options", [{}, SMOOTH, {"prox": ts.GroupLasso(0.0)}, {"prox": ts.Nuclear(0.0)}])
def test_amsgrad_keeps_the_largest_mean_square_as_torch_does(options, fused):
    ours, theirs = torch.ones(4, 3), torch.ones(4, 3)
    optimizer, peer = (
        ts.AdamSDR([ours], fused=fused, **AMSGRAD, **options),
        torch.optim.AdamW([theirs], **AMSGRAD),
    )
    for scale in (1.0, 9.0, 0.1, 0.1, 0.1):
        ours.grad = theirs.grad = scale * torch.randn(4, 3)
        optimizer.step()
        peer.step()
    for key in ("exp_avg", "exp_avg_sq", "max_exp_avg_sq"):
        torch.testing.assert_close(optimizer.state[ours][key], peer.state[theirs][key])


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("prox", [None, ts.GroupLasso(0.0), ts.Nuclear(0.0)], ids=repr)
def test_amsgrad_divides_by_the_largest(prox, fused):
    w = torch.zeros(1, 1, dtype=torch.float64)
    optimizer = ts.AdamSDR([w], 1.0, prox, betas=(0.0, 0.0), eps=1e-12, amsgrad=True, fused=fused)
    for gradient in (10.0, 1.0):
        w.grad = torch.full_like(w, gradient)
        optimizer.step()
    assert w.item() == pytest.approx(-(2 * 10) / 10 - (2 * 1 - 10) / 10)


@pytest.mark.extension
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize(
    "prox", [None, ts.L1(0.3), ts.MCP(0.3, 3.0), ts.GroupLasso(2.0), SMOOTH["prox"]], ids=repr
)
def test_amsgrad_is_the_same_fused_and_plain(prox, dtype):
    case = Case("amsgrad", ts.AdamSDR, AMSGRAD | {"feedback": int(prox is SMOOTH["prox"])})
    specs = [([37, 65], "contiguous", "contiguous")]
    fused, plain = (after_steps(case, prox, dtype, specs, fused) for fused in (True, False))
    torch.testing.assert_close(fused, plain, rtol=2e-5, atol=2e-5)


def test_amsgrad_resumes_and_is_not_written_where_it_is_off():
    optimizer = ts.AdamSDR(params := make_params(), **AMSGRAD)
    train(optimizer, params, 4)
    resumed = ts.AdamSDR(others := copies(params))
    assert "amsgrad" not in resumed.state_dict()["param_groups"][0]
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    train(optimizer, params, range(4, 8))
    train(resumed, others, range(4, 8))
    assert_identical(params, others)
