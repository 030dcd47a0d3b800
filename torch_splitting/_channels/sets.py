"""The coupled sets of a model: the units that are ranked together, and why some layers have none."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_splitting._channels import cutting
from torch_splitting._channels.flow import Axis, Flow
from torch_splitting._channels.reasons import IDLE, OUTPUT, Cause, Note, Reason
from torch_splitting._channels.tracer import Trace, trace
from torch_splitting._core.inputs import Example
from torch_splitting._model import layers
from torch_splitting._model.copying import copied
from torch_splitting._model.tensors import names_of


class Set(NamedTuple):
    """The units that the same layers make, and the fewest channels that one of them has in a layer."""

    units: Tensor
    width: int

    def step(self, multiple: int) -> int:
        """Return the fewest units whose channels are a multiple of a number. A head brings many at once."""
        return multiple // math.gcd(multiple, self.width)


@dataclass
class Coupling:
    """What ties a model's channels together.

    Attributes:
        layout: The unit of each slice of each tensor.
        rows: The axes that are the outputs of a layer.
        columns: The axes that only read channels, and so need not be zero.
        sets: The units that can be cut.
        dead: Whether each unit contributes nothing now.
        whole: For each layer that cannot lose a channel, the reason.
    """

    layout: cutting.Layout
    rows: Collection[Axis]
    columns: Collection[Axis]
    sets: list[Set]
    dead: Tensor
    whole: dict[str, Reason]

    def removable(self) -> Tensor:
        """Mark the dead units that can be cut. A set that is all dead keeps one: no layer may be empty."""
        marks = torch.zeros_like(self.dead)
        for units, _ in self.sets:
            dead = units[self.dead[units]]
            marks[dead[: len(units) - 1]] = True
        return marks


class _Units:
    """The units of a finished trace. Each goes by the smallest number that is tied into it."""

    def __init__(self, flow: Flow) -> None:
        with torch.inference_mode():  # in which the ties were made
            roots = flow.ties.find(torch.arange(flow.ties.count, device="cpu"))
        self._roots = roots.clone()

    def of(self, numbers: Tensor) -> Tensor:
        return self._roots[numbers]

    def of_each(self, numbers: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: self.of(each) for name, each in numbers.items()}

    def among(self, numbers: Sequence[Tensor]) -> Tensor:
        """Mark the units to which some numbers belong."""
        marks = torch.zeros_like(self._roots, dtype=torch.bool)
        for each in numbers:
            marks[self.of(each)] = True
        return marks


def couple(
    model: nn.Module, example: Example, fixed: Mapping[str, Reason] | None = None, *, lazy: bool = False
) -> Coupling:
    """Trace a model, and try a cut of each set, since its code may fix a width.

    Args:
        model: The network, which is left as it is.
        example: An input.
        fixed: The names of parameters that are not to be zeroed, each with the reason.
        lazy: Whether to skip the trial if there is nothing to cut.
    """
    model = copied(model)
    traced = trace(model, example)
    flow = traced.flow
    flow.ties.stops += _stops_at_parameters(flow, fixed or {})

    units = _Units(flow)
    free = units.among(flow.read) & ~units.among([note.numbers for note in flow.ties.stops])
    free[0] = False  # it stands for what no slice makes
    axes = {axis: units.of(numbers) for axis, numbers in flow.axes.items()}
    layout = cutting.Layout(axes, units.of_each(flow.norms), units.of_each(flow.heads))
    dead = free & ~units.among(flow.live)
    coupling = Coupling(layout, flow.rows, flow.columns, _sets(layout, flow.rows, free), dead, whole={})

    if not lazy or coupling.removable().any():
        failed = _Trial(model, example, coupling, traced.needs_training).failing(coupling.sets)
        flow.ties.stops += failed
        coupling.sets = [s for s in coupling.sets if not any(s.units is note.numbers for note in failed)]
    cuttable = units.among([each.units for each in coupling.sets])
    coupling.whole = _whole_layers(model, traced, units, cuttable)
    return coupling


def _stops_at_parameters(flow: Flow, fixed: Mapping[str, Reason]) -> list[Note]:
    stops = []
    for axis, numbers in flow.axes.items():
        if axis.tensor in fixed and axis not in flow.columns:
            stops.append(Note(numbers, fixed[axis.tensor]))
        other_axis = Axis(axis.tensor, 1 - axis.dim)
        if axis in flow.rows and (axis in flow.columns or other_axis in flow.rows):
            stops.append(Note(numbers, Reason("has a weight that is used transposed too")))
    return stops


def _sets(layout: cutting.Layout, rows: Collection[Axis], free: Tensor) -> list[Set]:
    """Sort the free units into sets, by the layers that make them."""
    kinds = torch.zeros_like(free, dtype=torch.int64)  # the same for units that the same layers make
    widths = torch.full_like(kinds, len(free))
    next_kind = 1
    for axis in rows:  # each kind splits into the units that this layer makes and those that it does not
        units, channels = layout.axes[axis].unique(return_counts=True)
        kinds_met, places = kinds[units].unique(return_inverse=True)
        kinds[units] = next_kind + places
        widths[units] = widths[units].minimum(channels)
        next_kind += len(kinds_met)
    units = (free & (kinds > 0)).nonzero().flatten()
    sorted_kinds, order = kinds[units].sort(stable=True)
    _, sizes = sorted_kinds.unique_consecutive(return_counts=True)
    parts = sorted(units[order].split(sizes.tolist()), key=lambda part: int(part[0]))
    return [Set(part, int(widths[part].min())) for part in parts if len(part) > 1]


class _Trial(NamedTuple):
    """Kills some units in a copy of a model and cuts them out, to see whether its code accepts that."""

    model: nn.Module
    example: Example
    coupling: Coupling
    needs_training: bool

    def failing(self, sets: list[Set]) -> list[Note]:
        """Return the sets that cannot be cut, by halving those whose trial fails."""
        fault = self._fault(sets) if sets else None
        if fault is None:
            return []
        if len(sets) == 1:
            text = f"has a width that the model's code depends on: after a trial cut, {fault}"
            return [Note(sets[0].units, Reason(text))]
        middle = len(sets) // 2
        return self.failing(sets[:middle]) + self.failing(sets[middle:])

    def _fault(self, sets: list[Set]) -> str | None:
        """Try a run of units at the start of each set, and then scattered ones."""
        layout, generator = self.coupling.layout, torch.Generator().manual_seed(0)
        for scattered in (False, True):
            doomed = torch.zeros_like(self.coupling.dead)
            for units, _ in sets:
                count = 1 + int(torch.randint(len(units) // 2, (), generator=generator, device="cpu"))
                order = torch.randperm(len(units), generator=generator, device="cpu")
                chosen = units[order] if scattered else units
                doomed[chosen[:count]] = True
            zeroed = cutting.zeroed(self.model, layout, doomed, self.coupling.columns)
            small = cutting.cut(self.model, layout, doomed)
            kept = layout.kept(doomed)
            fault = cutting.difference(zeroed, small, kept, self.example)
            if fault is None and self.needs_training:
                fault = cutting.difference(zeroed, small, kept, self.example, training=True)
            if fault is not None:
                return fault
        return None


def _whole_layers(model: nn.Module, traced: Trace, units: _Units, cuttable: Tensor) -> dict[str, Reason]:
    """Return the layers that cannot lose a channel: those of a known class, and any other with a product."""
    flow, names = traced.flow, names_of(model)
    reasons = {}
    for name, module in model.named_modules():
        own = {key: names[id(param)] for key, param in module.named_parameters(recurse=False)}
        attributes = [key for key in layers.input_dims(module) if getattr(module, key, None) is not None]
        if not attributes and not isinstance(module, layers.EMBEDDINGS):
            attributes = [key for key, stored in own.items() if stored in flow.finder.multiplied]
        for stored in map(own.get, attributes):
            rows = [units.of(flow.axes[axis]) for axis in flow.rows if axis.tensor == stored]
            if not rows:
                reasons[name] = _why_no_rows(module, stored in flow.finder.multiplied, name in traced.ran)
            elif not cuttable[torch.cat(rows)].any():
                reasons[name] = _why_stopped(flow, units, torch.cat(rows).unique())
    return reasons


def _why_no_rows(module: nn.Module, is_multiplied: bool, has_run: bool) -> Reason:
    if not (has_run or is_multiplied):
        return IDLE
    if layers.input_dims(module) and not layers.is_product(module):
        return Reason("is of a kind that is not cut")
    if is_multiplied:
        return Reason("has a weight that is stacked with others, used in parts, or multiplied in another way")
    return Reason("has a computed weight")


def _why_stopped(flow: Flow, units: _Units, own: Tensor) -> Reason:
    """Return the most telling of the reasons why none of a layer's units can be cut."""

    def concerning(notes: list[Note]) -> list[Reason]:
        return [note.reason for note in notes if torch.isin(units.of(note.numbers), own[own > 0]).any()]

    is_one_unit = len(own) == 1
    stops = concerning(flow.ties.stops)
    merges = concerning(flow.ties.merges) if is_one_unit else []
    normalised = [reason for reason in merges if reason.cause is Cause.NORMALISED]
    fixed = [reason for reason in merges if reason.cause is Cause.FIXED_WIDTH]
    if normalised:
        return normalised[0]
    if any(reason.cause is Cause.OUTPUT for reason in stops):
        return OUTPUT
    if merges:
        return (fixed or merges)[-1]
    if stops:
        return stops[0]
    if not is_one_unit:
        return Reason("feeds no other layer")
    return Reason("has only one unit" if own.all() else "is tied to channels that no layer makes")
