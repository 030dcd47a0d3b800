"""The caller's settings neither break a call nor are changed by it."""

import contextlib
import contextvars
import copy

import accelerate
import pytest
import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_splitting as ts
from tests.compress.models import HALF, Wired, mlp, pruned, same, train
from torch_splitting import compress

SHARED = ts.TopK(sparsity=0.5, scope="group")


def switches():
    return {
        "flash attention": torch.backends.cuda.flash_sdp_enabled(),
        "cuDNN": (
            torch.backends.cudnn.enabled,
            torch.backends.cudnn.benchmark,
            torch.backends.cudnn.allow_tf32,
        ),
        "oneDNN": torch.backends.mkldnn.enabled,
        "autocast": (torch.is_autocast_enabled("cpu"), torch.get_autocast_dtype("cpu")),
        "autocast's cache": torch.is_autocast_cache_enabled(),
        "autograd": (torch.is_grad_enabled(), torch.is_inference_mode_enabled()),
        "fused attention": torch.backends.mha.get_fastpath_enabled(),
        "precision": torch.get_float32_matmul_precision(),
        "defaults": (torch.get_default_device(), torch.get_default_dtype()),
    }


@contextlib.contextmanager
def matmul_precision(precision):
    torch.set_float32_matmul_precision(precision)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


SETTINGS = {
    "attention kernel": lambda: sdpa_kernel(SDPBackend.MATH),
    "cuDNN": lambda: torch.backends.cudnn.flags(enabled=False, benchmark=True),
    "autocast off": lambda: torch.autocast("cpu", torch.float16, enabled=False, cache_enabled=False),
    "inference mode": torch.inference_mode,
    "default device": lambda: torch.device("meta"),
}
AROUND_A_CALL = SETTINGS | {
    "autocast": lambda: torch.autocast("cpu"),
    "precision": lambda: matmul_precision("medium"),
}


@pytest.mark.parametrize("setting", AROUND_A_CALL)
@pytest.mark.parametrize("prox", [HALF, SHARED], ids=repr)
def test_a_setting_around_prune_stays_and_does_not_spoil_the_result(setting, prox):
    dense, x = mlp(), torch.randn(3, 100, 6)
    expected, model = pruned(dense, x.unbind(), prox), copy.deepcopy(dense)
    with AROUND_A_CALL[setting]():
        before = switches()
        compress.prune(model, x.unbind(), prox)
        assert switches() == before
    if setting == "autocast":  # the layers then get their inputs in 16 bits, as they will in use
        assert (model(x) - dense(x)).norm() < 1.1 * (expected(x) - dense(x)).norm()
    else:
        same(model, expected)
    model(x).sum().backward()  # which inference tensors would refuse


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_setting_inside_the_model_holds_there_and_nowhere_else(setting):
    seen = []

    def forward(m, x):
        outside = switches()
        with SETTINGS[setting]():
            inside = switches()
            x = m.second(m.first(x).relu())
            seen.append(switches() == inside)
        seen.append(switches() == outside)
        return m.third(x)

    parts, data = (
        {name: nn.Linear(6, 6) for name in ("first", "second", "third")},
        torch.randn(3, 30, 6).unbind(),
    )
    before = switches()
    model = pruned(Wired(forward, **parts), data)
    assert switches() == before
    assert seen
    assert all(seen)
    same(model, pruned(Wired(lambda m, x: m.third(m.second(m.first(x).relu())), **parts), data))


def test_the_model_sees_the_callers_context_variables():
    scale = contextvars.ContextVar("scale", default=1.0)
    layer, x = nn.Linear(6, 6), torch.randn(40, 6)
    scale.set(torch.arange(6.0))
    found = pruned(Wired(lambda m, x: m.layer(x * scale.get()), layer=layer), [x])
    same(found.layer, pruned(layer, [x * torch.arange(6.0)]))


class Bfloat16Products(TorchDispatchMode):
    """A processor that rounds the factors of float32 products whenever torch lets it."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        is_product = func.overloadpacket.__name__.rstrip("_") in ("mm", "bmm", "addmm", "baddbmm")
        if is_product and torch.backends.mkldnn.matmul.fp32_precision == "bf16":
            args = *args[:-2], *(x.bfloat16().to(x.dtype) for x in args[-2:])
        return func(*args, **(kwargs or {}))


def test_rounded_products_reach_neither_the_fit_nor_the_check_of_a_swap():
    dense, x = nn.Sequential(nn.Linear(32, 32)), torch.randn(200, 32) + 9
    with Bfloat16Products():
        expected = pruned(dense, [x])
        with matmul_precision("medium"):
            assert not torch.allclose(x @ torch.eye(32), x)
            model = pruned(dense, [x])
            assert compress.to_sparse(model, x, min_sparsity=0.5).swap_report.swapped == ["0"]
    same(model, expected)


@pytest.mark.parametrize("how", ["wrapped", "in place", "one part"])
def test_a_compiled_model_is_pruned_as_the_plain_one(how):
    model, data = mlp(), torch.randn(3, 30, 6).unbind()
    expected, compiled = pruned(model, data), nn.Sequential(*model)
    if how == "wrapped":
        compiled = torch.compile(compiled, backend="eager")
    elif how == "in place":
        compiled.compile(backend="eager")
    else:
        compiled[2] = torch.compile(compiled[2], backend="eager")
    compiled(data[0])
    compress.prune(compiled, data, HALF)
    same(model, expected)
    assert_close(compiled(data[0]), expected(data[0]))


def test_a_model_that_is_prepared_for_mixed_precision_goes_through_every_tool():
    accelerator = accelerate.Accelerator(mixed_precision="bf16", cpu=True)
    model, x = mlp(), torch.randn(50, 6)
    optimizer = ts.sparse_optimizer(model, 0.5, 3, pattern="channels", example_input=x)
    train(model := accelerator.prepare(model), x, optimizer)
    small = compress.shrink(model, x)
    assert [layer.out_features for layer in small[::2]] == [6, 6, 3]
    assert_close(small(x), model(x), rtol=0, atol=0.02)  # bfloat16 has 8 bits
    assert compress.prune(model, [x], ts.TopK(sparsity=0.9)).skipped == {}
    assert compress.to_sparse(model, x, min_sparsity=0.8).swap_report.swapped == ["0", "2", "4"]


def test_shrink_finds_the_weights_under_autocast():
    model, x = mlp(), torch.randn(5, 6)
    model[2].weight.data[:, :4] = 0
    with torch.autocast("cpu"):
        assert compress.shrink(model, x)[0].out_features == 8
