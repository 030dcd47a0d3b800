"""The fused and plain paths give the same answer, on any shape, layout and dtype."""

import contextlib
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.profiler import profile

import torch_splitting as ts
from tests.optim.cases import PROXIMAL
from torch_splitting.optim._step import tiles
from torch_splitting.prox import formulas

pytestmark = pytest.mark.extension

# Sums and square roots may round differently in torch. All other arithmetic is the same to the bit.
EXACT = [None, ts.L1L2(0.5, 0.1), ts.Box(-0.3, 0.5), ts.MCP(0.5, 3.0), ts.SCAD(0.5, 3.7), ts.L0(0.5)]
EXACT += [ts.WeightedL1(torch.tensor(0.5)), ts.TopK(sparsity=0.6, scope="group")]
CLOSE = [ts.LogSum(0.5, 0.5), ts.LHalf(0.5), ts.GroupLasso(2.0), ts.GroupLasso(2.0, dim=-1)]
DTYPES = [torch.float32, torch.float64, torch.bfloat16, torch.float16]
LAYOUTS = ["contiguous", "reversed", "channels_last", "gaps", "offset"]

layouts = st.sampled_from(LAYOUTS)
shapes = st.lists(st.integers(0, 5), max_size=4) | st.sampled_from([[1031], [37, 65], [8, 3, 7, 7]])


def laid_out(values, layout):
    if layout == "reversed":
        dims = list(reversed(range(values.dim())))
        return values.permute(dims).clone(memory_format=torch.contiguous_format).permute(dims)
    if layout == "channels_last" and values.dim() == 4:
        return values.clone(memory_format=torch.channels_last)
    if layout == "gaps":
        return torch.stack([values, values], -1)[..., 1]
    if layout == "offset":
        return torch.cat([values.new_zeros(1), values.flatten()])[1:].view(values.shape)
    return values.clone()


@contextlib.contextmanager
def threads(count):
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(1)


def after_steps(case, prox, dtype, specs, fused, device="cpu"):
    generator = torch.Generator().manual_seed(1)

    def draw(shape, layout):
        return laid_out(torch.randn(shape, generator=generator).to(device, dtype), layout)

    params = [draw(shape, layout) for shape, layout, _ in specs]
    optimizer = case.build(params, prox=prox, fused=fused)
    for _ in range(3):
        for param, (shape, _, layout) in zip(params, specs, strict=True):
            param.grad = draw(shape, layout)
        optimizer.step(lambda: None)
    states = [dict(optimizer.state.get(param, {})) for param in params]
    return [state | {"z": p + state.pop("compensation", 0)} for p, state in zip(params, states, strict=True)]


def assert_agree(case, prox, dtype, specs, device="cpu"):
    tolerance = 0 if prox in EXACT else 1e-12 if dtype == torch.float64 else 1e-5
    fused, plain = (
        after_steps(case, prox, dtype, specs, True, device),
        after_steps(case, prox, dtype, specs, False),
    )
    for one, other in zip(fused, plain, strict=True):
        for key in one.keys() - {"compensation"}:
            torch.testing.assert_close(one[key].cpu(), other[key], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("prox", EXACT + CLOSE, ids=repr)
@given(
    case=st.sampled_from(PROXIMAL),
    dtype=st.sampled_from(DTYPES),
    specs=st.lists(st.tuples(shapes, layouts, layouts), min_size=1, max_size=3),
)
def test_steps_agree(prox, case, dtype, specs):
    if isinstance(prox, ts.GroupLasso):
        specs = [(shape or [1], *rest) for shape, *rest in specs]
    assert_agree(case, prox, dtype, specs)


@pytest.mark.parametrize(
    "prox", [*EXACT[1:4], EXACT[-1], ts.GroupLasso(9.0), ts.GroupLasso(9.0, dim=1)], ids=repr
)
@pytest.mark.parametrize("layout", ["contiguous", "channels_last"])
def test_threads_may_split_a_tensor_anywhere(prox, layout):
    specs = [(shape, layout, layout) for shape in ([3, 5], [0, 2], [61, 129, 3, 3], [7, 5003], [9001, 2])]
    with threads(3):
        assert_agree(PROXIMAL[0], prox, torch.float32, specs)


@pytest.mark.parametrize("prox", [*EXACT[1:4], *EXACT[-2:], ts.GroupLasso(2.0, dim=-1)], ids=repr)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("layouts", [("contiguous",) * 2, ("channels_last", "gaps"), ("reversed", "offset")])
def test_plain_torch_may_slice_and_join_tensors(prox, dtype, layouts, monkeypatch):
    monkeypatch.setattr(tiles, "ELEMENTS_CPU", 64)
    sizes = [3], [2, 5], [0, 2], [301], [4, 4], [1], [1, 200], [9, 2, 3, 3], [15], [2, 2, 2, 2], [7], [5]
    for case in PROXIMAL:
        assert_agree(case, prox, dtype, [(shape, *layouts) for shape in sizes])


@pytest.mark.parametrize("prox", EXACT[1:-1] + CLOSE, ids=repr)
@given(shape=shapes, layout=layouts, dtype=st.sampled_from(DTYPES[:2]), step=st.sampled_from([0, 0.3, 4, 50]))
def test_stand_alone_kernels_agree(prox, shape, layout, dtype, step):
    values = 3 * torch.randn(shape or [1], dtype=dtype)
    special = torch.tensor([0, math.nan, math.inf, -math.inf, 1e-40, -1e30])[: values.numel()]
    values.view(-1)[: len(special)] = special
    if isinstance(prox, ts.GroupLasso):
        values[values.abs() > 1e20] = 1  # its norm would overflow in plain float32
    x = laid_out(values, layout)
    torch.testing.assert_close(prox.prox(x, step), formulas.evaluate(prox.kernel(step), x), equal_nan=True)
    torch.testing.assert_close(x, values, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("case", PROXIMAL[:1] + PROXIMAL[2:-1], ids=str)
@pytest.mark.parametrize("layout", ["contiguous", "channels_last"])
def test_a_fused_step_is_one_call_and_allocates_no_tensor(case, layout):
    params = [laid_out(torch.randn(8, 4, 3, 3), layout) for _ in range(3)]
    for param in params:
        param.grad = torch.randn_like(param)
    optimizer = case.build(params)
    optimizer.step()
    with profile(profile_memory=True) as profiler:
        optimizer.step()
    assert [event.name for event in profiler.events()].count("torch_splitting::step") == 1
    assert not any(event.cpu_memory_usage > 0 for event in profiler.events())
