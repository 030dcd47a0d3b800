"""Removes whole columns of a layer, the cheapest first, and refits the others.

With W = CH⁻¹ the best dense weights and G = H⁻¹, removing the columns g and refitting the others::

    costs    tr(W_g·G_gg⁻¹·W_gᵀ)
    leaves   W ← W − W_g·G_gg⁻¹·G_g,:    and    G ← G − G_:,g·G_gg⁻¹·G_g,:

Both need only the part of W and G that belongs to the candidates. A unit that several layers read costs the
sum of what it costs each.

References: Kurtić et al., 2023 (ZipLM). Meng et al., 2024 (OSSCAR).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_splitting._core.numerics import widen
from torch_splitting.compress._fitting import admm
from torch_splitting.compress._fitting.regression import Problem

ROUNDS = 24  # each updates the whole of G once
# A round takes its units one by one from so many times as many candidates. Two units that stand in for each
# other both look cheap, and only one of them may go.
CANDIDATES = 2
# H has a unit diagonal, and comes from sums in float32. This much more keeps it definite, with a hundredfold
# margin over one rounding.
_LEAST_RIDGE = 1e-5
_HELD_ZEROS = 0.01  # a layer with more zeros than this share was pruned, and keeps them
_STEPS_WITH_ZEROS = 24  # of conjugate gradients


class Reading(NamedTuple):
    """How one layer reads some units.

    Attributes:
        weights: W, as (groups, outputs, columns), scaled so that a cost is a relative squared error.
        inverse: G, as (groups, columns, columns).
        units: The unit of each column.
    """

    weights: Tensor
    inverse: Tensor
    units: Tensor

    def of(self, units: Tensor) -> "Reading":
        """Return the part that belongs to some units."""
        own = torch.isin(self.units, units)
        return Reading(self.weights[..., own], self.inverse[:, own][..., own], self.units[own])

    def costs(self) -> tuple[Tensor, Tensor]:
        """Return the units, and what it costs to remove each one alone."""
        units, sizes = self.units.unique(return_counts=True)
        by_unit = self.units.argsort(stable=True)
        costs = self.weights.new_empty(len(units))
        for size in sizes.unique().tolist():
            columns = by_unit[(sizes == size).repeat_interleave(sizes)].view(-1, size)
            blocks = self.inverse[:, columns[:, :, None], columns[:, None, :]]  # G_gg for each group and unit
            weights = self.weights[..., columns].transpose(1, 2)
            traces = torch.linalg.solve(blocks, weights.mT @ weights).diagonal(0, 2, 3).sum(2)
            costs[sizes == size] = traces.sum(0)
        return units, costs

    def without(self, units: Tensor) -> "Reading":
        """Return what is left once some units are removed and the others refitted."""
        gone = torch.isin(self.units, units)
        if not gone.any():
            return self
        of_gone = self.inverse[:, gone]
        shares = torch.linalg.solve(of_gone[..., gone], of_gone[..., ~gone])  # G_gg⁻¹·G_g,:
        weights = self.weights[..., ~gone] - self.weights[..., gone] @ shares
        inverse = self.inverse[:, ~gone][..., ~gone] - of_gone[..., ~gone].mT @ shares
        return Reading(weights, inverse, self.units[~gone])


class Ranking(NamedTuple):
    """Units in the order in which they go, and what each costs in its turn. Both are on the CPU."""

    units: Tensor
    costs: Tensor


def ranking(readings: Sequence[Reading], count: int) -> Ranking:
    """Return so many units that these layers can best do without."""
    order: list[int] = []
    costs: list[float] = []
    at_once = math.ceil(count / ROUNDS)
    while len(order) < count:
        units, prices = _summed_costs(readings)
        candidates = units[prices.argsort(stable=True)[: CANDIDATES * at_once]]
        shortlist = [reading.of(candidates) for reading in readings]
        taken = min(at_once, count - len(order))
        for _ in range(taken):
            units, prices = _summed_costs(shortlist)
            cheapest = prices.argmin()
            order.append(int(units[cheapest]))
            costs.append(float(prices[cheapest]))
            shortlist = [reading.without(units[cheapest]) for reading in shortlist]
        readings = [reading.without(units.new_tensor(order[-taken:])) for reading in readings]
    return Ranking(torch.tensor(order, dtype=torch.int64, device="cpu"), torch.tensor(costs, device="cpu"))


def _summed_costs(readings: Sequence[Reading]) -> tuple[Tensor, Tensor]:
    units, costs = (torch.cat(parts) for parts in zip(*(each.costs() for each in readings), strict=True))
    distinct, places = units.unique(return_inverse=True)
    return distinct, costs.new_zeros(len(distinct)).index_add_(0, places, costs)


class Regression:
    """A layer's problem, with the damping that `admm` gives it, in the widest dtype of its device.

    Args:
        problem: What to fit.
        dense: The matrix to stay near where the samples say nothing.
        row_scales: How much an error in each output matters, if not all alike.
    """

    def __init__(self, problem: Problem, dense: Tensor, row_scales: Tensor | None) -> None:
        self._problem, self._dense = problem, dense
        self._hessian, self._target, self._column_scales = admm.scaled(
            problem, dense, widen(admm.damping_for(problem))
        )

        rows = torch.ones_like(dense[..., :1]) if row_scales is None else row_scales
        total = float((problem.squares * rows[..., 0] ** 2).sum())
        self._row_scales = widen(rows) / math.sqrt(total or 1)

    def reading(self, units: Tensor, kept: Tensor) -> Reading:
        """Return how the layer reads the units of its columns, with only the `kept` ones left."""
        factor, target = self._factored(kept)
        inverse = torch.cholesky_inverse(factor)
        return Reading(target @ inverse * self._row_scales, inverse, units[kept])

    def refitted(self, kept: Tensor) -> Tensor:
        """Return the best matrix with these columns alone."""
        factor, target = self._factored(kept)
        weights = torch.cholesky_solve(target.mT, factor).mT
        is_zero = self._dense[..., kept] == 0
        if is_zero.float().mean() > _HELD_ZEROS:
            weights = admm.refitted(factor @ factor.mT, target, weights * ~is_zero, _STEPS_WITH_ZEROS)
        matrix = torch.zeros_like(self._dense)
        matrix[..., kept] = (weights / self._column_scales[..., kept]).to(matrix)
        return matrix.add_(0.0)  # the sum turns −0 into 0

    def cost(self, change: Tensor) -> float:
        """Return the relative squared error that a change of the dense matrix makes: tr(ΔW·XᵀX·ΔWᵀ)."""
        scaled = change * self._row_scales.to(change)
        return float((scaled @ self._problem.gram * scaled).sum())

    def _factored(self, kept: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Cholesky factor of H and C within some columns, with as much ridge as rounding needs."""
        ridge = _LEAST_RIDGE
        while True:
            hessian = self._hessian[:, kept][..., kept]
            hessian.diagonal(dim1=1, dim2=2).add_(ridge)
            factor, failures = torch.linalg.cholesky_ex(hessian)
            if not failures.any():
                return factor, (self._target + ridge * self._dense * self._column_scales)[..., kept]
            if ridge > 1:  # far more than any rounding
                raise ValueError("a layer's inputs are too large or too small for their dtype")
            ridge *= 10
