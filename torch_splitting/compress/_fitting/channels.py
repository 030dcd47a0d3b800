"""Chooses the channels and heads that a network loses, and refits its layers without them.

A set that one layer reads is chosen when that layer is fitted, on the inputs that it has by then. A set with
several readers has to be chosen before the first of them, so a pass through the dense network ranks its units
beforehand. That pass also gives a shared budget the costs that it needs.
"""

import warnings
from collections.abc import Callable, Collection

import torch
from torch import Tensor, nn

from torch_splitting._channels import reasons
from torch_splitting._channels.reasons import Cause
from torch_splitting._core import names
from torch_splitting.compress._fitting import removal, widths
from torch_splitting.compress._fitting.choice import Choice
from torch_splitting.compress._fitting.fitting import Fitting
from torch_splitting.compress._fitting.network import Layer, Network, layer_name
from torch_splitting.compress._fitting.ranking import Ranker
from torch_splitting.compress._fitting.regression import Problem
from torch_splitting.compress._fitting.removal import Regression
from torch_splitting.compress._fitting.report import PrunedLayer, PruneReport
from torch_splitting.compress._fitting.shelf import Shelf
from torch_splitting.compress._fitting.units import Units, Work
from torch_splitting.compress._fitting.values import Values
from torch_splitting.prox import GroupTopK

# Every model has an output, and every transformer a stream under LayerNorm, so these get no warning.
_EXPECTED = Cause.OUTPUT, Cause.EXCLUDED, Cause.NORMALISED


def prune(
    network: Network,
    shelf: Shelf,
    choice: Choice,
    limit: GroupTopK,
    multiple: int,
    on_layer: Callable[[], object],
) -> tuple[PruneReport, Values]:
    """Cut a network, and call a function after each layer."""
    cut = _Cut(network, shelf, limit, multiple, choice.excluded_names())
    surprises = {name: why.text for name, why in cut.units.whole.items() if why.cause not in _EXPECTED}
    if surprises:
        warnings.warn(f"some layers cannot lose channels.\n{names.explained(surprises)}", stacklevel=5)
    cut.run(on_layer)
    return _report(network, choice, cut), cut.fitting.values


def _report(network: Network, choice: Choice, cut: "_Cut") -> PruneReport:
    coupling, outcomes = cut.units.coupling, cut.fitting.outcomes
    cuttable = torch.cat([each.units for each in cut.units.sets])
    errors = {layer.weight.name: outcome.error for layer, outcome in outcomes.items()}
    rows, kept_widths = {}, {}
    for axis in coupling.rows:
        name, tensor, units = (
            layer_name(axis.tensor),
            network.tensors[axis.tensor],
            coupling.layout.axes[axis],
        )
        if torch.isin(units, cuttable).any():
            kept_widths[name] = int((~cut.doomed[units]).sum()), len(units)
        if name in kept_widths or axis.tensor in cut.zeros:
            zeros = cut.zeros.get(axis.tensor, int((tensor == 0).sum()))
            rows[name] = PrunedLayer(tensor.numel(), zeros, errors.get(axis.tensor, 0.0))
    skipped = {
        layer_name(axis.tensor): choice.why_not_fitted(axis.tensor)
        for axis in coupling.layout.kept(cut.doomed)
        if axis in coupling.columns and axis.tensor not in errors
    }
    return PruneReport(rows, skipped, cut.fitting.undetermined(), kept_widths, reasons.texts(cut.units.whole))


class _Cut:
    """One cut of a network.

    Args:
        network: The model and its layers.
        shelf: The limit on memory.
        limit: How much goes.
        multiple: Each width is rounded to a multiple of this.
        excluded: The names of the parameters whose outputs stay whole.

    Attributes:
        units: What can be cut.
        doomed: Marks the units that go.
        fitting: The new values, once it has run.
        zeros: For each parameter that has lost slices, the zeros that it then has.
    """

    def __init__(
        self, network: Network, shelf: Shelf, limit: GroupTopK, multiple: int, excluded: Collection[str]
    ) -> None:
        self._network, self._shelf = network, shelf
        self._limit, self._multiple, self._excluded = limit, multiple, excluded
        self.units = Units(network, excluded)
        self.doomed = torch.zeros_like(self.units.coupling.dead)
        self.fitting = Fitting(network, shelf, self._solve)
        self.zeros: dict[str, int] = {}
        self._counts = widths.alike(limit, self.units.sets, multiple)

    def run(self, on_layer: Callable[[], object]) -> None:
        """Choose the units and fit the layers, and call a function after each layer."""
        self._plan()
        self.fitting.run(on_layer)
        self.doomed |= self._dead_before()
        for axis, kept in self.units.coupling.layout.kept(self.doomed).items():
            if isinstance(self._network.tensors[axis.tensor], nn.Parameter):
                self.zeros[axis.tensor] = self.fitting.values.zero(axis.tensor, axis.dim, ~kept)

    def _plan(self) -> None:
        """Share the budget, if there is one, and choose the units of the sets that have several readers."""
        units, limit = self.units, self._limit
        early = [place for place, readers in enumerate(units.readers) if len(readers) > 1]
        if limit.joint:
            most = widths.most(limit, units.sets, self._multiple)
            rankings = Ranker(self._network, self._shelf, units, dict(enumerate(most)), self._counts).run()
            costs = [ranking.costs for ranking in rankings.values()]
            work = Work(self._network, units)
            self._counts = widths.shared(units.sets, costs, self._counts, work, self._multiple)
        else:
            counts = {place: self._counts[place] for place in early if self._counts[place]}
            rankings = Ranker(self._network, self._shelf, units, counts, None).run()
        for place in rankings.keys() & early:
            self.doomed[rankings[place].units[: self._counts[place]]] = True

    def _solve(self, layer: Layer, problem: Problem, dense: Tensor) -> Tensor | None:
        columns = self.units.of_columns(layer)
        own_sets = [
            place
            for place in self.units.read_by(layer)
            if len(self.units.readers[place]) == 1 and self._counts[place]
        ]
        if not (own_sets or self.doomed[columns].any() or self._can_repair(layer, problem)):
            return None
        regression = Regression(problem, dense, self._network.row_scales(layer))
        for place in own_sets:
            reading = regression.reading(columns.to(dense.device), ~self.doomed[columns].to(dense.device))
            candidates = reading.of(self.units.sets[place].units.to(dense.device))
            chosen = removal.ranking([candidates], self._counts[place]).units
            self.doomed[self._network.team.gather(chosen)[0]] = True  # another processor may round otherwise
        return regression.refitted(~self.doomed[columns].to(dense.device))

    def _can_repair(self, layer: Layer, problem: Problem) -> bool:
        """Whether a layer that loses no input is to make up for the errors of those before it."""
        is_determined = problem.count >= layer.shape[2]
        return bool(self.fitting.values) and is_determined and layer.weight.name not in self._excluded

    def _dead_before(self) -> Tensor:
        """Mark the units that were dead already, and stay so even if fewer were asked for."""
        dead = self.units.coupling.removable()
        for each in self.units.sets:
            if (dead | self.doomed)[each.units].all():
                dead[each.units] = False
        return dead
