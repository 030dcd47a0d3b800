"""Improves the support of a narrow layer by exchanges of single weights, each with an exact refit."""

import math

import torch
from torch import Tensor

from torch_splitting._core.numerics import widen

ROUNDS = 30


def improved(gram: Tensor, target: Tensor, support: Tensor, blocks: Tensor | None) -> Tensor:
    """Return the W that minimises ½⟨W·gram, W⟩ − ⟨target, W⟩ on this support, or a better one of its size.

    The exchanges start from this support, and again from the one that is left by dropping the cheapest weight
    in turn.

    Args:
        gram: Groups × columns × columns, definite and with a diagonal of about 1.
        target: Groups × rows × columns.
        support: A mask like `target`.
        blocks: The block of each column, if a weight may only move within its block of its row.
    """
    grams, goals = widen(gram).repeat_interleave(target.shape[1], 0), widen(target).flatten(0, 1)
    starts = support.flatten(0, 1).clone(), _eliminated(grams, goals, support.flatten(0, 1), blocks)
    found = [_exchanged(grams, goals, start, blocks) for start in starts]
    return max(found, key=lambda weights: float((weights * goals).sum())).view(target.shape).to(target.dtype)


def _eliminated(grams: Tensor, goals: Tensor, like: Tensor, blocks: Tensor | None) -> Tensor:
    """Return a support with as many weights as another, overall or in each block."""
    inverse, rows = torch.linalg.inv(grams), torch.arange(len(goals), device=goals.device)
    weights, kept = (inverse @ goals[..., None])[..., 0], torch.ones_like(like)
    prices, price = torch.full_like(goals, math.inf), goals.new_zeros(len(goals))
    for _ in range(goals.shape[1]):
        free = (
            kept
            if blocks is None
            else kept & ((kept.to(goals) - like.to(goals)) @ (blocks[:, None] == blocks).to(goals) > 0)
        )
        cost, place = (
            (weights**2 / inverse.diagonal(0, 1, 2).clamp(min=1e-9)).masked_fill(~free, math.inf).min(1)
        )
        column, drops = inverse[rows, place], cost < math.inf
        shares = column / column[rows, place, None].clamp(min=1e-9) * drops[:, None]
        weights, inverse = (
            weights - shares * weights[rows, place, None],
            inverse - shares[..., None] * column[:, None],
        )
        price = price.maximum(cost) * (
            1 + 1e-6
        )  # rising, so that each row keeps a set that it has passed through
        kept[rows[drops], place[drops]], prices[rows[drops], place[drops]] = False, price[drops]
    if blocks is not None:
        return kept
    return (
        torch.zeros_like(like)
        .flatten()
        .index_fill(0, prices.flatten().topk(int(like.sum())).indices, True)
        .view_as(like)
    )


def _exchanged(grams: Tensor, goals: Tensor, support: Tensor, blocks: Tensor | None) -> Tensor:
    columns, rows = goals.shape[1], torch.arange(len(goals), device=goals.device)
    for turn in range(ROUNDS + 1):
        inside = support[:, :, None] & support[:, None, :]
        inverse = torch.linalg.inv(grams * inside + torch.diag_embed(1.0 * ~support + 1e-12)) * inside
        weights, stand_ins = (inverse @ goals[..., None])[..., 0], inverse @ grams
        slopes = goals - (grams @ weights[..., None])[..., 0]
        # What each column has that the support cannot make up, and what dropping each weight would cost.
        own = (grams.diagonal(0, 1, 2) - (grams * stand_ins).sum(1)).clamp(min=1e-9)
        pivots = inverse.diagonal(0, 1, 2).clamp(min=1e-9)
        costs = (weights**2 / pivots).masked_fill(~support, math.inf)
        least = 1e-9 * float((weights * goals).sum()) / len(goals)

        shares = stand_ins / pivots[..., None]
        gains = (slopes[:, None] + weights[..., None] * shares) ** 2 / (own[:, None] + stand_ins * shares)
        barred = support[:, None] if blocks is None else support[:, None] | (blocks[:, None] != blocks)
        best, places = (gains - costs[..., None]).masked_fill(barred, -math.inf).flatten(1).max(1)
        pairs = (slopes**2 / own).masked_fill(support, 0).max(1), costs.min(1)
        taker = pairs[0].values.argmax()
        cost, giver = pairs[1].values.index_fill(0, taker, math.inf).min(0)
        if turn < ROUNDS and (chosen := best > least).any():
            support[rows[chosen], places[chosen] // columns] = False
            support[rows[chosen], places[chosen] % columns] = True
        elif (
            turn < ROUNDS and blocks is None and pairs[0].values[taker] - cost > least
        ):  # from one row to another
            support[taker, pairs[0].indices[taker]], support[giver, pairs[1].indices[giver]] = True, False
        else:
            break
    return weights
