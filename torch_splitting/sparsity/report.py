"""How sparse a model is, layer by layer, and what would remain without its dead channels."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor, nn

from torch_splitting._channels import reasons
from torch_splitting._channels.cutting import narrowed
from torch_splitting._channels.flow import Axis
from torch_splitting._channels.sets import couple
from torch_splitting._core import checks, names, shards, tables
from torch_splitting._core.inputs import Example
from torch_splitting._model import layers
from torch_splitting._model.running import evaluating
from torch_splitting._model.tensors import names_of
from torch_splitting.sparsity._counting import Layer, count_uses

Chooser = Callable[[nn.Module, str, Tensor], bool]


@dataclass(frozen=True)
class LayerReport:
    """The figures of one layer, or their sums. Multiply-adds are None where they were not counted.

    Attributes:
        name: The module's name in the model.
        parameters: All its parameters. A masked or parametrized one counts as the tensor that it makes.
        nonzero: Those that are not zero.
        remaining: The parameters that `compress.shrink` leaves in the model, given an example input.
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
        header = ["layer", "parameters", "nonzero", "sparsity", "live channels", "remaining"]
        if self.total.multiply_adds is not None:
            header += ["multiply-adds", "remaining", "nonzero"]
        rows = [_cells(layer)[: len(header)] for layer in (*self.layers.values(), self.total)]
        notes = []
        if self.uncounted:
            rows[-1][0] += " (partial)"
            notes.append(f"The multiply-adds leave out {names.listed(self.uncounted)}.")
        total = self.total
        has_dead_channels = total.live_channels < total.channels or total.remaining < total.parameters
        if self.whole and has_dead_channels:
            notes += ["These layers cannot lose channels.", names.explained(self.whole)]
        return "\n\n".join([tables.markdown(header, rows), *notes])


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
    model: nn.Module,
    example_input: Example | None = None,
    *,
    select: Literal["matrices", "layers"] = "matrices",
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
            They are those of every linear map and convolution with a weight, and of recurrent layers.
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
    layers.check_model(model)
    is_weight = _chooser(model, select)
    with evaluating(model):
        counted = _layers_of(model)
        stored_names = names_of(model)  # before a run, after which FSDP may hold other tensors
        uncounted = [] if example_input is None else count_uses(model, counted, example_input)
    kept, whole = (None, {}) if example_input is None else _cut(model, example_input)

    seen: set[Tensor] = set()
    rows = {}
    for layer in counted:
        left = None
        if kept is not None:
            stored = {key: stored_names.get(id(source), "") for key, source in layer.sources.items()}
            left = {key: narrowed(stored[key], pattern, kept) for key, pattern in layer.nonzero.items()}
        rows[layer.name] = _figures(layer, left, seen, is_weight)
        seen.update(layer.sources.values())
    return SparsityReport(rows, _total(list(rows.values())), tuple(uncounted), whole)


def weight_sparsity(model: nn.Module, select: str) -> float:
    """Return the report's `total.sparsity` alone, counted where the tensors are."""
    is_weight = _chooser(model, select)
    by_source = {}
    with evaluating(model):
        for module in model.modules():
            for key, (value, source) in layers.effective_tensors(module).items():
                if not nn.parameter.is_lazy(source) and is_weight(module, key, source):
                    by_source[source] = value
    weights = list(by_source.values())
    zeros = shards.total([(shards.local(x) == 0).sum() for x in weights], weights)
    return int(zeros) / max(sum(x.numel() for x in weights), 1)


def _layers_of(model: nn.Module) -> list[Layer]:
    found = []
    for name, module in model.named_modules():
        tensors = layers.effective_tensors(module)
        if tensors:
            found.append(Layer(name or type(module).__name__, module, tensors))
    return found


def _chooser(model: nn.Module, select: str) -> Chooser:
    if checks.choice("select", select, layers.SELECTIONS) == "matrices":
        return layers.is_matrix
    chosen = {weight.tensor for weight in layers.weights(model)}
    return lambda module, key, source: source in chosen or (layers.is_sparse(module) and key == "weight")


def _cut(model: nn.Module, example_input: Example) -> tuple[dict[Axis, Tensor] | None, dict[str, str]]:
    """Return the slices that `compress.shrink` would keep, and the layers that it cannot cut."""
    try:
        coupling = couple(model, example_input, lazy=True)
    except Exception as error:  # the model's own code, or its refusal to be copied
        message = f"the channels cannot be followed through this model, so none counts as removable: {error}"
        warnings.warn(message, stacklevel=3)
        return {}, {}
    return coupling.layout.kept(coupling.removable()), reasons.texts(coupling.whole)


def _figures(
    layer: Layer, left: dict[str, Tensor] | None, seen: set[Tensor], is_weight: Chooser
) -> LayerReport:
    """Return a layer's figures. A shared parameter counts once: in the first layer, before it is `seen`.

    `left` holds the patterns that remain after the cut, if that is known.
    """
    remaining = {key: pattern.numel() for key, pattern in (left or layer.nonzero).items()}
    channels = live = 0
    if layer.live_outputs is not None:
        channels, live = len(layer.live_outputs), int(layer.live_outputs.sum())
        if left is None:
            remaining |= {"weight": remaining["weight"] * live // max(channels, 1), "bias": live}
    work = remaining_work = nonzero_work = None
    if left is not None and layer.uses:
        work = layer.work(layer.nonzero)
        remaining_work = layer.work(left)
        nonzero_work = layer.work(left, skipping_zeros=True)
    own = {key: pattern for key, pattern in layer.nonzero.items() if layer.sources[key] not in seen}
    weights = [pattern for key, pattern in own.items() if is_weight(layer.module, key, layer.sources[key])]
    return LayerReport(
        name=layer.name,
        parameters=sum(pattern.numel() for pattern in own.values()),
        nonzero=sum(int(pattern.sum()) for pattern in own.values()),
        remaining=sum(remaining[key] for key in own) + (0 if left is None else _hidden_parameters(layer)),
        weights=sum(pattern.numel() for pattern in weights),
        zero_weights=sum(int((~pattern).sum()) for pattern in weights),
        channels=channels,
        live_channels=live,
        multiply_adds=work,
        remaining_multiply_adds=remaining_work,
        nonzero_multiply_adds=nonzero_work,
    )


def _hidden_parameters(layer: Layer) -> int:
    """Return what a layer's parametrizations store beyond the tensors that they make, such as magnitudes."""
    chains = getattr(layer.module, "parametrizations", {})
    stored = sum(param.numel() for chain in chains.values() for param in chain.parameters(recurse=False))
    return stored - sum(layer.nonzero[key].numel() for key in chains)


def _total(rows: list[LayerReport]) -> LayerReport:
    def summed(figure: str) -> int | None:
        counts = [getattr(row, figure) for row in rows if getattr(row, figure) is not None]
        return sum(counts) if counts else None

    with_weights = [row for row in rows if row.weights]  # a normalisation repeats the channels of its layer
    return LayerReport(
        name="total",
        parameters=sum(row.parameters for row in rows),
        nonzero=sum(row.nonzero for row in rows),
        remaining=sum(row.remaining for row in rows),
        weights=sum(row.weights for row in rows),
        zero_weights=sum(row.zero_weights for row in rows),
        channels=sum(row.channels for row in with_weights),
        live_channels=sum(row.live_channels for row in with_weights),
        multiply_adds=summed("multiply_adds"),
        remaining_multiply_adds=summed("remaining_multiply_adds"),
        nonzero_multiply_adds=summed("nonzero_multiply_adds"),
    )
