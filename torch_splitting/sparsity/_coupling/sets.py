"""The coupled sets of a model: the units that are ranked together, and why some layers have none."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_splitting.sparsity import _copies, _layers
from torch_splitting.sparsity._coupling import cutting
from torch_splitting.sparsity._coupling.flow import NORMALISED, Axis, Flow
from torch_splitting.sparsity._coupling.marks import FIXED, Note
from torch_splitting.sparsity._coupling.tracer import OUTPUT, trace

IDLE = "did not run on the example"


class Set(NamedTuple):
    """The units that the same layers make, and the fewest channels that one of them has in a layer."""

    units: Tensor
    width: int


@dataclass
class Coupling:
    """What ties a model's channels together.

    Attributes:
        layout: The unit of each slice of each tensor.
        columns: The axes that only read channels, and so need not be zero.
        sets: The units that can be cut.
        dead: Whether each unit contributes nothing now.
        whole: For each layer that cannot lose a channel, the reason, in words that can follow "it".
    """

    layout: cutting.Layout
    columns: Collection[Axis]
    sets: list[Set]
    dead: Tensor
    whole: dict[str, str]

    def removable(self) -> Tensor:
        """Mark the dead units that can be cut. A set that is all dead keeps one: no layer may be empty."""
        marks = torch.zeros_like(self.dead)
        for units, _ in self.sets:
            dead = units[self.dead[units]]
            marks[dead[: len(units) - 1]] = True
        return marks


def couple(
    model: nn.Module, example: Any, fixed: dict[str, str] | None = None, *, lazy: bool = False
) -> Coupling:
    """Trace a model, and try a cut of each set, since its code may fix a width.

    Args:
        model: The network, which is left as it is.
        example: An input.
        fixed: The names of parameters that are not to be zeroed, each with the reason.
        lazy: Whether to skip the trial if there is nothing to cut.
    """
    flow, ran = trace(model := _copies.copied(model), example)
    with torch.inference_mode():
        for axis, numbers in flow.axes.items():
            if axis.tensor in (fixed or ()) and axis not in flow.columns:
                flow.ties.stops.append(Note(numbers, (fixed or {})[axis.tensor]))
            if axis in flow.rows and (axis in flow.columns or Axis(axis.tensor, 1 - axis.dim) in flow.rows):
                flow.ties.stops.append(Note(numbers, "has a weight that is used transposed too"))
        roots = flow.ties.find(torch.arange(flow.ties.count, device="cpu"))
    roots = roots.clone()

    def marked(numbers: Sequence[Tensor]) -> Tensor:
        return torch.zeros_like(roots, dtype=torch.bool).index_fill_(
            0, roots[torch.cat([roots[:0], *numbers])], True
        )

    free = marked(flow.read) & ~marked([roots[:1], *(note.numbers for note in flow.ties.stops)])
    parts = (
        {key: roots[numbers] for key, numbers in part.items()} for part in (flow.axes, flow.norms, flow.heads)
    )
    layout = cutting.Layout(*parts)  # type: ignore[arg-type]
    coupling = Coupling(layout, flow.columns, _sets(layout, flow.rows, free), free & ~marked(flow.live), {})
    if not lazy or coupling.removable().any():
        failed = _failing(model, example, coupling, coupling.sets)
        flow.ties.stops += failed
        coupling.sets = [s for s in coupling.sets if not any(s.units is note.numbers for note in failed)]
    cuttable = marked([units for units, _ in coupling.sets])
    coupling.whole = _whole(model, flow, roots, cuttable, ran)
    return coupling


def _sets(layout: cutting.Layout, rows: Collection[Axis], free: Tensor) -> list[Set]:
    kinds = torch.zeros_like(free, dtype=torch.int64)  # the same for units that the same layers make
    widths, next_kind = torch.full_like(kinds, len(free)), 1
    for axis in rows:
        units, counts = layout.axes[axis].unique(return_counts=True)
        met, kind = kinds[units].unique(return_inverse=True)
        kinds[units], widths[units] = next_kind + kind, widths[units].minimum(counts)
        next_kind += len(met)
    units = (free & (kinds > 0)).nonzero().flatten()
    sorted_kinds, order = kinds[units].sort(stable=True)
    parts = units[order].split(sorted_kinds.unique_consecutive(return_counts=True)[1].tolist())
    return [Set(part, int(widths[part].min())) for part in sorted(parts, key=lambda x: x[0]) if len(part) > 1]


def _failing(model: nn.Module, example: Any, coupling: Coupling, sets: list[Set]) -> list[Note]:
    """Return the sets that cannot be cut, by halving those whose trial fails."""
    if not sets or (fault := _trial(model, example, coupling, sets)) is None:
        return []
    if len(sets) == 1:
        return [
            Note(sets[0].units, f"has a width that the model's code depends on: after a trial cut, {fault}")
        ]
    halves = sets[: len(sets) // 2], sets[len(sets) // 2 :]
    return [note for half in halves for note in _failing(model, example, coupling, half)]


def _trial(model: nn.Module, example: Any, coupling: Coupling, sets: list[Set]) -> str | None:
    """Kill some units in a copy and cut them: first a run at the start of each set, then scattered ones."""
    generator = torch.Generator().manual_seed(0)
    for scattered in (False, True):
        doomed = torch.zeros_like(coupling.dead)
        for units, _ in sets:
            count = 1 + int(torch.randint(len(units) // 2, (), generator=generator, device="cpu"))
            order = torch.randperm(len(units), generator=generator, device="cpu")
            doomed[(units[order] if scattered else units)[:count]] = True
        zeroed = cutting.zeroed(model, coupling.layout, doomed, coupling.columns)
        small = cutting.cut(model, coupling.layout, doomed)
        if fault := cutting.difference(zeroed, small, coupling.layout.kept(doomed), example):
            return fault
    return None


def _whole(model: nn.Module, flow: Flow, roots: Tensor, cuttable: Tensor, ran: set[str]) -> dict[str, str]:
    reasons, named = {}, _copies.names_of(model)
    for name, module in model.named_modules():
        for attribute in _layers.input_dims(module):
            if getattr(module, attribute, None) is None:
                continue
            stored = named.get(id(module._parameters.get(attribute)))
            rows = [roots[flow.axes[axis]] for axis in flow.rows if axis.tensor == stored]
            if not rows:
                kind = (
                    "has a computed weight" if _layers.is_product(module) else "is of a kind that is not cut"
                )
                reasons[name] = kind if name in ran else IDLE
            elif not cuttable[units := torch.cat(rows).unique()].any():
                reasons[name] = _reason(flow, roots, units)
    return reasons


def _reason(flow: Flow, roots: Tensor, units: Tensor) -> str:
    def about(notes: list[Note]) -> list[str]:
        return [note.reason for note in notes if torch.isin(roots[note.numbers], units[units > 0]).any()]

    stops, merges = about(flow.ties.stops), about(flow.ties.merges) if len(units) == 1 else []
    normalised = [reason for reason in merges if reason.startswith(NORMALISED)]
    if OUTPUT in stops and not normalised:
        return OUTPUT
    otherwise = "has only one unit" if units.all() else "is tied to channels that no layer makes"
    fixed = [reason for reason in merges if reason.startswith(FIXED)]
    return [
        *normalised,
        *fixed[-1:],
        *merges[-1:],
        *stops,
        otherwise if len(units) == 1 else "feeds no other layer",
    ][0]
