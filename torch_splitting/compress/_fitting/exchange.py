"""Improves the support of a narrow layer by exchanges of single weights, each with an exact refit.

Each row w minimises ½·wHwᵀ − cwᵀ on its support S. With G the inverse of H within S, and all of the changes
below doubled::

    dropping weight i costs    wᵢ²/Gᵢᵢ
    adding column j gains      rⱼ²/sⱼ,    with r = c − wH and sⱼ = Hⱼⱼ − (HGH)ⱼⱼ

r is the residual, and s, a Schur complement, is the part of a column that those in S cannot make up.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_splitting._core.numerics import widen

MOST_ROUNDS = 30  # each exchanges a weight in every row that gains, and few layers need half as many
_LEAST_PIVOT = 1e-9  # beside H's unit diagonal; a column that others make up for has 0
_LEAST_GAIN = 1e-9  # of a row's objective; less may be rounding, and two weights could swap for ever


def improved(hessian: Tensor, target: Tensor, support: Tensor, blocks: Tensor | None) -> Tensor:
    """Return the W that minimises ½⟨WH, W⟩ − ⟨C, W⟩ on this support, or a better one of its size.

    The exchanges start from this support, and again from the one that backward elimination leaves.

    Args:
        hessian: H, as groups × columns × columns, definite and with a diagonal of about 1.
        target: C, as groups × rows × columns.
        support: A mask like `target`.
        blocks: The block of each column, if a weight may only move within its block of its row.
    """
    hessians = widen(hessian).repeat_interleave(target.shape[1], 0)  # one for each row
    targets, support = widen(target).flatten(0, 1), support.flatten(0, 1)
    starts = support.clone(), _eliminated(hessians, targets, support, blocks)
    found = [_exchanged(hessians, targets, start, blocks) for start in starts]
    best = max(found, key=lambda weights: float((weights * targets).sum()))  # the objective is −½⟨C, W⟩
    return best.view(target.shape).to(target.dtype)


def _eliminated(hessians: Tensor, targets: Tensor, like: Tensor, blocks: Tensor | None) -> Tensor:
    """Drop each row's cheapest weight in turn, down to the size of another support or of its blocks."""
    rows = torch.arange(len(targets), device=targets.device)
    inverse = torch.linalg.inv(hessians)
    weights = _times(inverse, targets)
    kept = torch.ones_like(like)
    prices = torch.full_like(targets, math.inf)  # what each weight cost when it was dropped
    price = targets.new_zeros(len(targets))
    for _ in range(targets.shape[1]):
        droppable = kept if blocks is None else kept & _in_overfull_blocks(kept, like, blocks, targets)
        cost, column = _costs(weights, inverse, droppable).min(1)
        drops = cost < math.inf

        # w ← w − wᵢ·Gᵢ/Gᵢᵢ and G ← G − GᵢᵀGᵢ/Gᵢᵢ, in the rows that drop a weight.
        pivot_row = inverse[rows, column]
        shares = pivot_row / pivot_row[rows, column, None].clamp(min=_LEAST_PIVOT) * drops[:, None]
        weights = weights - shares * weights[rows, column, None]
        inverse = inverse - shares[..., None] * pivot_row[:, None]

        price = price.maximum(cost) * (1 + 1e-6)  # rising, so that a row ends on a set that it has passed
        kept[rows[drops], column[drops]] = False
        prices[rows[drops], column[drops]] = price[drops]
    if blocks is not None:
        return kept
    dearest = prices.flatten().topk(int(like.sum())).indices
    return torch.zeros_like(like).flatten().index_fill(0, dearest, True).view_as(like)


def _in_overfull_blocks(kept: Tensor, like: Tensor, blocks: Tensor, numbers: Tensor) -> Tensor:
    """Mark the columns in whose block a row keeps more weights than it does in `like`."""
    same_block = (blocks[:, None] == blocks).to(numbers)
    return (kept.to(numbers) - like.to(numbers)) @ same_block > 0


class _Fit(NamedTuple):
    """Each row's best weights on its support, and what a change of that support would bring.

    Attributes:
        weights: w.
        costs: What dropping each weight costs, and infinity outside the support.
        gains: What adding each column gains, and 0 inside the support.
        swaps: For each i and j, what exchanging weight i for column j gains.
    """

    weights: Tensor
    costs: Tensor
    gains: Tensor
    swaps: Tensor


def _fit(hessians: Tensor, targets: Tensor, support: Tensor) -> _Fit:
    inside = support[:, :, None] & support[:, None, :]
    padded = hessians * inside + torch.diag_embed(1.0 * ~support + 1e-12)  # the identity outside the support
    inverse = torch.linalg.inv(padded) * inside
    weights = _times(inverse, targets)
    residuals = targets - _times(hessians, weights)
    stand_ins = inverse @ hessians  # GH: how much of column i makes up for column j
    complements = (hessians.diagonal(0, 1, 2) - (hessians * stand_ins).sum(1)).clamp(min=_LEAST_PIVOT)
    costs = _costs(weights, inverse, support)
    gains = (residuals**2 / complements).masked_fill(support, 0)

    # Without weight i, rⱼ grows by wᵢ·(GH)ᵢⱼ/Gᵢᵢ, and sⱼ by (GH)ᵢⱼ²/Gᵢᵢ.
    shares = stand_ins / _pivots(inverse)[..., None]
    residuals_without = residuals[:, None] + weights[..., None] * shares
    complements_without = complements[:, None] + stand_ins * shares
    swaps = residuals_without**2 / complements_without - costs[..., None]
    return _Fit(weights, costs, gains, swaps)


def _exchanged(hessians: Tensor, targets: Tensor, support: Tensor, blocks: Tensor | None) -> Tensor:
    """Make the best exchanges in a support for as long as they gain, and return the weights on it."""
    fit = _fit(hessians, targets, support)
    for _ in range(MOST_ROUNDS):
        least_gain = _LEAST_GAIN * float((fit.weights * targets).sum()) / len(targets)
        has_moved = _swap_within_rows(fit, support, blocks, least_gain)
        if not has_moved and blocks is None:
            has_moved = _move_between_rows(fit, support, least_gain)
        if not has_moved:
            break
        fit = _fit(hessians, targets, support)
    return fit.weights


def _swap_within_rows(fit: _Fit, support: Tensor, blocks: Tensor | None, least_gain: float) -> bool:
    barred = support[:, None]
    if blocks is not None:
        barred = barred | (blocks[:, None] != blocks)
    gains, pairs = fit.swaps.masked_fill(barred, -math.inf).flatten(1).max(1)
    (rows,) = (gains > least_gain).nonzero(as_tuple=True)
    columns = support.shape[1]
    support[rows, pairs[rows] // columns] = False
    support[rows, pairs[rows] % columns] = True
    return len(rows) > 0


def _move_between_rows(fit: _Fit, support: Tensor, least_gain: float) -> bool:
    """Give the row that gains most one more weight, and take the cheapest of another row."""
    gains, best_columns = fit.gains.max(1)
    costs, cheapest_columns = fit.costs.min(1)
    taker = gains.argmax()
    cost, giver = costs.index_fill(0, taker, math.inf).min(0)
    if not gains[taker] - cost > least_gain:
        return False
    support[taker, best_columns[taker]] = True
    support[giver, cheapest_columns[giver]] = False
    return True


def _costs(weights: Tensor, inverse: Tensor, droppable: Tensor) -> Tensor:
    return (weights**2 / _pivots(inverse)).masked_fill(~droppable, math.inf)


def _pivots(inverse: Tensor) -> Tensor:
    return inverse.diagonal(0, 1, 2).clamp(min=_LEAST_PIVOT)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]
