"""Each operator beside an independent statement of what it is. A new operator needs a line in CASES."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch

import torch_splitting as ts

SHAPE = (3, 4)
A = np.random.default_rng(0).normal(size=SHAPE)
ROW = np.array([0.0, 0.5, 1.0, 2.0])
MASK = A > -0.3


@dataclass
class Case:
    operator: ts.Prox
    penalty: Callable | None = None  # convex: a CVXPY expression of z
    constraints: Callable | None = None  # convex: a list of CVXPY constraints on z
    scalar: Callable | None = None  # nonconvex and element-wise: h of each element of an array
    distance: Callable | None = None  # a nonconvex set: the squared distance from an array
    slack: float = 0  # the share of ‖x‖² by which a projection that searches may miss that distance
    any_shape: bool = True  # False if the arguments fix the shape

    def __str__(self):
        return repr(self.operator)


def l1(z):
    return cp.sum(cp.abs(z))


def slices(z, dim=0):
    return cp.sum(cp.norm(z, 2, axis=1 - dim))


def differences(z, axis):
    return l1(cp.diff(z, axis=axis))


def isotropic(z):
    rows, columns = z.shape
    across = cp.hstack([cp.diff(z, axis=1), np.zeros((rows, 1))])
    down = cp.vstack([cp.diff(z, axis=0), np.zeros((1, columns))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(across, order="C"), cp.vec(down, order="C")]), 2, axis=0))


def indexed(z):
    flat = cp.vec(z, order="C")
    return 0.5 * cp.norm(flat[[0, 5, 11]]) + 2 * cp.norm(flat[[1, 2]]) + cp.abs(flat[7])


def mcp(z, w, a):
    return np.where(abs(z) <= a * w, w * abs(z) - z**2 / (2 * a), a * w**2 / 2)


def scad(z, w, a):
    middle = (2 * a * w * abs(z) - z**2 - w**2) / (2 * (a - 1))
    return np.where(abs(z) <= w, w * abs(z), np.where(abs(z) <= a * w, middle, (a + 1) * w**2 / 2))


def over_supports(allowed):
    """The squared distance from the union of the allowed patterns of nonzeros, by trying them all."""
    patterns = np.array(list(itertools.product([False, True], repeat=A.size))).reshape(-1, *SHAPE)
    dropped = ~patterns[allowed(patterns)]
    return lambda x: (dropped * x**2).sum((1, 2)).min()


def over_grids(top, zero_points, size=4, dim=1, most_nonzeros=None):
    """The squared distance from grids of any scale, by trying all the integers of each group."""

    def of_group(x):
        integers = np.array(list(itertools.product(range(top + 1), repeat=len(x))))
        multiples = np.concatenate([integers - zero_point for zero_point in zero_points])
        if most_nonzeros is not None:
            multiples = multiples[(multiples != 0).sum(1) <= most_nonzeros]
        scales = np.maximum(multiples @ x, 0) / np.maximum((multiples**2).sum(1), 1)
        return ((x - scales[:, None] * multiples) ** 2).sum(1).min()

    def distance(x):
        rows = x if dim == 1 else x.T
        return sum(of_group(row[start : start + size]) for row in rows for start in range(0, len(row), size))

    return distance


def beyond_rank(rank):
    return lambda x: np.linalg.eigvalsh(x @ x.T)[::-1][rank:].sum()


def at_most(k):
    return over_supports(lambda p: p.sum((1, 2)) <= k)


CASES = [
    Case(ts.L1(0.7), lambda z: 0.7 * l1(z)),
    Case(ts.L2(0.7), lambda z: 0.35 * cp.sum_squares(z)),
    Case(ts.L1L2(0.7, 0.4), lambda z: 0.7 * l1(z) + 0.2 * cp.sum_squares(z)),
    Case(ts.WeightedL1(ROW), lambda z: cp.sum(cp.abs(z) @ ROW), any_shape=False),
    Case(ts.GroupLasso(1.5), lambda z: 1.5 * slices(z)),
    Case(ts.GroupLasso(1.5, dim=-1), lambda z: 1.5 * slices(z, 1)),
    Case(ts.SparseGroupLasso(0.4, 0.8), lambda z: 0.4 * l1(z) + 0.8 * slices(z)),
    Case(ts.SparseGroupLasso(0.4, 0.8, dim=1), lambda z: 0.4 * l1(z) + 0.8 * slices(z, 1)),
    Case(ts.IndexedGroupLasso([0.5, 2, 1], [[0, 5, 11], [1, 2], [7]]), indexed, any_shape=False),
    Case(
        ts.IndexedGroupLasso(1.5, [[0, 3], [1]], dim=1),
        lambda z: 1.5 * (cp.norm(z[:, [0, 3]], "fro") + cp.norm(z[:, 1])),
        any_shape=False,
    ),
    Case(ts.TV1D(0.4), lambda z: 0.4 * differences(z, 1)),
    Case(ts.TV2D(0.3, tolerance=1e-13), lambda z: 0.3 * (differences(z, 0) + differences(z, 1))),
    Case(ts.TV2D(0.2, isotropic=True, tolerance=1e-10, max_iterations=10**5), lambda z: 0.2 * isotropic(z)),
    Case(ts.Nuclear(1.2), lambda z: 1.2 * cp.normNuc(z)),
    Case(ts.Nuclear(1.2, flatten=True), lambda z: 1.2 * cp.normNuc(z)),
    Case(ts.L0(0.6), scalar=lambda z: 0.6 * (z != 0)),
    Case(ts.MCP(1, 3), scalar=lambda z: mcp(z, 1, 3)),
    Case(ts.MCP(0.4, 0.5), scalar=lambda z: mcp(z, 0.4, 0.5)),
    Case(ts.SCAD(1, 3.7), scalar=lambda z: scad(z, 1, 3.7)),
    Case(ts.SCAD(0.6, 1.5), scalar=lambda z: scad(z, 0.6, 1.5)),
    Case(ts.LogSum(0.8, 1.0), scalar=lambda z: 0.8 * np.log1p(abs(z))),
    Case(ts.LogSum(0.3, 0.01), scalar=lambda z: 0.3 * np.log1p(abs(z) / 0.01)),
    Case(ts.LHalf(0.9), scalar=lambda z: 0.9 * np.sqrt(abs(z))),
    Case(ts.Box(-0.3, 0.8), constraints=lambda z: [z >= -0.3, z <= 0.8]),
    Case(ts.Box(A - 1, 3.0), constraints=lambda z: [z >= A - 1, z <= 3], any_shape=False),
    Case(ts.NonNegative(), constraints=lambda z: [z >= 0]),
    Case(ts.LinfBall(0.6), constraints=lambda z: [cp.abs(z) <= 0.6]),
    Case(ts.L1Ball(2.5), constraints=lambda z: [l1(z) <= 2.5]),
    Case(ts.L2Ball(1.5), constraints=lambda z: [cp.norm(z, "fro") <= 1.5]),
    Case(ts.L2Ball(1.5, center=A), constraints=lambda z: [cp.norm(z - A, "fro") <= 1.5], any_shape=False),
    Case(ts.Simplex(), constraints=lambda z: [z >= 0, cp.sum(z) == 1]),
    Case(ts.Simplex(7.0), constraints=lambda z: [z >= 0, cp.sum(z) == 7]),
    Case(ts.KSparsePolytope(4, 0.7), constraints=lambda z: [cp.abs(z) <= 0.7, l1(z) <= 2.8]),
    Case(ts.KSparsePolytope(20, 0.7), constraints=lambda z: [cp.abs(z) <= 0.7]),
    Case(ts.NuclearBall(2.0), constraints=lambda z: [cp.normNuc(z) <= 2]),
    Case(ts.Hyperplane(A, 1.5), constraints=lambda z: [cp.sum(cp.multiply(A, z)) == 1.5], any_shape=False),
    Case(ts.HalfSpace(A, -0.5), constraints=lambda z: [cp.sum(cp.multiply(A, z)) <= -0.5], any_shape=False),
    Case(ts.RankLimit(1), distance=beyond_rank(1)),
    Case(ts.RankLimit(2, flatten=True), distance=beyond_rank(2)),
    Case(ts.TopK(5), distance=at_most(5)),
    Case(ts.TopK(sparsity=0.75, scope="group"), distance=at_most(3)),
    Case(ts.TopK(5, floor=0.1), distance=at_most(5)),
    Case(
        ts.NonzeroSlices(ts.NMSparsity(1, 4), [(1,)]),
        distance=over_supports(lambda p: (p.sum(2) == 1).all(1)),
        any_shape=False,
    ),
    Case(ts.NMSparsity(2, 4), distance=over_supports(lambda p: (p.sum(2) <= 2).all(1))),
    Case(ts.NMSparsity(1, 3, dim=0), distance=over_supports(lambda p: (p.sum(1) <= 1).all(1))),
    Case(ts.GroupTopK(2), distance=over_supports(lambda p: p.any(2).sum(1) <= 2)),
    Case(ts.GroupTopK(sparsity=0.75, dim=1), distance=over_supports(lambda p: p.any(1).sum(1) <= 1)),
    Case(ts.Quantized(1.58), distance=over_grids(2, [1]), slack=0.01),
    Case(ts.Quantized(2, group_size=3), distance=over_grids(3, range(4), size=3), slack=0.01),
    Case(ts.Quantized(3, symmetric=True, dim=0), distance=over_grids(7, [4], dim=0), slack=0.01),
    Case(
        ts.Rounded(ts.NMSparsity(2, 4), ts.Quantized(1.58), [1]),
        distance=over_grids(2, [1], most_nonzeros=2),
        slack=0.01,
    ),
    Case(ts.FixedSupport(torch.tensor(MASK)), constraints=lambda z: [z[~MASK] == 0], any_shape=False),
    Case(
        ts.FixedSupport(torch.tensor(MASK), ts.L1(0.5)),
        lambda z: 0.5 * l1(z),
        lambda z: [z[~MASK] == 0],
        any_shape=False,
    ),
    Case(ts.Scaled(ts.GroupLasso(0.5), 3), lambda z: 1.5 * slices(z)),
    Case(ts.Scaled(ts.TV1D(0.2), 2), lambda z: 0.4 * differences(z, 1)),
    Case(ts.Scaled(ts.MCP(1, 3), 2), scalar=lambda z: 2 * mcp(z, 1, 3)),
    Case(ts.Shifted(ts.L1(0.7), 0.5), lambda z: 0.7 * l1(z - 0.5)),
    Case(ts.Shifted(ts.Nuclear(0.7), A), lambda z: 0.7 * cp.normNuc(z - A), any_shape=False),
    Case(ts.Shifted(ts.L1Ball(2), A), constraints=lambda z: [l1(z - A) <= 2], any_shape=False),
    Case(ts.Shifted(ts.Box(0, 0.3), 1.1), constraints=lambda z: [z >= 1.1, z <= 1.4]),
    Case(ts.Shifted(ts.TopK(3, scope="group"), A), distance=lambda x: at_most(3)(x - A), any_shape=False),
    Case(ts.PlusL2(ts.GroupLasso(1), 0.6), lambda z: slices(z) + 0.3 * cp.sum_squares(z)),
    Case(ts.PlusL2(ts.Simplex(), 0.6), lambda z: 0.3 * cp.sum_squares(z), lambda z: [z >= 0, cp.sum(z) == 1]),
    Case(ts.PlusL2(ts.SCAD(1, 3.7), 0.2), scalar=lambda z: scad(z, 1, 3.7) + 0.1 * z**2),
    Case(
        ts.PlusL2(ts.Shifted(ts.Scaled(ts.PlusL2(ts.Shifted(ts.L1(0.3), -1), 0.5), 2), 0.25), 0.4),
        lambda z: 0.6 * l1(z + 0.75) + 0.5 * cp.sum_squares(z - 0.25) + 0.2 * cp.sum_squares(z),
    ),
    Case(ts.Tied(ts.GroupLasso(1.5)), lambda z: 1.5 * slices(z)),
    Case(
        ts.Coupled(ts.L1(1.5), [torch.tensor([1, -1, 0, 1])], [1], [1, 1]),
        lambda z: 1.5 * (cp.norm(z[:, [0, 3]], "fro") + cp.norm(z[:, 2])),
        any_shape=False,
    ),
    Case(
        ts.Coupled(ts.GroupTopK(1), [torch.tensor([0, 1, 2, 0])], [1], [3]),
        distance=over_supports(lambda p: p[:, :, [0, 3]].any((1, 2)) * 1 + p[:, :, 1:3].any(1).sum(1) <= 1),
        any_shape=False,
    ),
]
