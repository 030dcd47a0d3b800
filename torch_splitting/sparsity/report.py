"""How sparse a model is, layer by layer, and what would remain without its dead channels."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_splitting._core import checks, names, shards
from torch_splitting.sparsity import _layers
from torch_splitting.sparsity._probe import Layer, probe

Chooser = Callable[[nn.Module, str, Tensor], bool]


@dataclass(frozen=True)
class LayerReport:
    """The figures of one layer, or their sums. Multiply-adds are None where they were not counted.

    Attributes:
        name: The module's name in the model.
        parameters: All its parameters.
        nonzero: Those that are not zero.
        remaining: Those of the dense layer that is left without dead input and output channels.
        weights: The parameters that `param_groups` regularises, given the same `select`.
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
    """The figures of each layer by name, and their `total`. It prints as a Markdown table.

    Attributes:
        uncounted: The layers whose weights entered a product that the multiply-adds leave out.
    """

    layers: dict[str, LayerReport]
    total: LayerReport
    uncounted: tuple[str, ...] = ()

    def __repr__(self) -> str:
        columns = 9 if self.total.multiply_adds is not None else 6
        header = ["layer", "parameters", "nonzero", "sparsity", "live channels", "remaining"]
        header += ["multiply-adds", "remaining", "nonzero"]
        rows = [row[:columns] for row in (header, *map(_cells, (*self.layers.values(), self.total)))]
        rows[-1][0] += " (partial)" if self.uncounted else ""
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        rows.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
        lines = (" | ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows)
        note = f"\n\nThe multiply-adds leave out {names.listed(self.uncounted)}." if self.uncounted else ""
        return "\n".join(f"| {line} |" for line in lines) + note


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


def sparsity_report(
    model: nn.Module, example_input: Any = None, *, select: Literal["matrices", "layers"] = "matrices"
) -> SparsityReport:
    """Count a model's zeros, and the parameters and multiply-adds that remain.

    An output channel is dead if its weights and bias are all zero. An input channel is dead if it is
    zero whatever the model's input: one that a bias or a skip connection refills is not. To find these,
    the model runs once in evaluation mode, on NaN in place of every value that depends on the input. It
    is left as it was. With DTensor parameters the figures are global, and every rank must call this.

    Args:
        model: The network.
        example_input: A tensor, a tuple of arguments or a mapping of keywords, such as a tokenizer's output.
            Without it there are no multiply-adds, and every input channel counts as live. Multiply-adds are
            those of linear, convolution and recurrent modules, and of attention's projections.
        select: Which parameters count as weights, as in `param_groups`.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 3, bias=False), torch.nn.Linear(3, 2))
        >>> model[0].weight.data[0] = 0
        >>> total = sparsity_report(model, torch.ones(1, 4)).total
        >>> total.parameters, total.nonzero, total.remaining
        (20, 16, 14)
        >>> total.multiply_adds, total.remaining_multiply_adds
        (18, 12)
    """
    _layers.check_model(model)
    is_weight = _chooser(model, select)
    with _evaluating(model):
        layers = [
            Layer(name or type(module).__name__, module, tensors)
            for name, module in model.named_modules()
            if (tensors := _layers.effective_tensors(module))
        ]
        uncounted = [] if example_input is None else probe(model, layers, example_input)
    seen: set[Tensor] = set()
    rows = {layer.name: _figures(layer, seen, is_weight) for layer in layers}
    sums: dict[str, Any] = {}
    for field in list(LayerReport.__dataclass_fields__)[1:]:
        counts = [count for row in rows.values() if (count := getattr(row, field)) is not None]
        sums[field] = None if "multiply_adds" in field and not counts else sum(counts)
    for field in ("channels", "live_channels"):  # a normalisation repeats the channels of its layer
        sums[field] = sum(getattr(row, field) for row in rows.values() if row.weights)
    return SparsityReport(rows, LayerReport("total", **sums), tuple(uncounted))


def weight_sparsity(model: nn.Module, select: str) -> float:
    """Return the report's `total.sparsity` alone, counted where the tensors are."""
    is_weight = _chooser(model, select)
    with _evaluating(model):
        weights = {
            source: value
            for module in model.modules()
            for key, (value, source) in _layers.effective_tensors(module).items()
            if not nn.parameter.is_lazy(source) and is_weight(module, key, source)
        }.values()
    zeros = shards.total([(shards.local(x) == 0).sum() for x in weights], list(weights))
    return int(zeros) / max(sum(x.numel() for x in weights), 1)


def _chooser(model: nn.Module, select: str) -> Chooser:
    if checks.choice("select", select, _layers.SELECTIONS) == "matrices":
        return _layers.is_matrix
    chosen = {weight.tensor for weight in _layers.weights(model)}
    return lambda module, key, source: source in chosen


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


def _figures(layer: Layer, seen: set[Tensor], is_weight: Chooser) -> LayerReport:
    """Return a layer's figures. A shared parameter counts once: in the first layer, before it is `seen`."""
    remaining = {key: mask.numel() for key, mask in layer.nonzero.items()}
    channels = live = 0
    work: tuple[int | None, ...] = (None, None, None)
    if layer.products:
        dense = sum(uses * pattern.numel() for uses, pattern in layer.products)
        work = (dense, dense, sum(uses * int(pattern.sum()) for uses, pattern in layer.products))
    if layer.has_channels:
        channels, live = len(layer.live_outputs), int(layer.live_outputs.sum())
        groups = len(layer.pattern)
        kept = layer.live_outputs.view(groups, -1, 1, 1).expand_as(layer.pattern)
        if layer.positions is not None:
            kept = kept & layer.live_inputs.view(groups, 1, -1, 1)
            counts = (kept.numel(), kept.sum(), (kept & layer.pattern).sum())
            work = tuple(layer.positions * int(count) for count in counts)
        remaining |= {"weight": int(kept.sum()), "bias": live}
    own = {key: mask for key, mask in layer.nonzero.items() if layer.sources[key] not in seen}
    seen.update(layer.sources.values())
    weights = [mask for key, mask in own.items() if is_weight(layer.module, key, layer.sources[key])]
    return LayerReport(
        layer.name,
        sum(mask.numel() for mask in own.values()),
        sum(int(mask.sum()) for mask in own.values()),
        sum(remaining[key] for key in own),
        sum(mask.numel() for mask in weights),
        sum(int((~mask).sum()) for mask in weights),
        channels,
        live,
        *work,
    )
