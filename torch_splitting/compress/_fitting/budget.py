"""Shares one budget of nonzeros among layers, by their sensitivity.

A weight's score is the variance that it gives its layer's output. Each layer's scores are then scaled by how
far the *model's* output moves for an error in that layer, which a trial on one batch measures. The weights
whose scores pass one threshold stay.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_splitting._core.numerics import without_autocast
from torch_splitting._model.products import Product
from torch_splitting._model.views import View
from torch_splitting.compress._fitting import regression, trials
from torch_splitting.compress._fitting.calibration import Batch
from torch_splitting.compress._fitting.network import Layer, Network, check_finite
from torch_splitting.compress._fitting.trials import Nudge
from torch_splitting.prox import TopK
from torch_splitting.prox.topk import USUAL_FLOOR

SAMPLE = 1 << 15  # the scores of a layer that stand for all; they place a threshold to 0.3% of its weights
NUDGE = 0.3  # the share of the way to zero that a trial moves the weights: the refit makes up for the rest
TRUST = 0.7  # 1 would take the measured differences between layers at face value, and 0 would ignore them


class _Inputs(NamedTuple):
    """Sums over the rows of a layer's inputs, on the CPU: their number, the rows and their squares."""

    layer: Layer
    rows: int
    total: Tensor
    squares: Tensor

    def plus(self, other: "_Inputs | None") -> "_Inputs":
        if other is None:
            return self
        return _Inputs(
            self.layer, other.rows + self.rows, other.total + self.total, other.squares + self.squares
        )

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return what a shift can undo of the inputs, and the mean square of the rest."""
        mean = self.total * self.layer.may_shift / self.rows
        return mean, (self.squares / self.rows - mean**2).clamp(min=0)


def share(network: Network, limit: TopK) -> dict[View, TopK]:
    """Return a limit for each weight, such that together they keep what `limit` does."""
    inputs = _sum_inputs(network)
    counts = network.on_median_batch(functools.partial(_counts_by_trials, network, limit, inputs))
    return {each.layer.weight: TopK(count) for each, count in zip(inputs, counts, strict=True)}


def _sum_inputs(network: Network) -> list[_Inputs]:
    """Return the sums of each layer that some batch reaches, in the order of the model's parameters."""
    own: dict[View, _Inputs] = {}

    def note(batch: Batch, layer: Layer, product: Product, outputs: Tensor) -> None:
        for x, _ in regression.rows(product, outputs, batch.padding, network.device_of(layer)):
            piece = _Inputs(layer, x.shape[1], x.sum(1, True).cpu(), x.square().sum(1, True).cpu())
            own[layer.weight] = piece.plus(own.get(layer.weight))

    network.watch(note)
    pooled: dict[View, _Inputs] = {}
    for part in network.team.gather(own):
        for weight, inputs in part.items():
            pooled[weight] = inputs.plus(pooled.get(weight))
    places = {name: place for place, name in enumerate(network.tensors)}
    weights = sorted(pooled, key=lambda weight: (places[weight.name], weight.offset))
    return [pooled[weight] for weight in weights if pooled[weight].rows]


def _counts_by_trials(network: Network, limit: TopK, inputs: list[_Inputs], batch: Batch) -> list[int]:
    if not inputs:
        return []
    sizes = [each.layer.weight.numel() for each in inputs]
    alike = TopK(sparsity=1 - limit.keep(sum(sizes)) / sum(sizes))
    by_layer = {each.layer: each for each in inputs}
    scores: dict[Layer, Tensor] = {}
    losses: dict[Layer, float] = {}

    def nudged(layer: Layer) -> Nudge:
        nudge, scores[layer] = _nudged(network, by_layer[layer], alike)
        losses[layer] = nudge.loss
        return nudge

    sensitivities = trials.sensitivities(network, batch, list(by_layer), nudged)
    samples = []
    for each, size in zip(inputs, sizes, strict=True):
        sensitivity = sensitivities[each.layer]
        damage_a_weight = sensitivity * losses[each.layer] / size or 1
        samples.append(scores[each.layer] * (sensitivity * damage_a_weight ** (TRUST - 1)))
    return _counts(limit, sizes, samples)


def _nudged(network: Network, inputs: _Inputs, limit: TopK) -> tuple[Nudge, Tensor]:
    """Return a layer's nudge, whose loss is the scores that pruning would drop, and a sample of them all."""
    matrix, row_scales = network.matrix(inputs.layer), network.row_scales(inputs.layer)
    mean, variance = (moment.to(matrix) for moment in inputs.moments())
    scores = matrix**2 * variance
    if row_scales is not None:
        scores = scores * row_scales**2
    check_finite(inputs.layer.name, scores)
    dropped = limit.project(scores) == 0
    change = NUDGE * matrix * dropped
    with without_autocast(matrix.device):
        shift = mean @ change.mT
    return Nudge(matrix - change, shift, float(scores[dropped].cpu().double().sum())), _sampled(scores)


def _sampled(scores: Tensor) -> Tensor:
    chosen = scores.flatten()
    if len(chosen) > SAMPLE:
        places = torch.randint(
            len(chosen), (SAMPLE,), generator=torch.Generator().manual_seed(0), device="cpu"
        )
        chosen = chosen[places.to(chosen.device)]
    return chosen.cpu().double().sort().values


def _counts(limit: TopK, sizes: Sequence[int], samples: Sequence[Tensor]) -> list[int]:
    """Return how many weights each layer keeps, if those stay whose scores pass one threshold."""
    keep, floors = _keep_and_floors(limit, sizes)
    ends = torch.tensor([-math.inf, math.inf], device="cpu")
    thresholds = torch.cat([*samples, ends]).unique()

    def counts(place: int) -> Tensor:
        kept = []
        for sample, size, floor in zip(samples, sizes, floors, strict=True):
            share_below = int(torch.searchsorted(sample, thresholds[place], right=True)) / len(sample)
            kept.append(max(round((1 - share_below) * size), floor))
        return torch.tensor(kept, device="cpu")

    low, high = 0, len(thresholds) - 1  # the first keeps all, and the last only the floors
    while high - low > 1:
        middle = (low + high) // 2
        if counts(middle).sum() >= keep:
            low = middle
        else:
            high = middle

    # The places that the higher threshold leaves over go to the weights between the two, in proportion.
    fewer = counts(high)
    between = counts(low) - fewer
    given_so_far = (
        (between.cumsum(0).double() * (keep - fewer.sum()) / between.sum().clamp(min=1)).round().long()
    )
    return (fewer + given_so_far.diff(prepend=given_so_far.new_zeros(1))).tolist()


def _keep_and_floors(limit: TopK, sizes: Sequence[int]) -> tuple[int, Sequence[int]]:
    """Return the budget, and what each layer keeps at least: the limit's own floor, or else the usual one."""
    keep, floors, _ = limit._selection(sizes)
    if limit.floor is not None:
        return keep, floors or [0] * len(sizes)
    usual = [math.floor(USUAL_FLOOR * keep / sum(sizes) * size) for size in sizes]
    if not floors:
        return keep, usual
    both = list(map(max, floors, usual))  # the limit has a balance
    return keep, both if sum(both) <= keep else floors
