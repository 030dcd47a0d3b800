"""How sparse a model is, layer by layer, and what would remain without its dead channels."""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_splitting._core.shards import whole
from torch_splitting.sparsity._layers import CHANNEL_NORMS, CONVOLUTIONS, TRANSPOSED, check_model, is_weight

_PRODUCTS = (nn.Linear, *CONVOLUTIONS, *TRANSPOSED)


@dataclass(frozen=True)
class LayerReport:
    """The figures of one layer, or their sums. Multiply-adds are None where they were not counted.

    Attributes:
        name: The module's name in the model.
        parameters: All its parameters.
        nonzero: Those that are not zero.
        remaining: Those of the dense layer that is left without dead input and output channels.
        weights: The parameters that `param_groups` regularises.
        zero_weights: Those of them that are zero.
        channels: Its output channels, or 0 if it has none to remove.
        live_channels: Those with a nonzero weight or bias.
        multiply_adds: The work of the dense layer on the example input.
        remaining_multiply_adds: The work without dead channels, which ordinary hardware saves.
        nonzero_multiply_adds: What is left of that if every zero weight is skipped too.
    """

    name: str
    parameters: int
    nonzero: int
    remaining: int
    weights: int
    zero_weights: int
    channels: int
    live_channels: int
    multiply_adds: int | None
    remaining_multiply_adds: int | None
    nonzero_multiply_adds: int | None

    @property
    def sparsity(self) -> float:
        """The fraction of the weights that are zero."""
        return self.zero_weights / max(self.weights, 1)


@dataclass(frozen=True, repr=False)
class SparsityReport:
    """The figures of each layer by name, and their `total`. It prints as a Markdown table."""

    layers: dict[str, LayerReport]
    total: LayerReport

    def __repr__(self) -> str:
        columns = 9 if self.total.multiply_adds is not None else 6
        header = ["layer", "parameters", "nonzero", "sparsity", "live channels", "remaining"]
        header += ["multiply-adds", "remaining", "nonzero"]
        rows = [row[:columns] for row in (header, *map(_cells, (*self.layers.values(), self.total)))]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        rows.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
        lines = (" | ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows)
        return "\n".join(f"| {line} |" for line in lines)


def _cells(layer: LayerReport) -> list[str]:
    work = (layer.multiply_adds, layer.remaining_multiply_adds, layer.nonzero_multiply_adds)
    return [
        layer.name,
        f"{layer.parameters:,}",
        f"{layer.nonzero:,}",
        f"{layer.sparsity:.2%}" if layer.weights else "",
        f"{layer.live_channels}/{layer.channels}" if layer.channels else "",
        f"{layer.remaining:,}",
        *("" if count is None else f"{count:,}" for count in work),
    ]


def sparsity_report(model: nn.Module, example_input: Any = None) -> SparsityReport:
    """Count a model's zeros, and the parameters and multiply-adds that remain.

    An output channel is dead if its weights and bias are all zero. An input channel is dead if it is
    zero whatever the model's input: one that a bias or a skip connection refills is not. To find these,
    the model runs once in evaluation mode, on NaN in place of every value that depends on the input. It
    is left as it was. With DTensor parameters the figures are global, and every rank must call this.

    Args:
        model: The network.
        example_input: A tensor, or a tuple of arguments, usually a batch of one. Without it there are no
            multiply-adds, and every input channel counts as live. Multiply-adds are those of the linear
            and convolution modules that are called, and of the projections in `MultiheadAttention`.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 3, bias=False), torch.nn.Linear(3, 2))
        >>> model[0].weight.data[0] = 0
        >>> total = sparsity_report(model, torch.ones(1, 4)).total
        >>> total.parameters, total.nonzero, total.remaining
        (20, 16, 14)
        >>> total.multiply_adds, total.remaining_multiply_adds
        (18, 12)
    """
    check_model(model)
    seen: set[Tensor] = set()
    with _evaluating(model):
        layers = [
            _Layer(name or type(module).__name__, module, tensors, seen)
            for name, module in model.named_modules()
            if (tensors := _tensors(module))
        ]
        if example_input is not None:
            _probe(model, layers, example_input if isinstance(example_input, tuple) else (example_input,))
    rows = {layer.name: layer.report() for layer in layers}
    sums: dict[str, Any] = {}
    for field in list(LayerReport.__dataclass_fields__)[1:]:
        counts = [count for row in rows.values() if (count := getattr(row, field)) is not None]
        sums[field] = None if "multiply_adds" in field and not counts else sum(counts)
    for field in ("channels", "live_channels"):  # a normalisation repeats the channels of its layer
        sums[field] = sum(getattr(row, field) for row in rows.values() if row.weights)
    return SparsityReport(rows, LayerReport("total", **sums))


@contextlib.contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        with torch.no_grad():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    """Return a module's own parameters as it uses them, after any pruning mask or parametrization."""
    if isinstance(module, parametrize.ParametrizationList):
        return {}
    tensors: dict[str, Tensor] = dict(module.named_parameters(recurse=False))
    for name, mask in module.named_buffers(recurse=False):
        if name.endswith("_mask") and (stem := name.removesuffix("_mask")) + "_orig" in tensors:
            tensors[stem] = tensors.pop(stem + "_orig") * mask
    return tensors | {name: getattr(module, name) for name in getattr(module, "parametrizations", ())}


class _Layer:
    """A module's pattern of zeros, and what the probe sees of it."""

    def __init__(self, name: str, module: Any, tensors: dict[str, Tensor], seen: set[Tensor]) -> None:
        self.name, self.module = name, module
        self.nonzero = {key: (whole(x) != 0).cpu() for key, x in tensors.items()}
        self.own = [key for key, x in tensors.items() if x not in seen]  # a shared parameter counts once
        seen.update(tensors.values())
        self.positions: int | None = None  # how often each weight is used
        self.projections: list[tuple[int, Tensor]] = []  # the same for attention, with each pattern
        self.has_channels = isinstance(module, _PRODUCTS + CHANNEL_NORMS) and "weight" in tensors
        if self.has_channels:
            self.pattern = self._by_group(self.nonzero["weight"])
            self.live_outputs = self.pattern.any(3).any(2).flatten() | self.nonzero.get("bias", False)
            self.live_inputs = torch.zeros_like(self.pattern[:, 0, :, 0]).flatten()

    def _by_group(self, weight: Tensor) -> Tensor:
        """Arrange a weight as (groups, outputs of a group, inputs of a group, taps)."""
        groups = getattr(self.module, "groups", 1)
        inputs, taps = math.prod(weight.shape[1:2]), math.prod(weight.shape[2:])
        weight = weight.reshape(groups, len(weight) // groups, inputs, taps)
        return weight.transpose(1, 2) if isinstance(self.module, TRANSPOSED) else weight

    def observe(self, module: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Tensor) -> Tensor:
        """Note which inputs are live, and return NaN in the live output channels and 0 in the dead."""
        dim = 1
        if isinstance(module, _PRODUCTS):
            x = (*args, *kwargs.values())[0]
            dim = -1 - len(getattr(module, "kernel_size", ()))
            swept = x if isinstance(module, TRANSPOSED) else output
            self.positions = (self.positions or 0) + swept.numel() // max(swept.shape[dim], 1)
            self.live_inputs |= self._live(x, dim, len(self.live_inputs))
        if not _has_channels(output, dim, len(self.live_outputs)):
            return output
        marks = torch.where(self.live_outputs, math.nan, 0).to(output)
        return torch.empty_like(output).movedim(dim, -1).copy_(marks).movedim(-1, dim)

    def observe_attention(
        self, last: "_Layer", module: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any
    ) -> None:
        """Count the projections, `last` among them, which attention applies without calling a module."""
        inputs = [*args, *(kwargs[name] for name in ("query", "key", "value") if name in kwargs)][:3]
        packed = self.nonzero.get("in_proj_weight")
        patterns = (
            [self.nonzero[f"{name}_proj_weight"] for name in "qkv"] if packed is None else packed.chunk(3)
        )
        tokens = [math.prod(x.shape[:-1]) for x in inputs]
        self.projections += zip(tokens, patterns, strict=True)
        last.positions = (last.positions or 0) + tokens[0]
        last.live_inputs.fill_(True)

    @staticmethod
    def _live(x: Tensor, dim: int, channels: int) -> Tensor | bool:
        # Without a NaN, the values come from integer input, and a zero among them may be chance.
        if not _has_channels(x, dim, channels) or (x.any() and not x.isnan().any()):
            return True
        return (x != 0).movedim(dim, 0).unsqueeze(-1).flatten(1).any(1).cpu()

    def report(self) -> LayerReport:
        """Return the figures."""
        remaining = {key: mask.numel() for key, mask in self.nonzero.items()}
        channels = live = 0
        work: tuple[int | None, ...] = (None, None, None)
        if self.projections:
            dense = sum(tokens * pattern.numel() for tokens, pattern in self.projections)
            work = (dense, dense, sum(tokens * int(pattern.sum()) for tokens, pattern in self.projections))
        if self.has_channels:
            channels, live = len(self.live_outputs), int(self.live_outputs.sum())
            groups = len(self.pattern)
            kept = self.live_outputs.view(groups, -1, 1, 1).expand_as(self.pattern)
            if self.positions is not None:
                kept = kept & self.live_inputs.view(groups, 1, -1, 1)
                counts = (kept.numel(), kept.sum(), (kept & self.pattern).sum())
                work = tuple(self.positions * int(count) for count in counts)
            remaining |= {"weight": int(kept.sum()), "bias": live}
        own = {key: self.nonzero[key] for key in self.own}
        weights = [mask for key, mask in own.items() if is_weight(self.module, key, mask)]
        return LayerReport(
            self.name,
            sum(mask.numel() for mask in own.values()),
            sum(int(mask.sum()) for mask in own.values()),
            sum(remaining[key] for key in own),
            sum(mask.numel() for mask in weights),
            sum(int((~mask).sum()) for mask in weights),
            channels,
            live,
            *work,
        )


def _has_channels(x: Tensor, dim: int, channels: int) -> bool:
    """Whether all the channels of an activation are here. Under tensor parallelism they are not."""
    return type(x) is Tensor and x.shape[dim] == channels


def _probe(model: nn.Module, layers: list[_Layer], arguments: tuple[Any, ...]) -> None:
    unknown = tuple(
        torch.full_like(x, math.nan) if isinstance(x, Tensor) and x.is_floating_point() else x
        for x in arguments
    )
    buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}  # some record what they see
    with contextlib.ExitStack() as hooks:
        for layer in layers:
            if layer.has_channels:
                hooks.enter_context(layer.module.register_forward_hook(layer.observe, with_kwargs=True))
            elif isinstance(layer.module, nn.MultiheadAttention):
                last = next(other for other in layers if other.module is layer.module.out_proj)
                observe = functools.partial(layer.observe_attention, last)
                hooks.enter_context(layer.module.register_forward_hook(observe, with_kwargs=True))
        torch.func.functional_call(model, buffers, unknown)
