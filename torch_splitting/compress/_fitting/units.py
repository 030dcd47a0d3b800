"""The coupled sets of a network that can be cut, with the layers that read them and their work."""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torch_splitting._channels import reasons
from torch_splitting._channels.flow import Axis
from torch_splitting._channels.reasons import Cause, Reason
from torch_splitting._channels.sets import Coupling, Set, couple
from torch_splitting._core import names
from torch_splitting._core.inputs import Call, mapped
from torch_splitting.compress._fitting.calibration import Batch
from torch_splitting.compress._fitting.network import Layer, Network, layer_name

_UNREAD = Reason("is read by no layer that runs on the batches and can be refitted", Cause.IDLE)


class Units:
    """What can be cut out of a network. A set goes by its place in `sets`.

    Args:
        network: The model and its layers.
        excluded: The names of the parameters whose outputs stay whole.

    Attributes:
        coupling: What ties the model's channels together.
        sets: The coupled sets that can be cut.
        readers: For each set, the layers that read it.
        whole: For each layer that cannot lose a channel, the reason.
    """

    def __init__(self, network: Network, excluded: Collection[str]) -> None:
        def coupled(batch: Batch) -> Coupling:
            with batch.holding.at_hand():
                example = Call(*mapped(lambda x: x.to(network.home, copy=True), tuple(batch.call)))
            return couple(network.model, example, dict.fromkeys(excluded, reasons.EXCLUDED))

        self._network = network
        self.coupling = network.on_median_batch(coupled)
        self._axes = self.coupling.layout.axes
        self._column_axes = {axis.tensor: axis for axis in self.coupling.columns}
        self.whole = dict(self.coupling.whole)
        self.sets: list[Set] = []
        self.readers: list[list[Layer]] = []
        self._read_by: dict[Layer, list[int]] = {}
        for each, readers in zip(self.coupling.sets, self._all_readers(), strict=True):
            if readers:
                self._add(each, readers)
            else:
                makers = [
                    axis for axis in self.coupling.rows if torch.isin(self._axes[axis], each.units).any()
                ]
                self.whole |= {layer_name(axis.tensor): _UNREAD for axis in makers}
        if not self.sets:
            explanation = names.explained(reasons.texts(self.whole))
            raise ValueError(f"the model has no channels that can be cut.\n{explanation}")

    def of_columns(self, layer: Layer) -> Tensor:
        """Return the unit that each of a layer's columns reads, or 0 for none."""
        axis = self._column_axes.get(layer.weight.name)
        if axis is None or len(self._axes[axis]) != layer.weight.shape[2]:
            return torch.zeros(layer.shape[2], dtype=torch.int64, device="cpu")
        return self._axes[axis].repeat_interleave(layer.taps)

    def read_by(self, layer: Layer) -> list[int]:
        """Return the sets that a layer reads."""
        return self._read_by.get(layer, [])

    def _add(self, each: Set, readers: list[Layer]) -> None:
        for layer in readers:
            self._read_by.setdefault(layer, []).append(len(self.sets))
        self.sets.append(each)
        self.readers.append(readers)

    def _all_readers(self) -> list[list[Layer]]:
        places = _places(self.coupling, self.coupling.sets)
        readers: list[list[Layer]] = [[] for _ in self.coupling.sets]
        for layer in self._network.surveyed_layers():
            for place in places[self.of_columns(layer)].unique().tolist():
                if place >= 0:
                    readers[place].append(layer)
        return readers


class Work:
    """The multiply-adds of a network's layers, as a function of the units that each set loses.

    With k the numbers of units that are gone, a layer keeps the share (1 − rows·k)(1 − columns·k) of its own.
    """

    def __init__(self, network: Network, units: Units) -> None:
        coupling, positions = units.coupling, network.survey.positions
        places = _places(coupling, units.sets)
        sizes = torch.tensor([len(each.units) for each in units.sets], dtype=torch.float64, device="cpu")

        def shares(axis: Axis | None) -> Tensor:
            """Return the share of an axis that one unit of each set takes."""
            if axis is None:
                return torch.zeros_like(sizes)
            slices = places[coupling.layout.axes[axis]]
            return torch.bincount(slices[slices >= 0], minlength=len(sizes)) / sizes / len(slices)

        rows, columns = ({axis.tensor: axis for axis in axes} for axes in (coupling.rows, coupling.columns))
        self._whole = sizes.new_tensor(
            [count * math.prod(weight.shape) for weight, count in positions.items()]
        )
        self._rows = torch.stack([shares(rows.get(weight.name)) for weight in positions])
        self._columns = torch.stack([shares(columns.get(weight.name)) for weight in positions])

    def left(self, gone: Tensor) -> float:
        """Return the multiply-adds that remain."""
        return float(self._whole @ ((1 - self._rows @ gone) * (1 - self._columns @ gone)))

    def savings(self, gone: Tensor) -> Tensor:
        """Return what one more unit of each set would save."""
        of_rows = self._whole * (1 - self._columns @ gone) @ self._rows
        of_columns = self._whole * (1 - self._rows @ gone) @ self._columns
        return of_rows + of_columns


def _places(coupling: Coupling, sets: Sequence[Set]) -> Tensor:
    """Return the set of each unit, or −1."""
    places = torch.full_like(coupling.dead, -1, dtype=torch.int64)
    for place, each in enumerate(sets):
        places[each.units] = place
    return places
