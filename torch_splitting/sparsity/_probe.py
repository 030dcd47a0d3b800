"""Runs a model once, to count how often each of its weights is used."""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.overrides import TorchFunctionMode

from torch_splitting._core.inputs import as_arguments, mapped, tensors_in
from torch_splitting._core.shards import whole
from torch_splitting.sparsity import _layers

_PRODUCTS = ("linear", "matmul", "mm", "mv", "einsum", "tensordot", "conv", "lstm", "gru", "rnn")


class Layer:
    """A module's pattern of zeros, and what the probe sees of it.

    Attributes:
        nonzero: The pattern of each of its tensors.
        sources: The parameter behind each.
        uses: How often a weight was used, by its name, its part and the number of its equal parts.
        live_outputs: For a layer with channels, whether each has a nonzero weight or bias.
    """

    def __init__(self, name: str, module: Any, tensors: dict[str, tuple[Tensor, Tensor]]) -> None:
        self.name, self.module = name, module
        self.nonzero = {key: (whole(value) != 0).cpu() for key, (value, _) in tensors.items()}
        self.sources = {key: source for key, (_, source) in tensors.items()}
        self.uses: collections.Counter[tuple[str, int, int]] = collections.Counter()
        self.live_outputs: Tensor | None = None
        if "weight" in tensors and (_layers.is_product(module) or isinstance(module, _layers.CHANNEL_NORMS)):
            weight, groups = self.nonzero["weight"], getattr(module, "groups", 1)
            taps = math.prod(weight.shape[2:])
            by_group = weight.reshape(groups, len(weight) // groups, math.prod(weight.shape[1:2]), taps).any(
                3
            )
            inputs = 1 if _layers.input_dims(module).get("weight") == 0 else 2
            self.live_outputs = by_group.any(inputs).flatten() | self.nonzero.get("bias", False)

    def observe(self, module: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any) -> None:
        """Count a linear layer or a convolution, which uses its weight once at each position."""
        swept = (*args, *kwargs.values())[0] if isinstance(module, _layers.TRANSPOSED) else output
        if isinstance(swept, Tensor):  # a subclass may do something else
            channels = swept.shape[_layers.channel_dim(module)]
            self.uses["weight", 0, 1] += swept.numel() // max(channels, 1)

    def observe_steps(self, module: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any) -> None:
        """Count a recurrent or bilinear layer, which uses each weight once for each vector that it reads."""
        x = (*args, *kwargs.values())[0]
        vectors = math.prod((x.data if isinstance(x, PackedSequence) else x).shape[:-1])
        keys = (key if key in self.nonzero else f"{key}_v" for key in _layers.input_dims(module))
        self.uses.update({(key, 0, 1): vectors for key in keys if key in self.nonzero})

    def observe_attention(
        self, last: "Layer", module: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any
    ) -> None:
        """Count the projections, `last` among them, which attention applies without calling a module."""
        tokens = [math.prod(x.shape[:-1]) for x in _layers.attention_inputs(args, kwargs)]
        packed = "in_proj_weight" in self.nonzero
        for part, (name, count) in enumerate(zip("qkv", tokens, strict=True)):
            self.uses[("in_proj_weight", part, 3) if packed else (f"{name}_proj_weight", 0, 1)] += count
        last.uses["weight", 0, 1] += tokens[0]


class Products(TorchFunctionMode):
    """Notes the matrices that enter a product, themselves or through a view."""

    def __init__(self) -> None:
        super().__init__()
        self.used: set[Tensor] = set()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if any(word in getattr(func, "__name__", "") for word in _PRODUCTS):
            bases = (x if x._base is None else x._base for x in tensors_in((args, kwargs)))
            self.used.update(x for x in bases if isinstance(x, nn.Parameter) and x.dim() > 1)
        return func(*args, **(kwargs or {}))


def probe(model: nn.Module, layers: Sequence[Layer], example_input: Any) -> list[str]:
    """Run the model, for the layers to observe. Return those whose products nothing counted."""
    args, kwargs = mapped(Tensor.clone, as_arguments(example_input))
    buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}  # some record what they see
    by_module = {layer.module: layer for layer in layers}
    with contextlib.ExitStack() as hooks:
        for module, layer in by_module.items():
            observe: Callable[..., Any] = layer.observe_steps
            if isinstance(module, nn.MultiheadAttention):
                observe = functools.partial(layer.observe_attention, by_module[module.out_proj])
            elif _layers.is_product(module) and "weight" in layer.nonzero:
                observe = layer.observe
            if _layers.input_dims(module):
                hooks.enter_context(module.register_forward_hook(observe, with_kwargs=True))
        with Products() as products:
            torch.func.functional_call(model, buffers, args, kwargs)
    missed = products.used - {x for layer in layers if layer.uses for x in layer.sources.values()}
    return [layer.name for layer in layers if not missed.isdisjoint(layer.sources.values())]
