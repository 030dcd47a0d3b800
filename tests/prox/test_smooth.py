"""The smooth top-k: its formula, and an exact count of zeros."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_splitting as ts
from tests.kernels.test_top_k import DRAWS

every_power = pytest.mark.parametrize("power", [1, 2, 3.5])


def plainly(sizes, k, power):
    """What each size along the last dimension shrinks to."""
    cut = sizes.sort(descending=True).values[..., k, None]
    return (sizes**power - cut**power).clamp(min=0) ** (1 / power)


@every_power
@pytest.mark.parametrize("native", [True, False])
def test_the_three_operators_follow_the_formula(power, native):
    x, y = (torch.randn(6, 8, dtype=torch.float64, requires_grad=not native) for _ in range(2))
    both = torch.cat([x, y]).detach()
    expected = plainly(both.abs().flatten(), 20, power).view(12, 8) * both.sign()
    torch.testing.assert_close(
        torch.cat(ts.TopK(20, scope="group", power=power).prox_group([x, y], 1.0)), expected
    )
    expected = plainly(x.abs().view(-1, 4), 2, power).view(6, 8) * x.sign()
    torch.testing.assert_close(ts.NMSparsity(2, 4, power=power).prox(x, 1.0), expected)
    expected = x * (plainly(x.norm(dim=1), 2, power) / x.norm(dim=1))[:, None]
    torch.testing.assert_close(ts.GroupTopK(2, power=power).prox(x, 1.0), expected)


@every_power
@pytest.mark.parametrize("draw", DRAWS)
@given(
    sizes=st.lists(st.sampled_from([1, 7, 40, 1500]), min_size=1, max_size=3),
    share=st.floats(0, 0.9),
    floor=st.booleans(),
)
def test_the_zeros_are_those_of_the_hard_top_k_even_under_ties(power, draw, sizes, share, floor):
    xs = [DRAWS[draw]((size,)) * 10**i for i, size in enumerate(sizes)]
    options = {"k": round(share * sum(sizes)), "scope": "group"}
    if floor and draw != "non-finite":
        options |= {"floor": 0.1, "k": max(options["k"], sum(math.ceil(size / 10) for size in sizes))}
    hard = ts.TopK(**options).prox_group(xs, 1.0)
    native, plain = (
        ts.TopK(**options, power=power).prox_group([x.detach().requires_grad_(follow) for x in xs], 1.0)
        for follow in (False, True)
    )
    for zs in (native, plain):
        assert all(torch.equal(z == 0, other == 0) for z, other in zip(zs, hard, strict=True))
    if draw != "non-finite":
        torch.testing.assert_close(native, plain, rtol=1e-3, atol=1e-5)


def test_ties_stay_in_blocks_and_slices_too_and_project_stays_hard():
    x = torch.ones(4, 4)
    assert ts.NMSparsity(power=2).prox(x, 1.0).count_nonzero() == 8
    assert ts.GroupTopK(3, power=2).prox(x, 1.0).count_nonzero() == 12
    assert torch.equal(ts.TopK(3, power=2).project(x), ts.TopK(3, power=math.inf).prox(x, 1.0))
    with pytest.raises(ValueError, match=r"power must be 1 or more, got 0.5"):
        ts.TopK(3, power=0.5)


@pytest.mark.parametrize(("method", "lr"), [(ts.SDR, 0.1), (ts.InertialADMM, 0.2), (ts.AdamSDR, 0.03)])
def test_with_a_dense_copy_each_optimizer_recovers_a_sparse_target_from_a_wrong_support(method, lr):
    target = ts.TopK(6).project(torch.linspace(-0.9, 1.0, 20).view(5, 4))
    w = 0.3 * (target == 0) * torch.randn(5, 4)
    optimizer = method([w], lr, ts.TopK(6, power=2), feedback=1, weight_decay=0.01)
    for _ in range(300):
        w.grad = w - target
        optimizer.step()
    torch.testing.assert_close(w, target, rtol=0, atol=0.02)


@pytest.mark.parametrize("kind", [ts.TopK, ts.GroupTopK])
@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({}, [0, 0, 56]),
        ({"balance": 0.5}, [2, 4, 50]),
        ({"balance": 1}, [4, 8, 44]),
        ({"balance": 1, "floor": 0.05}, [3, 5, 48]),
    ],
)
def test_balance_gives_places_by_the_root_of_the_size(kind, options, kept):
    xs = [scale * (1 + torch.rand(size, 1)) for scale, size in ((1, 4), (1, 16), (9, 484))]
    zs = kind(56, scope="group", **options).prox_group(xs, 1.0)
    assert [int(z.count_nonzero()) for z in zs] == kept
