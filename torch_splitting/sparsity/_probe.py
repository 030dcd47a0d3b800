"""Runs a model once, to count the work of each layer and to find the channels that carry nothing."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.overrides import TorchFunctionMode

from torch_splitting._core.inputs import as_arguments
from torch_splitting._core.shards import whole
from torch_splitting.sparsity import _layers

_PRODUCTS = ("linear", "matmul", "mm", "mv", "einsum", "tensordot", "conv", "lstm", "gru", "rnn")


class Layer:
    """A module's pattern of zeros, and what the probe sees of it.

    Attributes:
        nonzero: The pattern of each of its tensors.
        sources: The parameter behind each.
        positions: For a layer with channels, how often each weight was used.
        products: For any other, each pattern that was used, with how often.
    """

    def __init__(self, name: str, module: Any, tensors: dict[str, tuple[Tensor, Tensor]]) -> None:
        self.name, self.module = name, module
        self.nonzero = {key: (whole(value) != 0).cpu() for key, (value, _) in tensors.items()}
        self.sources = {key: source for key, (_, source) in tensors.items()}
        self.positions: int | None = None
        self.products: list[tuple[int, Tensor]] = []
        self.has_channels = "weight" in tensors and (
            _layers.is_product(module) or isinstance(module, _layers.CHANNEL_NORMS)
        )
        if self.has_channels:
            self.pattern = self._by_group(self.nonzero["weight"])
            self.live_outputs = self.pattern.any(3).any(2).flatten() | self.nonzero.get("bias", False)
            self.live_inputs = torch.zeros_like(self.pattern[:, 0, :, 0]).flatten()

    def _by_group(self, weight: Tensor) -> Tensor:
        """Arrange a weight as (groups, outputs of a group, inputs of a group, taps)."""
        groups = getattr(self.module, "groups", 1)
        inputs, taps = math.prod(weight.shape[1:2]), math.prod(weight.shape[2:])
        weight = weight.reshape(groups, len(weight) // groups, inputs, taps)
        return weight.transpose(1, 2) if _layers.input_dims(self.module).get("weight") == 0 else weight

    def observe(self, module: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any) -> Any:
        """Note which inputs are live, and return NaN in the live output channels and 0 in the dead."""
        dim = 1
        if _layers.is_product(module):
            x = (*args, *kwargs.values())[0]
            dim = -1 - len(getattr(module, "kernel_size", ()))
            if not isinstance(swept := x if isinstance(module, _layers.TRANSPOSED) else output, Tensor):
                return output  # a subclass that does something else
            self.positions = (self.positions or 0) + swept.numel() // max(swept.shape[dim], 1)
            self.live_inputs |= _live(x, dim, len(self.live_inputs))
        if not _has_channels(output, dim, len(self.live_outputs)):
            return output
        marks = torch.where(self.live_outputs, math.nan, 0).to(output)
        return torch.empty_like(output).movedim(dim, -1).copy_(marks).movedim(-1, dim)

    def observe_steps(self, module: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any) -> None:
        """Count a recurrent or bilinear layer, which uses each weight once for each vector that it reads."""
        x = (*args, *kwargs.values())[0]
        vectors = math.prod((x.data if isinstance(x, PackedSequence) else x).shape[:-1])
        keys = (key if key in self.nonzero else f"{key}_v" for key in _layers.input_dims(module))
        self.products += [(vectors, self.nonzero[key]) for key in keys if key in self.nonzero]

    def observe_attention(
        self, last: "Layer", module: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any
    ) -> None:
        """Count the projections, `last` among them, which attention applies without calling a module."""
        inputs = [*args, *(kwargs[name] for name in ("query", "key", "value") if name in kwargs)][:3]
        packed = self.nonzero.get("in_proj_weight")
        patterns = (
            [self.nonzero[f"{name}_proj_weight"] for name in "qkv"] if packed is None else packed.chunk(3)
        )
        tokens = [math.prod(x.shape[:-1]) for x in inputs]
        self.products += zip(tokens, patterns, strict=True)
        last.positions = (last.positions or 0) + tokens[0]
        last.live_inputs.fill_(True)


def _live(x: Tensor, dim: int, channels: int) -> Tensor | bool:
    # Without a NaN, the values come from integer input, and a zero among them may be chance.
    if not _has_channels(x, dim, channels) or (x.any() and not x.isnan().any()):
        return True
    return (x != 0).movedim(dim, 0).unsqueeze(-1).flatten(1).any(1).cpu()


def _has_channels(x: Any, dim: int, channels: int) -> bool:
    """Whether all the channels of an activation are here. Under tensor parallelism they are not."""
    return type(x) is Tensor and x.shape[dim] == channels


class _Products(TorchFunctionMode):
    """Notes the matrices that enter a product, themselves or through a view."""

    def __init__(self) -> None:
        super().__init__()
        self.used: set[Tensor] = set()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if any(word in getattr(func, "__name__", "") for word in _PRODUCTS):
            given = (*args, *(kwargs or {}).values())
            flat = (x for item in given for x in (item if isinstance(item, list | tuple) else [item]))
            bases = (x if x._base is None else x._base for x in flat if isinstance(x, Tensor))
            self.used.update(x for x in bases if isinstance(x, nn.Parameter) and x.dim() > 1)
        return func(*args, **(kwargs or {}))


def probe(model: nn.Module, layers: Sequence[Layer], example_input: Any) -> list[str]:
    """Run the model on NaN, for the layers to observe. Return those whose products nothing counted."""

    def unknown(x: Any) -> Any:
        return torch.full_like(x, math.nan) if isinstance(x, Tensor) and x.is_floating_point() else x

    args, kwargs = as_arguments(example_input)
    args, kwargs = tuple(map(unknown, args)), {name: unknown(x) for name, x in kwargs.items()}
    buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}  # some record what they see
    by_module = {layer.module: layer for layer in layers}
    with contextlib.ExitStack() as hooks:
        for module, layer in by_module.items():
            observe: Callable[..., Any] | None = layer.observe if layer.has_channels else None
            if isinstance(module, nn.MultiheadAttention):
                observe = functools.partial(layer.observe_attention, by_module[module.out_proj])
            elif observe is None and _layers.input_dims(module):
                observe = layer.observe_steps
            if observe is not None:
                hooks.enter_context(module.register_forward_hook(observe, with_kwargs=True))
        with _Products() as products:
            torch.func.functional_call(model, buffers, args, kwargs)
    counted = (layer for layer in layers if layer.products or layer.positions is not None)
    missed = products.used - {x for layer in counted for x in layer.sources.values()}
    return [layer.name for layer in layers if not missed.isdisjoint(layer.sources.values())]
