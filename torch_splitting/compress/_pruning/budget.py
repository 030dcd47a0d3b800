"""Shares one budget of nonzeros among layers, by their sensitivity.

A weight's score is the variance that it gives its layer's output. Each layer's scores are then scaled by how
far the *model's* output moves for an error in that layer, which a trial on one batch measures. The weights
whose scores pass one threshold stay.
"""

import contextlib
import functools
import math
import re
import statistics
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core.inputs import tensors_in
from torch_splitting._core.numerics import precise
from torch_splitting.compress._pruning import regression
from torch_splitting.compress._pruning.calibration import Batch
from torch_splitting.compress._pruning.network import Network, installed
from torch_splitting.prox import TopK
from torch_splitting.prox.topk import USUAL_FLOOR
from torch_splitting.sparsity import _layers

SAMPLE = 1 << 15  # the scores of a layer that stand for all of them
TRIALS = (
    48  # a model with more layers tries several of a kind at once, so that the time stays linear in its depth
)
NUDGE = (
    0.3  # the share of the way to zero that a trial moves the weights: the refit will make up for the rest
)
TRUST = 0.7  # 1 would take the measured differences between layers at face value, and 0 would ignore them


def share(network: Network, limit: TopK) -> dict[Tensor, TopK]:
    """Return a limit for each weight, such that together they keep what `limit` does."""
    moments = _input_moments(network)
    layers = list({layer.weight: layer for layer in network.layers if layer.weight in moments}.values())
    sizes = [layer.weight.numel() for layer in layers]
    alike = TopK(sparsity=1 - limit.keep(sum(sizes)) / max(sum(sizes), 1))
    batch = network.batches[len(network.batches) // 2]
    expected = _outputs(network, batch)
    samples, losses = {}, {}
    sensitivities: dict[Any, float] = {}
    for kind in _kinds(network, layers):
        with contextlib.ExitStack() as stack:
            for layer in kind:
                matrix, (mean, variance) = (
                    precise(regression.as_matrix(layer, layer.weight)),
                    moments[layer.weight],
                )
                scores = (
                    matrix**2 * variance * (1 if (rows := network.row_scales(layer)) is None else rows**2)
                )
                network.check(layer, scores)
                dropped = alike.project(scores) == 0
                samples[layer], losses[layer] = _sampled(scores), float(scores[dropped].double().sum())
                change = NUDGE * matrix * dropped
                stack.enter_context(
                    installed(layer, {layer.weight: regression.as_weight(layer, matrix - change)})
                )
                stack.enter_context(
                    layer.register_forward_hook(functools.partial(_shifted, (mean @ change.mT).flatten()))
                )
            pairs = zip(expected, _outputs(network, batch), strict=False)
            damage = sum(
                float((a - b).square().sum() / a.square().sum())
                for a, b in pairs
                if a.shape == b.shape and a.any()
            )
        if 0 < damage < math.inf and (loss := sum(map(losses.__getitem__, kind))):
            sensitivities |= dict.fromkeys(kind, damage / loss)
    usual = (
        statistics.median(sensitivities.values()) if sensitivities else 1.0
    )  # for a layer that the batch missed
    for layer, size in zip(layers, sizes, strict=True):
        sensitivity = sensitivities.get(layer, usual)
        samples[layer] *= sensitivity * (sensitivity * losses[layer] / size or 1) ** (TRUST - 1)
    counts = _counts(limit, sizes, [samples[layer] for layer in layers]) if layers else []
    return {layer.weight: TopK(count) for layer, count in zip(layers, counts, strict=True)}


def _input_moments(network: Network) -> dict[Tensor, tuple[Tensor, Tensor]]:
    """Return what a shift can undo of each weight's inputs, and the mean square of the rest."""
    sums: dict[Tensor, list[Any]] = {}

    def note(batch: Batch, layer: Any, x: Tensor, y: Tensor) -> None:
        for inputs, _ in regression.rows(layer, x, y, batch):
            new = (
                inputs.shape[1],
                inputs.sum(1, True) * network.may_shift(layer),
                inputs.square().sum(1, True),
            )
            sums[layer.weight] = [a + b for a, b in zip(sums.get(layer.weight, [0] * 3), new, strict=True)]

    network.watch(network.layers, note)
    return {
        w: (x / count, (xx / count - (x / count) ** 2).clamp(min=0))
        for w, (count, x, xx) in sums.items()
        if count
    }


def _kinds(network: Network, layers: Sequence[Any]) -> list[list[Any]]:
    """Group neighbouring layers that have the same place in their blocks."""
    places: dict[str, list[Any]] = {}
    for layer in layers:
        places.setdefault(re.sub(r"\d+(?=\.)|^\d+$", "", network.names[layer]), []).append(layer)
    size = math.ceil(len(layers) / TRIALS)
    return [alike[start : start + size] for alike in places.values() for start in range(0, len(alike), size)]


def _outputs(network: Network, batch: Batch) -> list[Tensor]:
    outputs = [precise(x) for x in tensors_in(batch.run(network.model)) if x.is_floating_point()]
    masks = [batch.real_rows(x.shape[:-1]) for x in outputs]
    return [
        x if real is None else x.flatten(0, -2)[real.to(x.device)]
        for x, real in zip(outputs, masks, strict=True)
    ]


def _shifted(shift: Tensor, layer: Any, args: Any, y: Tensor) -> Tensor:
    return y + shift.to(y).view(-1, *[1] * (-1 - _layers.channel_dim(layer)))


def _sampled(scores: Tensor) -> Tensor:
    """Return a fair sample of a layer's scores, in rising order."""
    places = torch.randint(
        scores.numel(), (SAMPLE,), generator=torch.Generator().manual_seed(0), device="cpu"
    )
    chosen = scores.flatten() if scores.numel() <= SAMPLE else scores.flatten()[places.to(scores.device)]
    return chosen.cpu().double().sort().values


def _counts(limit: TopK, sizes: Sequence[int], samples: Sequence[Tensor]) -> list[int]:
    """Return how many weights each layer keeps, if those stay whose scores pass one threshold."""
    keep, floors, _ = limit._selection(sizes)
    if limit.floor is None:
        least = [math.floor(USUAL_FLOOR * keep / sum(sizes) * size) for size in sizes]
        floors = (
            list(map(max, floors, least))
            if floors and sum(map(max, floors, least)) <= keep
            else floors or least
        )
    thresholds = torch.cat([*samples, torch.tensor([-math.inf, math.inf])]).unique()

    def counts(place: int) -> Tensor:
        above = [
            1 - int(torch.searchsorted(sample, thresholds[place], right=True)) / len(sample)
            for sample in samples
        ]
        return torch.tensor(
            [max(round(a * size), floor) for a, size, floor in zip(above, sizes, floors, strict=True)]
        )

    low, high = 0, len(thresholds) - 1  # the first keeps all, and the last only the floors
    while high - low > 1:
        low, high = (middle, high) if counts(middle := (low + high) // 2).sum() >= keep else (low, middle)
    fewer, spare = counts(high), counts(low) - counts(high)
    given = (spare.cumsum(0).double() * (keep - fewer.sum()) / spare.sum().clamp(min=1)).round().long()
    return (fewer + given.diff(prepend=given.new_zeros(1))).tolist()
