"""Puts the layers of a network on their grids, and its embeddings if they are asked for."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_splitting._core import names
from torch_splitting._core.numerics import norm, precise
from torch_splitting._model.views import View
from torch_splitting.compress._fitting import rounding
from torch_splitting.compress._fitting.choice import Choice
from torch_splitting.compress._fitting.fitting import Fitting
from torch_splitting.compress._fitting.network import Layer, Network, check_finite, layer_name
from torch_splitting.compress._fitting.regression import Problem
from torch_splitting.compress._fitting.report import QuantizedLayer, QuantizeReport
from torch_splitting.compress._fitting.shelf import Shelf
from torch_splitting.compress._fitting.values import Values
from torch_splitting.prox import Quantized

_BITS_OF_A_SCALE = 16
_ROUNDED_IN_PART = "has parts that no batch has reached, which were only rounded"


def quantize(
    network: Network,
    shelf: Shelf,
    choice: Choice,
    prox: Quantized,
    embeddings: bool,
    on_layer: Callable[[], object],
) -> tuple[QuantizeReport, dict[str, Quantized], Values]:
    """Return the report, the grid of each tensor that is now on one, and the new values."""

    def solve(layer: Layer, problem: Problem, dense: Tensor) -> Tensor:
        return rounding.solve(problem, dense, prox, network.tensors[layer.weight.name].dtype)

    fitting = Fitting(network, shelf, solve)
    values = fitting.values
    grids = dict.fromkeys(choice.embeddings() if embeddings else (), prox)
    # The embeddings go first, so that the layers make up for their errors.
    rows = {layer_name(name): _round(values, name, prox) for name in grids}
    fitting.run(on_layer)
    forms = {name: grid for each in network.team.gather(choice.grids) for name, grid in each.items()}
    for layer, outcome in fitting.outcomes.items():
        grids[layer.weight.name] = forms[layer.weight.name]
        rows[layer.name] = QuantizedLayer(layer.weight.numel(), _bits(prox, layer.shape[2]), outcome.error)

    multiplied = set().union(*network.team.gather(network.finder.multiplied))
    skipped = choice.skipped(network.survey.modules, multiplied, values.changed)
    if not grids:
        raise ValueError(f"the model has no layer to quantize.\n{names.explained(skipped)}")
    for name, grid in grids.items():
        if not values.changed(name).all():  # a tensor is packed as a whole, idle experts and all
            _round(values, name, grid)
            skipped[layer_name(name)] = _ROUNDED_IN_PART
    return QuantizeReport(rows, skipped, fitting.undetermined()), grids, values


def _round(values: Values, name: str, grid: Quantized) -> QuantizedLayer:
    """Project a whole tensor, which leaves any part alone that has been fitted."""
    old = values.current(name)
    check_finite(layer_name(name), old)
    new = grid.project(old)
    error = norm(precise(new) - old) / (norm(precise(old)) or 1)
    values.set(View.like(name, torch.empty(new.shape, device="meta")), new)
    values.put_down()
    return QuantizedLayer(new.numel(), _bits(grid, grid.columns(new.shape)), error)


def _bits(prox: Quantized, columns: int) -> float:
    groups = math.ceil(columns / (prox.group_size or columns))
    return prox.bits + groups * (_BITS_OF_A_SCALE + (0 if prox.symmetric else prox.bits)) / columns
