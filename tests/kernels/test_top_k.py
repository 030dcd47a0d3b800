"""The native selection and its plain twin, against a stable sort."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.kernels.test_agreement import laid_out, layouts, shapes, threads
from torch_splitting import Selection, TopK, _native
from torch_splitting.prox._selection import dropped, select_

DRAWS = {
    "normal": torch.randn,
    "ties": lambda shape: torch.randint(-2, 3, shape).float(),
    "constant": torch.ones,
    "mostly zero": lambda shape: torch.randn(shape) * (torch.rand(shape) < 0.05),
    "rising": lambda shape: torch.arange(math.prod(shape)).float().view(shape),
    "non-finite": lambda shape: torch.randn(shape) / torch.randint(3, shape) * torch.randint(9, shape),
}


def by_sorting(xs, k):
    flat = torch.cat([x.flatten() for x in xs])
    dropped = flat.abs().sort(descending=True, stable=True).indices[k:]
    flat[dropped] = torch.where(flat[dropped].isnan(), math.nan, 0).to(flat.dtype)
    return [part.view(x.shape) for part, x in zip(flat.split([x.numel() for x in xs]), xs, strict=True)]


def assert_selects(xs, k):
    expected = by_sorting(xs, k)
    for plain in (False, True):  # a tensor that autograd follows takes the plain path
        kept = TopK(k, scope="group").prox_group([x.detach().requires_grad_(plain) for x in xs], 1.0)
        torch.testing.assert_close(kept, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("draw", DRAWS)
@given(
    specs=st.lists(st.tuples(shapes, layouts), min_size=1, max_size=3),
    share=st.floats(0, 1.1),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_selects_as_a_stable_sort_does(draw, specs, share, dtype):
    xs = [laid_out(DRAWS[draw](shape).to(dtype), layout) for shape, layout in specs]
    assert_selects(xs, round(share * sum(x.numel() for x in xs)))


@pytest.mark.parametrize("draw", DRAWS)
def test_large_tensors_on_several_threads(draw):
    xs = [DRAWS[draw]((300, 257)), DRAWS[draw]((30_001,))]
    with threads(3):
        for k in (1, 1000, 60_000):
            assert_selects(xs, k)


@pytest.mark.parametrize("outlier", [1e6, 0.0])
def test_a_misleading_sample_is_harmless(outlier):
    # Every k is tried, and the first element is always sampled, so some brackets miss.
    for _ in range(3):
        x = torch.randn(300)
        x[0] = outlier
        for k in range(0, 300):
            torch.testing.assert_close(TopK(k).project(x), by_sorting([x], k)[0], rtol=0, atol=0)


@pytest.mark.extension
@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize("power", [None, 2.0])
def test_the_memory_of_the_last_cuts_never_changes_the_result(draw, power):
    xs = [
        scale * DRAWS[draw]((size,)) for size, scale in [(4000, 1), (900, 0.5), (3000, 0.8), (7, 0.1), (1, 0)]
    ]
    memory, floors = _native.selection_memory(len(xs)), [100, 150, 200, 7, 0]
    for step in range(60):
        # The tensors drift, so that each is short of its floor at times. Now and then they jump.
        xs = [x * (1 + (0.5 if step % 9 == 0 else 0.002) * torch.randn(())) for x in xs]
        if step == 40:
            memory.random_(-(2**62), 2**62)
        selection = Selection(700 + 5 * step, floors, power)
        remembering, fresh = ([x.clone() for x in xs] for _ in range(2))
        select_(remembering, selection, memory=memory)
        select_(fresh, selection)
        torch.testing.assert_close(remembering, fresh, rtol=0, atol=0, equal_nan=True)
        if draw == "non-finite":  # the plain twin marks a floor by infinity, so there the two may differ
            continue
        marks = dropped([x.abs() for x in xs], selection, xs)
        assert all(torch.equal(z == 0, mark | (x == 0)) for z, mark, x in zip(fresh, marks, xs, strict=True))
