"""Measures how far the model's output moves for an error in each layer, by trials on one batch."""

import math
import re
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_splitting._core.inputs import tensors_in
from torch_splitting._core.numerics import precise
from torch_splitting._model.products import Product, Watcher
from torch_splitting.compress._fitting.calibration import Batch
from torch_splitting.compress._fitting.network import Layer, Network

# A model with more layers tries several of a kind at once, so that the time stays linear in its depth.
TRIALS = 48

# Each takes from a layer's name what tells its block from the others. The first leaves the most.
_WITHOUT_BLOCK: tuple[Callable[[str], str], ...] = (
    lambda name: re.sub(r"\d+(?=[.\]])|^\d+$", "", name),
    lambda name: re.sub(r"\d+", "", name),
    lambda name: "",
)


class Nudge(NamedTuple):
    """A layer that has moved a little towards its pruned form.

    Attributes:
        matrix: Its weights.
        shift: What makes up for the change in the mean of its outputs.
        loss: What pruning costs in the layer itself, in any unit that suits the caller.
    """

    matrix: Tensor
    shift: Tensor
    loss: float


def sensitivities(
    network: Network, batch: Batch, layers: Sequence[Layer], nudged: Callable[[Layer], Nudge]
) -> dict[Layer, float]:
    """Return the damage to the model's outputs for each unit of a layer's own loss."""
    expected = _outputs(network, batch, {})
    found: dict[Layer, float] = {}
    for kind in _kinds(layers):
        nudges = {layer: nudged(layer) for layer in kind}
        damage = _damage(expected, _outputs(network, batch, nudges))
        loss = sum(nudge.loss for nudge in nudges.values())
        if 0 < damage < math.inf and loss:
            found |= dict.fromkeys(nudges, damage / loss)
    usual = statistics.median(found.values()) if found else 1.0  # where the batch missed one
    return {layer: found.get(layer, usual) for layer in layers}


def _kinds(layers: Sequence[Layer]) -> list[list[Layer]]:
    """Group neighbouring layers that have the same place in their blocks, into at most 2·TRIALS groups."""
    size = math.ceil(len(layers) / TRIALS)
    for without_block in _WITHOUT_BLOCK:
        places: dict[str, list[Layer]] = {}
        for layer in layers:
            places.setdefault(without_block(layer.name), []).append(layer)
        kinds = [
            alike[start : start + size] for alike in places.values() for start in range(0, len(alike), size)
        ]
        if len(kinds) <= 2 * TRIALS:
            break
    return kinds


class _Nudging(Watcher):
    def __init__(self, network: Network, nudges: dict[Layer, Nudge]) -> None:
        super().__init__(network.finder)
        self._network, self._nudges = network, nudges

    def on_product(self, product: Product) -> Tensor:
        layer = self._network.layer_of(product)
        if layer is None or layer not in self._nudges:
            return self._network.compute(product)
        nudge, weight = self._nudges[layer], torch.empty_like(product.weight)
        product.by_group(weight).copy_(nudge.matrix.reshape(layer.weight.shape))
        outputs = self._network.compute(product.mapped(lambda x: weight if x is product.weight else x))
        return outputs + product.for_each_output(nudge.shift).to(outputs)


def _outputs(network: Network, batch: Batch, nudges: dict[Layer, Nudge]) -> list[Tensor]:
    """Return the model's outputs at the real tokens, with some layers nudged."""
    outputs = tensors_in(network.run(batch, _Nudging(network, nudges)))
    return [precise(batch.padding.removed(x)) for x in outputs if x.is_floating_point()]


def _damage(expected: list[Tensor], found: list[Tensor]) -> float:
    """Return the sum of the outputs' squared errors, each relative to its own size."""
    pairs = [(a, b) for a, b in zip(expected, found, strict=False) if a.shape == b.shape and a.any()]
    return sum(float((a - b).square().sum() / a.square().sum()) for a, b in pairs)
