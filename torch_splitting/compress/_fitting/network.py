"""The dense network with its batches, and the layers in it that are to be fitted."""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_splitting._core.numerics import precise
from torch_splitting._model import running
from torch_splitting._model.products import Finder, Product, Watcher
from torch_splitting._model.tensors import owners
from torch_splitting._model.views import View
from torch_splitting.compress._fitting.calibration import Batch
from torch_splitting.compress._fitting.survey import Key, Survey, Surveyor, weight_of
from torch_splitting.compress._fitting.team import Team

T = TypeVar("T")

# A channel that BatchNorm all but silences still counts this much, or its weights could grow without bound.
_LEAST_ROW_SCALE = 1e-3


class Layer(NamedTuple):
    """A weight to fit. It is plain data, so that processes can tell each other of it.

    Attributes:
        weight: Its elements, as (groups, outputs of a group, inputs of a group, *kernel).
        name: What the report calls it.
        bias: The bias to fit with it, if it has one of its own.
        may_shift: Whether a shift of its outputs can be undone, by that bias or by the BatchNorm after it.
        expert: Its place in a stack of weights, each of which gets other tokens.
    """

    weight: View
    name: str
    bias: View | None
    may_shift: bool
    expert: int | None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The groups, the outputs of a group, and the columns: the inputs of a group times the taps."""
        groups, outputs, *inputs = self.weight.shape
        return groups, outputs, math.prod(inputs)

    @property
    def taps(self) -> int:
        """The columns that belong to one input channel."""
        return math.prod(self.weight.shape[3:])


class Network:
    """A model that is `evaluating`, this process's batches, and the survey of the model.

    Args:
        model: The twin of the user's model.
        batches: This process's share.
        team: The processes.
        device: Where each layer is computed, or None for where its weight is.
        takes: Whether a weight is to be fitted.
    """

    def __init__(
        self,
        model: nn.Module,
        batches: Sequence[Batch],
        team: Team,
        device: torch.device | None,
        takes: Callable[[View], bool],
    ) -> None:
        self.model, self.batches, self.team = model, batches, team
        self.finder = Finder(model)
        self.tensors = self.finder.views.tensors
        self.home = next(model.parameters()).device  # of the inputs, and of all that is no product
        self._device, self._takes = device, takes
        self._owners = owners(model)
        self._layers: dict[View, Layer | None] = {}
        self.survey = self._surveyed()
        self._bias_users = collections.Counter(bias for each in self.survey.biases.values() for bias in each)
        self._places = {key: place for place, key in enumerate(self.survey.calls)}
        self._first_places: dict[str, int] = {}  # of each tensor, and of each module's own tensors
        for key, place in self._places.items():
            for name in [key.name, _module_of(key)] if isinstance(key, View) else []:
                self._first_places.setdefault(name, place)

    def layer_of(self, product: Product) -> Layer | None:
        """Return the layer that a product is, if it is to be fitted."""
        weight = weight_of(product)
        if weight is None:
            return None
        if weight not in self.survey.biases:  # only some batches reach it
            self.survey.biases[weight] = (
                set() if product.bias is None else {self.finder.views.get(product.bias)}
            )
        return self.layer(weight)

    def layer(self, weight: View) -> Layer | None:
        """Return the layer with a weight that the survey knows, if it is to be fitted."""
        if weight not in self._layers:
            self._layers[weight] = self._new_layer(weight) if self._takes(weight) else None
        return self._layers[weight]

    def surveyed_layers(self) -> list[Layer]:
        """Return the layers that the survey has met."""
        found = (self.layer(key) for key in self.survey.calls if isinstance(key, View))
        return [layer for layer in found if layer is not None]

    def order(self, place: Layer | str) -> tuple[int, int, int, str]:
        """Return a key that sorts layers and BatchNorms as they run. What the survey missed comes first."""
        if isinstance(place, str):
            return self._places.get(place, -1), 0, 0, place
        if place.expert is None:
            return self._places.get(place.weight, -1), 0, 0, place.name
        # Each expert runs all its weights before the next begins, and a batch skips those that get no token.
        first = self._first_places.get
        return first(_module_of(place.weight), -1), place.expert, first(place.weight.name, -1), place.name

    def device_of(self, layer: Layer) -> torch.device:
        """Return the device on which a layer is fitted."""
        return self._device or self.tensors[layer.weight.name].device

    def matrix(self, layer: Layer) -> Tensor:
        """Return the dense weight as (groups, outputs, columns), on its device, in float32 or more."""
        weight = layer.weight.of(self.tensors[layer.weight.name].detach())
        return precise(weight.to(self.device_of(layer))).flatten(2)

    def row_scales(self, layer: Layer) -> Tensor | None:
        """Return what the BatchNorm after a layer multiplies its outputs by, as (groups, outputs, 1)."""
        if layer.weight not in self.survey.norms:
            return None
        norm: Any = self.model.get_submodule(self.survey.norms[layer.weight])
        scales = (precise(norm.running_var) + norm.eps).rsqrt()
        if norm.weight is not None:
            scales = scales * norm.weight.abs()
        if not scales.any():
            return None
        scales = scales.clamp(min=_LEAST_ROW_SCALE * float(scales.max()))
        return scales.view(*layer.shape[:2], 1).to(self.device_of(layer))

    def compute(self, product: Product) -> Tensor:
        """Return a product's outputs, computed on the device that the user has chosen."""
        if self._device is None or product.inputs.device == self._device:
            return product.compute()
        return product.mapped(lambda x: x.to(self._device)).compute().to(product.inputs.device)

    def run(self, batch: Batch, watcher: Watcher) -> Any:
        """Return the model's outputs for a batch."""
        with batch.holding.at_hand(), watcher:
            return running.run(self.model, batch.call, self.home)

    def watch(self, note: Callable[[Batch, Layer, Product, Tensor], None]) -> None:
        """Run every batch, and show each layer's product and its outputs to a function."""
        for batch in self.batches:
            self.run(batch, _Showing(self, functools.partial(note, batch)))

    def on_median_batch(self, function: Callable[[Batch], T]) -> T:
        """Call a function in the one process that has the batch of median size, and give all its result."""
        shares = self.team.gather([batch.fingerprint for batch in self.batches])
        every = [(mark, rank, place) for rank, marks in enumerate(shares) for place, mark in enumerate(marks)]
        _, rank, place = sorted(every)[len(every) // 2]
        results = [function(self.batches[place])] if rank == self.team.rank else []
        return self.team.gather(results)[rank][0]

    def _surveyed(self) -> Survey:
        surveyor = Surveyor(self.finder)
        with contextlib.ExitStack() as hooks:
            for name, module in self.model.named_modules():
                hooks.enter_context(module.register_forward_pre_hook(functools.partial(surveyor.enter, name)))
            if self.batches:
                self.run(self.batches[0], surveyor)
        survey, *others = self.team.gather(surveyor.survey)
        for other in others:
            survey.add(other)
        return survey

    def _new_layer(self, weight: View) -> Layer:
        tensor, biases = self.tensors[weight.name], self.survey.biases[weight]
        bias = next(iter(biases)) if len(biases) == 1 else None
        if self._owners[tensor] > 1:
            may_shift = False
        elif biases:
            may_shift = bias is not None and self._is_own_bias(bias, weight)
        else:
            may_shift = weight in self.survey.norms and self.survey.calls[self.survey.norms[weight]] == 1
        name, expert = _name_and_expert(weight, tensor)
        return Layer(weight, name, bias if may_shift else None, may_shift, expert)

    def _is_own_bias(self, bias: View, weight: View) -> bool:
        has_one_each = bias.numel() == math.prod(weight.shape[:2])
        return has_one_each and self._owners[self.tensors[bias.name]] == 1 and self._bias_users[bias] <= 1


class _Showing(Watcher):
    def __init__(self, network: Network, note: Callable[[Layer, Product, Tensor], None]) -> None:
        super().__init__(network.finder)
        self._network, self._note = network, note

    def on_product(self, product: Product) -> Tensor:
        output, layer = self._network.compute(product), self._network.layer_of(product)
        if layer is not None:
            self._note(layer, product, output)
        return output


def layer_name(parameter_name: str) -> str:
    """Return the name of a parameter's module if it is that module's `weight`, and else its own."""
    module, _, attribute = parameter_name.rpartition(".")
    return module if attribute == "weight" else parameter_name


def check_finite(name: str, *tensors: Tensor) -> None:
    """Refuse what has been computed for a layer, unless it is finite."""
    if not all(x.isfinite().all() for x in tensors):
        raise ValueError(
            f"NaN or infinity reaches {name or 'the model'}, from the batches or from the weights"
        )


def key_of(place: Layer | str) -> Key:
    """Return what the survey calls a layer or a BatchNorm."""
    return place if isinstance(place, str) else place.weight


def _module_of(weight: View) -> str:
    return weight.name.rpartition(".")[0] + "."


def _name_and_expert(weight: View, tensor: Tensor) -> tuple[str, int | None]:
    if weight.numel() == tensor.numel():
        return layer_name(weight.name), None
    row_size = tensor.numel() // len(tensor)
    first_row, within_row = divmod(weight.offset, row_size)
    if tensor.dim() == 3 and len(weight.shape) == 3 and weight.numel() == row_size:
        return f"{weight.name}[{first_row}]", first_row
    if within_row == 0 and weight.numel() % row_size == 0 and weight.shape[1] < len(tensor):
        return f"{weight.name}[{first_row}:{first_row + weight.numel() // row_size}]", None
    return f"{weight.name} from element {weight.offset}", None
