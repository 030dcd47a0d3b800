"""How many units each coupled set loses: the same share of each, or its part of a shared budget."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_splitting._channels.sets import Set
from torch_splitting.compress._fitting.units import Work
from torch_splitting.prox import GroupTopK
from torch_splitting.prox.coupled import nearest_multiple
from torch_splitting.prox.topk import USUAL_FLOOR

PARTS = 64  # a set gives up about this share of its units at a time
TRUST = 0.7  # 1 would take the measured differences between sets at face value, and 0 would ignore them


def alike(limit: GroupTopK, sets: Sequence[Set], multiple: int) -> list[int]:
    """Return the units that each set loses if all keep the same share, or the same number."""
    if limit.joint:
        total = sum(len(each.units) for each in sets)
        limit = GroupTopK(sparsity=1 - limit.keep(total) / total)
    gone = []
    for each in sets:
        size = len(each.units)
        gone.append(size - nearest_multiple(limit.keep(size), each.step(multiple), size))
    return gone


def most(limit: GroupTopK, sets: Sequence[Set], multiple: int) -> list[int]:
    """Return the units that each set may lose under a shared budget."""
    sizes = [len(each.units) for each in sets]
    floor = USUAL_FLOOR * limit.keep(sum(sizes)) / sum(sizes) if limit.floor is None else limit.floor
    gone = []
    for each, size in zip(sets, sizes, strict=True):
        step = each.step(multiple)
        least = step * max(math.ceil(round(floor * size / step, 9)), 1)
        gone.append(max(size - least, 0))
    return gone


def shared(
    sets: Sequence[Set], costs: Sequence[Tensor], usual: Sequence[int], work: Work, multiple: int
) -> list[int]:
    """Return the units that each set loses, so that no more work is left than with the `usual` losses.

    Units go a few at a time, from the set in which they do the least damage for the work that they save.

    Args:
        sets: The coupled sets.
        costs: For each, the damage of each unit that may go, in the order in which they would.
        usual: What each would lose without a shared budget.
        work: The network's multiply-adds.
        multiple: Each width stays a multiple of this.
    """
    gone = torch.zeros(len(sets), dtype=torch.float64, device="cpu")
    budget = work.left(gone.new_tensor(usual)) * (1 + 1e-9)  # rounding must not cost a unit
    savings = work.savings(gone).tolist()
    costs = [_tempered(*each) for each in zip(costs, usual, savings, strict=True)]

    def next_part(place: int) -> Tensor:
        """Return the costs of the units that a set would lose next, which leave its width a multiple."""
        size, step, start = len(sets[place].units), sets[place].step(multiple), int(gone[place])
        width = (size - start - math.ceil(size / PARTS)) // step * step
        return costs[place][start : size - width]

    def price(place: int) -> float:
        part = next_part(place)
        return float(part.mean()) if len(part) else math.inf

    for place, each in enumerate(sets):  # a width that is no multiple to begin with becomes one
        gone[place] = min(len(each.units) % each.step(multiple), len(costs[place]))
    prices = gone.new_tensor([price(place) for place in range(len(sets))])
    while work.left(gone) > budget:
        if prices.isinf().all():
            raise ValueError(
                "the floors leave more multiply-adds than the budget has: lower floor or sparsity"
            )
        place = int((prices / work.savings(gone)).argmin())
        gone[place] += len(next_part(place))
        prices[place] = price(place)
    return gone.long().tolist()


def _tempered(costs: Tensor, usual: int, saving: float) -> Tensor:
    """Move a set's costs towards those of the others, as one trial is a rough measure."""
    level = float(costs[: max(usual, 1)].mean()) / saving if len(costs) else 0.0
    return costs * level ** (TRUST - 1) if level > 0 else costs
