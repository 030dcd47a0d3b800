"""Ranks the units of coupled sets by what the dense network shows of them."""

import torch
from torch import Tensor

from torch_splitting.compress._fitting import removal, trials
from torch_splitting.compress._fitting.fitting import Measuring
from torch_splitting.compress._fitting.network import Layer, Network
from torch_splitting.compress._fitting.regression import Problem
from torch_splitting.compress._fitting.removal import Ranking, Reading, Regression
from torch_splitting.compress._fitting.shelf import Holding, Shelf
from torch_splitting.compress._fitting.trials import Nudge
from torch_splitting.compress._fitting.units import Units

NUDGE = 0.3  # the share of the way to its cut form that a trial moves a layer: later layers repair the rest


class Ranker:
    """Ranks the units of some sets, in one pass through the dense network.

    Args:
        network: The model and its layers.
        shelf: Where a layer's reading waits for those of the set's other readers.
        units: What can be cut.
        counts: How many units to rank, for each set that is wanted.
        trial_counts: What each set loses in a trial, if the costs are to be those to the model's outputs.
    """

    def __init__(
        self,
        network: Network,
        shelf: Shelf,
        units: Units,
        counts: dict[int, int],
        trial_counts: list[int] | None,
    ) -> None:
        self._network, self._shelf, self._units = network, shelf, units
        self._counts, self._trial_counts = counts, trial_counts
        self._rankings: dict[int, Ranking] = {}  # of the sets with one reader
        self._readings: dict[int, dict[Layer, Reading]] = {place: {} for place in counts}  # of the others
        self._nudges: dict[Layer, Nudge] = {}
        self._holdings: dict[int, Holding] = {}  # of each reading and each nudge, by its id

    def run(self) -> dict[int, Ranking]:
        """Return the ranking of each set. All processes get the same."""
        layers = {layer for place in self._counts for layer in self._units.readers[place]}
        if not layers:
            return {}
        Measuring(self._network, self._shelf, layers, self._note).run(on_layer=lambda: None)
        sensitivities = dict.fromkeys(layers, 1.0)
        if self._nudges:
            sensitivities |= self._network.on_median_batch(
                lambda batch: trials.sensitivities(self._network, batch, list(self._nudges), self._nudge_of)
            )
        rankings = {place: self._ranking(place, sensitivities) for place in self._counts}
        return self._network.team.gather(rankings)[0]

    def _note(self, layer: Layer, problem: Problem, dense: Tensor) -> None:
        places = [place for place in self._units.read_by(layer) if place in self._counts]
        if not places:  # the survey had missed it
            return
        regression = Regression(problem, dense, self._network.row_scales(layer))
        columns = self._units.of_columns(layer).to(dense.device)
        whole = regression.reading(columns, torch.ones_like(columns, dtype=torch.bool))
        readings = {place: whole.of(self._units.sets[place].units.to(dense.device)) for place in places}
        if self._trial_counts is not None:
            cheapest = [_cheapest(readings[place], self._trial_counts[place]) for place in places]
            change = NUDGE * (dense - regression.refitted(~torch.isin(columns, torch.cat(cheapest))))
            shift = problem.x_mean @ change.mT
            self._nudges[layer] = Nudge(
                (dense - change).to(self._network.home), shift, regression.cost(change)
            )
            self._put_down(self._nudges[layer])
        for place, reading in readings.items():
            if len(self._units.readers[place]) == 1:
                self._rankings[place] = removal.ranking([reading], self._counts[place])
            else:
                self._readings[place][layer] = Reading(*(x.to(self._network.home) for x in reading))
                self._put_down(self._readings[place][layer])

    def _ranking(self, place: int, sensitivities: dict[Layer, float]) -> Ranking:
        if place in self._rankings:
            (reader,) = self._units.readers[place]
            return self._rankings[place]._replace(costs=self._rankings[place].costs * sensitivities[reader])
        readings = []
        for layer, reading in self._readings.pop(place).items():
            self._holdings.pop(id(reading)).take_up()
            weights, inverse, units = (x.to(self._network.device_of(layer)) for x in reading)
            readings.append(Reading(weights * sensitivities[layer] ** 0.5, inverse, units))
        return removal.ranking(readings, self._counts[place] if readings else 0)

    def _nudge_of(self, layer: Layer) -> Nudge:
        nudge = self._nudges.pop(layer)
        self._holdings.pop(id(nudge)).take_up()
        return nudge

    def _put_down(self, tensors: Reading | Nudge) -> None:
        holding = self._holdings[id(tensors)] = Holding(self._shelf)
        holding.add(tensors)
        holding.put_down()


def _cheapest(reading: Reading, count: int) -> Tensor:
    """Return the units that cost least on their own. That is at least one, and never all."""
    units, costs = reading.costs()
    return units[costs.argsort(stable=True)[: min(max(count, 1), len(units) - 1)]]
