"""Runs a model once, to count how often each of its weights is used."""

import collections
import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torch_splitting._core.inputs import Example
from torch_splitting._core.shards import whole
from torch_splitting._model import layers, running
from torch_splitting._model.products import Finder, Product, Watcher
from torch_splitting._model.views import View


class Layer:
    """A module's pattern of zeros, and how often a run has used its weights.

    Attributes:
        nonzero: The pattern of each of its tensors.
        sources: The parameter behind each.
        uses: How often some elements of a tensor were used. The views are named as in `nonzero`.
        live_outputs: For a layer with channels, whether each has a nonzero weight or bias.
    """

    def __init__(self, name: str, module: nn.Module, tensors: dict[str, tuple[Tensor, Tensor]]) -> None:
        self.name, self.module = name, module
        self.nonzero = {key: (whole(value) != 0).cpu() for key, (value, _) in tensors.items()}
        self.sources = {key: source for key, (_, source) in tensors.items()}
        self.uses: collections.Counter[View] = collections.Counter()
        self.live_outputs: Tensor | None = None
        if "weight" in tensors and (layers.is_product(module) or isinstance(module, layers.CHANNEL_NORMS)):
            self.live_outputs = self._live_rows() | self.nonzero.get("bias", False)

    def count(self, key: str, uses: int, third: int | None = None) -> None:
        """Count the uses of a whole tensor, or of a third of its rows."""
        outline = torch.empty_like(self.nonzero[key], device="meta", memory_format=torch.contiguous_format)
        self.uses[View.like(key, outline if third is None else outline.chunk(3)[third])] += uses

    def work(self, patterns: dict[str, Tensor], *, skipping_zeros: bool = False) -> int:
        """Return the multiply-adds of the layer's tensors, or of what a cut has left of them."""
        total = 0
        for view, uses in self.uses.items():
            pattern = self._used_part(view, patterns[view.name])
            total += uses * (int(pattern.sum()) if skipping_zeros else pattern.numel())
        return total

    def _used_part(self, view: View, pattern: Tensor) -> Tensor:
        original = self.nonzero[view.name]
        if pattern.shape == original.shape:
            return view.of(pattern)
        # Only a whole weight is cut, or the thirds of torch's attention, and those alike.
        return pattern.chunk(original.numel() // view.numel())[view.offset // view.numel()]

    def _live_rows(self) -> Tensor:
        weight, groups = self.nonzero["weight"], getattr(self.module, "groups", 1)
        columns, taps = math.prod(weight.shape[1:2]), math.prod(weight.shape[2:])
        by_group = weight.reshape(groups, len(weight) // groups, columns, taps).any(3)
        has_inputs_first = layers.input_dims(self.module).get("weight") == 0
        return by_group.any(1 if has_inputs_first else 2).flatten()


def count_uses(model: nn.Module, counted: Sequence[Layer], example: Example) -> list[str]:
    """Run a model that is `evaluating`, and count for its layers. Return those that it could not count."""
    with running.scratch_buffers(model), contextlib.ExitStack() as hooks:
        counter = _Counter(model, counted)
        for layer in counted:
            hooks.enter_context(
                layer.module.register_forward_pre_hook(functools.partial(counter.enter, layer))
            )
            hooks.enter_context(layer.module.register_forward_hook(counter.leave, with_kwargs=True))
        with counter:
            running.run(model, example)
    multiplied = {counter.finder.views.tensors[name] for name in counter.finder.multiplied}
    missed = multiplied - {x for layer in counted if layer.uses for x in layer.sources.values()}
    return [layer.name for layer in counted if not missed.isdisjoint(layer.sources.values())]


class _Counter(Watcher):
    """Counts each product for the layer that holds its weight.

    torch computes a recurrent, a bilinear or an attention layer in one operation, whose products cannot be
    seen. Those are counted from their modules' inputs, and so is a sparse layer.
    """

    def __init__(self, model: nn.Module, counted: Sequence[Layer]) -> None:
        super().__init__(Finder(model))
        self._by_module = {layer.module: layer for layer in counted}
        self._holders: dict[Tensor, tuple[Layer, str]] = {}
        for layer in counted:
            for key, source in layer.sources.items():
                self._holders.setdefault(source, (layer, key))
        self._running: list[Layer] = []

    def on_product(self, product: Product) -> Tensor:
        output = product.compute()
        uses = product.positions(output)
        source = None if product.view is None else self.finder.views.tensors[product.view.name]
        running_layer = self._running[-1] if self._running else None
        # A weight that is masked, normalised, gathered by FSDP or tied to another's counts where it is used.
        if running_layer is not None and _is_weight_of(running_layer, product, source):
            running_layer.count("weight", uses)
        elif product.view is not None and source in self._holders:
            layer, key = self._holders[source]
            layer.uses[product.view._replace(name=key)] += uses
        return output

    def enter(self, layer: Layer, module: nn.Module, args: object) -> None:
        self._running.append(layer)

    def leave(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any) -> None:
        layer = self._running.pop()
        if isinstance(module, nn.MultiheadAttention):
            self._count_attention(
                layer, self._by_module[module.out_proj], layers.attention_inputs(args, kwargs)
            )
        elif layers.is_sparse(module):
            layer.count("weight", output.numel() // module.out_features)  # type: ignore[operator]
        elif layers.input_dims(module) and not layers.is_product(module):
            _count_vectors(layer, (*args, *kwargs.values())[0])

    @staticmethod
    def _count_attention(layer: Layer, last: Layer, inputs: list[Tensor]) -> None:
        tokens = [math.prod(x.shape[:-1]) for x in inputs]
        for third, (letter, count) in enumerate(zip("qkv", tokens, strict=True)):
            if "in_proj_weight" in layer.nonzero:
                layer.count("in_proj_weight", count, third)
            else:
                layer.count(f"{letter}_proj_weight", count)
        last.count("weight", tokens[0])


def _is_weight_of(layer: Layer, product: Product, source: Tensor | None) -> bool:
    if "weight" not in layer.nonzero or layer.nonzero["weight"].numel() != product.weight.numel():
        return False
    return source is layer.sources["weight"] or (source is None and layers.is_product(layer.module))


def _count_vectors(layer: Layer, x: Tensor | PackedSequence) -> None:
    """Count a recurrent or bilinear layer, which uses each weight once for each vector that it reads."""
    vectors = math.prod((x.data if isinstance(x, PackedSequence) else x).shape[:-1])
    for name in layers.input_dims(layer.module):
        key = name if name in layer.nonzero else f"{name}_v"  # under the old weight normalisation
        if key in layer.nonzero:
            layer.count(key, vectors)
