"""The sets at sizes, and in corners, that the contract's small cases do not reach."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_splitting as ts


def with_singular_values(values, rows):
    left, right = (torch.linalg.qr(torch.randn(n, len(values)).double()).Q for n in (rows, len(values)))
    return (left * values) @ right.T


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("gap", [0.0, 1e-12, 1e-9, 1e-6, 1e-4, 1e-2])
@pytest.mark.parametrize("cluster", [2, 10, 200])
def test_nuclear_oracle_is_accurate_when_leading_values_are_close(dtype, gap, cluster):
    values = torch.linspace(0.7, 0, 200, dtype=torch.float64)
    values[:cluster] = 1 - gap * torch.linspace(0, 1, cluster, dtype=torch.float64)
    direction = with_singular_values(values, 230).to(dtype)
    for matrix in (direction, direction.T):
        reached = (ts.NuclearBall(2.0).lmo(matrix).double() * matrix.double()).sum().item()
        assert reached == pytest.approx(-2, rel=100 * torch.finfo(dtype).eps, abs=0)


def test_nuclear_oracle_decomposes_nothing_large_and_leaves_the_global_generator(monkeypatch):
    direction = with_singular_values(0.9 ** torch.arange(200.0), 300).float()
    sizes, eigh, state = [], torch.linalg.eigh, torch.get_rng_state()
    monkeypatch.delattr(torch.linalg, "svd")
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: sizes.append(len(matrix)) or eigh(matrix))
    assert (ts.NuclearBall(1.0).lmo(direction) * direction).sum().item() == pytest.approx(-1, abs=1e-5)
    assert max(sizes) <= 32
    assert torch.equal(state, torch.get_rng_state())


def test_nuclear_oracle_finds_what_its_earlier_answers_left():
    direction = torch.diag(torch.tensor([1.0] * 4 + [0.9] * 196, dtype=torch.float64))
    for _ in range(4):
        vertex = ts.NuclearBall(1.0).lmo(direction)
        assert (vertex * direction).sum().item() == pytest.approx(-1, abs=1e-12)
        direction = direction + 0.5 * vertex
    assert not ts.NuclearBall(1.0).lmo(torch.zeros(200, 200)).any()


@pytest.mark.parametrize("make", [ts.Nuclear, ts.NuclearBall, ts.RankLimit])
def test_spectral_operators_take_batches_or_flatten(make):
    x = torch.randn(3, 4, 5)
    assert_close(make(1, flatten=True).prox(x, 1.0), make(1).prox(x.flatten(1), 1.0).view_as(x))
    x[1, 0, 0] = math.nan
    assert_close(make(1).prox(x, 1.0), torch.stack([make(1).prox(m, 1.0) for m in x]), equal_nan=True)


@pytest.mark.parametrize("total", [1e-3, 1.0, 300.0, 1e4])
@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_long_vectors_reach_the_best_vertex_bound(total, offset):
    x = torch.randn(20_000, dtype=torch.float64) + offset
    for operator in (ts.Simplex(total), ts.L1Ball(total), ts.KSparsePolytope(50, total / 50)):
        z = operator.project(x)
        assert z.abs().sum().item() == pytest.approx(min(total, x.abs().sum().item()), rel=1e-10)
        assert ((z - x) * (z - operator.lmo(z - x))).sum() <= 1e-10 * total * (1 + offset)
        assert operator.contains(operator.project(x.float()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_projection_that_lands_near_zero_is_feasible(dtype):
    normal = torch.tensor([0.1, 0.7, 0.3], dtype=dtype)
    ball = ts.L2Ball(normal.double().norm(), center=normal)
    for scale in (0.1, 3.0, 1e9):
        for operator, x in [(ts.Hyperplane(normal), normal), (ts.HalfSpace(normal), normal), (ball, -normal)]:
            z = operator.project(scale * x)
            assert operator.contains(z)
            assert z.norm() <= 10 * torch.finfo(dtype).eps * max(scale, 1)


@pytest.mark.parametrize("make", [ts.L1Ball, ts.L2Ball, ts.Simplex, ts.NuclearBall, ts.LinfBall])
def test_radius_zero_is_the_origin_and_a_negative_one_is_refused(make):
    x = torch.randn(3, 4)
    assert not make(0).project(x).any()
    assert not make(0).lmo(x).any()
    with pytest.raises(ValueError, match="0 or more, got -1"):
        make(-1)


def test_a_zero_normal_is_refused():
    with pytest.raises(ValueError, match="normal must have a nonzero"):
        ts.HalfSpace([0.0, 0.0], 1.0)
