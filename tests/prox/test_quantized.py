"""What a grid owes beyond the contract of all operators."""

import math
from fractions import Fraction

import pytest
import torch
from torch import nn

import torch_splitting as ts

DTYPES = [torch.float64, torch.float32, torch.bfloat16, torch.float16]
every_width = pytest.mark.parametrize("bits", [1.58, 2, 3, 4, 5, 6, 7, 8])


def integers_of(group):
    """Divide a group by the greatest common divisor of its elements, in exact arithmetic."""
    values = [Fraction(x) for x in group.tolist()]
    whole = [int(x * max(v.denominator for v in values)) for x in values]
    return [x // (math.gcd(*whole) or 1) for x in whole]


def assert_on_grid(rows, prox):
    top = 2 if prox.bits == 1.58 else 2**prox.bits - 1
    for row in rows:
        for group in row.split(prox.group_size or len(row)):
            low, high = min(0, *integers_of(group)), max(0, *integers_of(group))
            assert high - low <= top
            assert not prox.symmetric or (low >= -((top + 1) // 2) and high <= top // 2)


@every_width
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("group_size", [None, 16])
def test_each_group_holds_few_multiples_of_a_scale_that_16_bits_can_store(bits, symmetric, group_size):
    prox = ts.Quantized(bits, group_size=group_size, symmetric=symmetric)
    z = prox.project(torch.randn(12, 41) * torch.logspace(-2, 2, 12)[:, None])  # the last group is short
    assert_on_grid(z, prox)
    scales = prox.grid_of(z).scales
    assert torch.equal(scales.bfloat16().float(), scales)
    assert torch.equal(scales.half().float(), scales)


@every_width
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_projecting_twice_or_casting_changes_no_grid(bits, dtype):
    heavy_tailed = torch.distributions.StudentT(3.0).sample((60, 70))
    for x in (
        heavy_tailed,
        heavy_tailed * (torch.rand(60, 70) < 0.1),
        heavy_tailed.abs() + 3,
        heavy_tailed / 1e4,
    ):
        for prox in ts.Quantized(bits), ts.Quantized(bits, group_size=None, symmetric=True):
            z = prox.project(x.to(dtype))
            assert prox.contains(z)
            assert torch.equal(prox.project(z), z)
            assert not z[x == 0].any()
            assert not z[z == 0].signbit().any()
    assert prox.contains(prox.project(heavy_tailed).to(dtype))


@every_width
def test_constant_and_empty_groups(bits):
    x = torch.tensor([0.0, 0.3, -7.1, 1e-20, 1e20])[:, None].repeat(1, 40)
    torch.testing.assert_close(ts.Quantized(bits).project(x), x, rtol=2**-8, atol=0)


def test_groups_of_one_sign_keep_within_the_range():
    prox = ts.Quantized(2, group_size=3)
    assert prox.contains(prox.project(-torch.rand(5000, 3, dtype=torch.float64)))


def test_the_largest_numbers_stay_finite():
    x = torch.tensor([65504.0, -65504.0, 1.0, 30000.0], dtype=torch.float16)
    assert all(ts.Quantized(bits).project(x).isfinite().all() for bits in range(2, 9))


@pytest.mark.parametrize("bits", [2, 3, 4])
def test_the_search_is_close_to_trying_every_scale_and_zero_point(bits):
    x, top = torch.randn(100, 32), 2**bits - 1
    scales = torch.logspace(-1.3, 0.5, 300).view(-1, 1, 1)
    errors = [((x / scales).round().clamp(-z, top - z) * scales - x).square().sum(2) for z in range(top + 1)]
    least = torch.cat(errors).amin(0).sum()
    assert 0.99 * least <= (ts.Quantized(bits).project(x) - x).square().sum() <= 1.06 * least


def test_one_bit_off_is_off_the_grid():
    prox = ts.Quantized(4)
    z = prox.project(torch.randn(4, 64))
    z[2, 40] = torch.nextafter(z[2, 40], z[2, 40] + 1)
    assert not prox.contains(z)
    changed = (prox.project(z) != z).view(4, 2, 32).any(2)
    assert changed.nonzero().tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("shape", "options", "rows"),
    [
        ((3, 4, 3, 3), {}, lambda x: x.flatten(1)),
        ((20, 3), {"dim": 0}, lambda x: x.T),
        ((6, 3, 5), {"dim": 0}, lambda x: x.transpose(0, 1).flatten(1)),
        ((6, 3, 5), {"dim": 0, "parts": 2}, lambda x: x.view(2, 3, 3, 5).transpose(1, 2).reshape(6, 15)),
        ((2, 3, 20), {"dim": -1}, lambda x: x.flatten(0, 1)),
        ((2, 20, 3), {"dim": (1,)}, lambda x: x.mT.flatten(0, 1)),
        ((20,), {}, lambda x: x[None]),
        ((), {}, lambda x: x.view(1, 1)),
    ],
)
def test_the_groups_run_along_the_inputs(shape, options, rows):
    x = torch.randn(shape)
    expected = ts.Quantized(2, group_size=8).project(rows(x))
    assert torch.equal(rows(ts.Quantized(2, group_size=8, **options).project(x)), expected)


def test_param_groups_finds_the_inputs_of_each_layer():
    model = nn.Sequential(nn.Conv1d(9, 6, 2), nn.ConvTranspose1d(6, 4, 3), nn.Embedding(5, 5))
    groups = ts.param_groups(model, ts.Quantized(2), select="layers")
    assert [getattr(group["prox"], "dim", None) for group in groups] == [1, 0, None, None]
    with pytest.warns(UserWarning, match="1.weight would get .* a dimension that is not their inputs"):
        ts.param_groups(model, ts.Quantized(2))


def test_the_staircase_goes_from_the_identity_to_the_projection():
    x = torch.randn(1, 500).sort().values
    hard = ts.Quantized(2, group_size=None).project(x)
    distances = []
    for fade in 0, 0.3, 0.6, 0.9, 1:
        z = ts.Quantized(2, group_size=None, fade=fade).prox(x, 1.0)
        assert (z.diff() >= -1e-6).all()
        assert ((z - x) * (hard - z) >= -1e-6).all()
        distances.append(float((z - hard).norm() / (x - hard).norm()))
    assert distances == sorted(distances, reverse=True)
    assert distances[0] == pytest.approx(1)
    assert distances[-1] == 0


@pytest.mark.parametrize(
    "options", [{"bits": 1}, {"bits": 9}, {"bits": 2.5}, {"bits": True}, {"group_size": 0}, {"symmetric": 1}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        ts.Quantized(**options)
