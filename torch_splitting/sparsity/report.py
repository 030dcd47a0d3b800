"""How sparse a model is, layer by layer, and what would remain without its dead channels."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from torch import Tensor, nn

from torch_splitting._core import checks, names, shards, tables
from torch_splitting.sparsity import _layers
from torch_splitting.sparsity._copies import evaluating, names_of
from torch_splitting.sparsity._coupling.cutting import narrowed
from torch_splitting.sparsity._coupling.flow import Axis
from torch_splitting.sparsity._coupling.sets import couple
from torch_splitting.sparsity._probe import Layer, probe

Chooser = Callable[[nn.Module, str, Tensor], bool]


@dataclass(frozen=True)
class LayerReport:
    """The figures of one layer, or their sums. Multiply-adds are None where they were not counted.

    Attributes:
        name: The module's name in the model.
        parameters: All its parameters.
        nonzero: Those that are not zero.
        remaining: Those that `compress.shrink` leaves, given an example input.
        weights: The parameters that `param_groups` regularises, given the same `select`.
        zero_weights: Those of them that are zero.
        channels: Its output channels, or 0 if it has none to remove.
        live_channels: Those with a nonzero weight or bias.
        multiply_adds: The work of the dense layer on the example input.
        remaining_multiply_adds: The work of the layer that `compress.shrink` leaves.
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
        whole: For each layer that cannot lose channels, the reason. It needs an example input.
    """

    layers: dict[str, LayerReport]
    total: LayerReport
    uncounted: tuple[str, ...] = ()
    whole: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        columns = 9 if self.total.multiply_adds is not None else 6
        header = ["layer", "parameters", "nonzero", "sparsity", "live channels", "remaining"]
        header += ["multiply-adds", "remaining", "nonzero"]
        rows = [_cells(layer)[:columns] for layer in (*self.layers.values(), self.total)]
        rows[-1][0] += " (partial)" if self.uncounted else ""
        note = f"\n\nThe multiply-adds leave out {names.listed(self.uncounted)}." if self.uncounted else ""
        if self.whole and (
            self.total.live_channels < self.total.channels or self.total.remaining < self.total.parameters
        ):
            note += f"\n\nThese layers cannot lose channels.\n\n{names.explained(self.whole)}"
        return tables.markdown(header[:columns], rows) + note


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

    An output channel is live if it has a nonzero weight or bias. What remains is what `compress.shrink` would
    leave: a channel that a bias or a skip connection fills again is not cut. The model runs on the example in
    evaluation mode, and is left as it was. With DTensor parameters the figures are global, and every rank
    must call this.

    Args:
        model: The network.
        example_input: A tensor, a tuple of arguments or a mapping of keywords, such as a tokenizer's output.
            Without it there are no multiply-adds, and what remains is an estimate from each layer alone.
            Multiply-adds are
            those of linear, convolution and recurrent modules, and of attention's projections.
        select: Which parameters count as weights, as in `param_groups`.

    Examples:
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
    with evaluating(model):
        layers = [
            Layer(name or type(module).__name__, module, tensors)
            for name, module in model.named_modules()
            if (tensors := _layers.effective_tensors(module))
        ]
        named = names_of(model)  # before a run, after which FSDP may hold other tensors
        uncounted = [] if example_input is None else probe(model, layers, example_input)
    kept, whole = (None, {}) if example_input is None else _cut(model, example_input)
    seen: set[Tensor] = set()
    rows = {}
    for layer in layers:
        stored = {key: named.get(id(source), "") for key, source in layer.sources.items()}
        left = None if kept is None else {k: narrowed(stored[k], x, kept) for k, x in layer.nonzero.items()}
        rows[layer.name] = _figures(layer, left, seen, is_weight)
    sums: dict[str, Any] = {}
    for figure in list(LayerReport.__dataclass_fields__)[1:]:
        counts = [count for row in rows.values() if (count := getattr(row, figure)) is not None]
        sums[figure] = None if "multiply_adds" in figure and not counts else sum(counts)
    for figure in ("channels", "live_channels"):  # a normalisation repeats the channels of its layer
        sums[figure] = sum(getattr(row, figure) for row in rows.values() if row.weights)
    return SparsityReport(rows, LayerReport("total", **sums), tuple(uncounted), whole)


def weight_sparsity(model: nn.Module, select: str) -> float:
    """Return the report's `total.sparsity` alone, counted where the tensors are."""
    is_weight = _chooser(model, select)
    with evaluating(model):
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


def _cut(model: nn.Module, example_input: Any) -> tuple[dict[Axis, Tensor] | None, dict[str, str]]:
    """Return the slices that `compress.shrink` would keep, and the layers that it cannot cut."""
    try:
        coupling = couple(model, example_input, lazy=True)
    except Exception as error:  # the model's own code, or its refusal to be copied
        message = f"the channels cannot be followed through this model, so none counts as removable: {error}"
        warnings.warn(message, stacklevel=3)
        return {}, {}
    return coupling.layout.kept(coupling.removable()), coupling.whole


def _figures(
    layer: Layer, left: dict[str, Tensor] | None, seen: set[Tensor], is_weight: Chooser
) -> LayerReport:
    """Return a layer's figures. A shared parameter counts once: in the first layer, before it is `seen`.

    `left` holds the patterns that remain after the cut, if that is known.
    """
    remaining = {key: mask.numel() for key, mask in (left or layer.nonzero).items()}
    channels = live = 0
    if layer.live_outputs is not None:
        channels, live = len(layer.live_outputs), int(layer.live_outputs.sum())
        if left is None:
            remaining |= {"weight": remaining["weight"] * live // max(channels, 1), "bias": live}
    work: list[int | None] = [None] * 3
    if left is not None and layer.uses:
        work = [
            sum(
                uses * int(count(masks[key].chunk(parts)[part]))
                for (key, part, parts), uses in layer.uses.items()
            )
            for masks, count in ((layer.nonzero, Tensor.numel), (left, Tensor.numel), (left, Tensor.sum))
        ]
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
