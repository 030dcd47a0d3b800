"""The native selection and its plain twin, against a stable sort."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.kernels.test_agreement import laid_out, layouts, shapes, threads
from torch_splitting import TopK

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
