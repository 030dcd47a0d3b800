"""Fits the layers of a model one after another, each to the dense network's outputs."""

import collections
import contextlib
import functools
from collections.abc import Callable, Collection
from typing import NamedTuple

import torch
from torch import Tensor

from torch_splitting._core.numerics import precise, without_autocast
from torch_splitting._model.products import Product
from torch_splitting._model.tensors import joined
from torch_splitting._model.views import View
from torch_splitting.compress._fitting import batch_norm, lockstep, regression
from torch_splitting.compress._fitting.batch_norm import Moments
from torch_splitting.compress._fitting.calibration import Batch
from torch_splitting.compress._fitting.network import Layer, Network, check_finite, key_of
from torch_splitting.compress._fitting.passes import Pair, Pass
from torch_splitting.compress._fitting.regression import Problem, Sums
from torch_splitting.compress._fitting.shelf import Shelf
from torch_splitting.compress._fitting.survey import Key
from torch_splitting.compress._fitting.values import Values

# Takes a layer, its problem and its dense matrix, and returns the new matrix, or None to leave it.
Solver = Callable[[Layer, Problem, Tensor], Tensor | None]


class Outcome(NamedTuple):
    """What became of a layer: its zeros, the relative error of its outputs, and the samples that it saw."""

    zeros: int
    error: float
    samples: int


class Fitting:
    """Passes every batch through the dense and the pruned network in step, and fits each layer on the way.

    Attributes:
        values: The new values of the network's tensors.
        outcomes: The layers that were fitted, in the order in which they run.
    """

    def __init__(self, network: Network, shelf: Shelf, solver: Solver) -> None:
        self.values = Values(network.finder.views, shelf)
        self.outcomes: dict[Layer, Outcome] = {}
        self._network, self._shelf, self._solver = network, shelf, solver
        self._team, self._survey = network.team, network.survey
        self._passed: set[Key] = set()
        self._pairs: list[Pair] = []
        self._later_calls: dict[View, Sums] = {}

    def run(self, on_layer: Callable[[], object]) -> None:
        """Fit all the layers, and call a function after each."""
        self._sum_later_calls()
        with contextlib.ExitStack() as stack:
            for name in self._skip_readers():
                hook = functools.partial(lockstep.note_input, name)
                reader = self._network.model.get_submodule(name)
                stack.enter_context(reader.register_forward_pre_hook(hook, prepend=True))
            for batch in self._network.batches:
                self._start(batch, stack)
            while (place := self._next_place()) is not None:
                self._passed.add(key_of(place))
                if isinstance(place, str):
                    self._correct(place)
                else:
                    self._fit(place)
                    on_layer()
                self._release(place)

    def undetermined(self) -> tuple[str, ...]:
        """Return the names of the fitted layers that saw fewer samples than they have inputs."""
        layers = [layer for layer, outcome in self.outcomes.items() if outcome.samples < layer.shape[2]]
        return tuple(layer.name or "the model" for layer in layers)

    def _skip_readers(self) -> set[str]:
        """Return the modules whose inputs some later layer needs."""
        return set(self._survey.skips.values())

    def _running(self, pair: Pair) -> list[Pass]:
        return [pair.dense, pair.pruned]

    def _start(self, batch: Batch, stack: contextlib.ExitStack) -> None:
        dense = Pass(self._network, batch, self._shelf, self._passed, None)
        pruned = Pass(self._network, batch, self._shelf, self._passed, self.values)
        self._pairs.append(Pair(batch, dense, pruned))
        batch.holding.take_up()
        for each in self._running(self._pairs[-1]):
            stack.callback(each.run.abandon)
            each.go_on()
        batch.holding.put_down()

    def _next_place(self) -> Layer | str | None:
        """Return the earliest place at which a pass waits, in any process."""
        stops = (each.run.stop for pair in self._pairs for each in (pair.dense, pair.pruned))
        own = {stop.place for stop in stops if stop is not None}
        places = [place for each in self._team.gather(own) for place in each]
        return min(places, key=self._network.order, default=None)

    def _release(self, place: Layer | str) -> None:
        """Let the passes that wait at a place go on to their next."""
        for pair in self._pairs:
            for each in (pair.dense, pair.pruned):
                if each.stop_at(place) is not None:
                    each.go_on()
        self.values.put_down()

    def _fit(self, layer: Layer) -> None:
        """Fit a layer to the batches that wait before it."""
        if self.values.overlaps(layer.weight):  # it was fitted for another use, such as its transpose
            return
        dense = self._network.matrix(layer).contiguous()
        sums = self._later_calls.pop(layer.weight, None) or Sums(layer.shape, dense, layer.may_shift)
        for pair in self._pairs:
            self._add_batch(sums, layer, pair, dense)
        with without_autocast(dense.device):
            problem = sums.problem(self._team)
            del sums  # which is as large as the problem
            if problem is None:
                return
            check_finite(layer.name, problem.gram, problem.cross, dense)
            matrix = self._solver(layer, problem, dense)
            if matrix is not None:
                self._keep(layer, problem, self._team.of_first(matrix))

    def _add_batch(self, sums: Sums, layer: Layer, pair: Pair, dense: Tensor) -> None:
        """Add a batch's inputs in the pruned network, and its targets. Its dense pass then goes on."""
        stop, dense_stop = pair.pruned.stop_at(layer), pair.dense.stop_at(layer)
        if stop is None or stop.product is None:
            return
        self._shelf.fetch(stop.product.operands)
        if dense_stop is None or dense_stop.inputs.shape != stop.inputs.shape:  # the two were routed apart
            targets = self._network.compute(stop.product)
        else:
            targets = self._with_skip_error(pair.dense.outputs(), layer, pair)
        _add_rows(sums, stop.product, targets, pair.batch, dense.device)
        del stop, dense_stop, targets  # or they would be put away with what the passes still need
        pair.pruned.run.holding.put_down()
        if pair.dense.stop_at(layer) is not None:
            pair.dense.go_on()

    def _with_skip_error(self, outputs: Tensor, layer: Layer, pair: Pair) -> Tensor:
        """If the outputs are added to a skip connection, return those that give the dense network's sum."""
        reader = self._survey.skips.get(layer.weight)
        if reader is None:
            return outputs
        pruned, dense = (each.run.inputs.pop(reader, None) for each in (pair.pruned, pair.dense))
        if pruned is None or dense is None or pruned.shape != dense.shape or dense.numel() != outputs.numel():
            return outputs
        self._shelf.fetch(pruned)
        return precise(outputs) + (precise(dense) - precise(pruned)).reshape(outputs.shape)

    def _keep(self, layer: Layer, problem: Problem, matrix: Tensor) -> None:
        tensors = self._network.tensors
        matrix = precise(matrix.to(tensors[layer.weight.name].dtype))  # as it will be stored
        check_finite(layer.name, matrix)
        self.values.set(layer.weight, matrix)
        if layer.bias is not None:
            old = layer.bias.of(tensors[layer.bias.name].detach()).flatten().to(matrix.device)
            bias = self._team.of_first(old + problem.intercept(matrix)).to(old.dtype)
            check_finite(layer.name, bias)
            self.values.set(layer.bias, bias)
        self.outcomes[layer] = Outcome(int((matrix == 0).sum()), problem.error(matrix), problem.count)

    def _correct(self, name: str) -> None:
        """Move a BatchNorm's statistics as far as pruning has moved those of its inputs."""
        if not self.values or self._survey.calls[name] > 1:
            return
        own = []
        for pair in self._pairs:
            pruned, dense = _moments(pair.pruned, name, self._shelf), _moments(pair.dense, name, self._shelf)
            if pruned is not None:
                own.append(
                    (pruned, dense if dense is not None and dense.elements == pruned.elements else pruned)
                )
        parts = [part for each in self._team.gather(own) for part in each]
        if not parts:
            return
        with without_autocast(torch.device("cpu")):
            pruned, dense = (Moments.pooled(each) for each in zip(*parts, strict=True))
        statistics = batch_norm.corrected(self._network.model.get_submodule(name), pruned, dense)
        for key, value in zip(("running_mean", "running_var"), statistics, strict=True):
            buffer = self._network.tensors[joined(name, key)]
            check_finite(name, value.to(buffer.dtype))
            self.values.set(View.like(joined(name, key), value), value)

    def _sum_later_calls(self) -> None:
        """Note the dense network's inputs and outputs at each use of a weight but the first.

        A weight is fitted at its first use, and the pruned network's later inputs are not known by then.
        """
        calls: collections.Counter[tuple[int, View]] = collections.Counter()

        def note(batch: Batch, layer: Layer, product: Product, outputs: Tensor) -> None:
            calls[id(batch), layer.weight] += 1
            if calls[id(batch), layer.weight] == 1:
                return
            device = self._network.device_of(layer)
            if layer.weight not in self._later_calls:
                self._later_calls[layer.weight] = Sums(
                    layer.shape, self._network.matrix(layer), layer.may_shift
                )
            _add_rows(self._later_calls[layer.weight], product, outputs, batch, device)

        if any(self._survey.calls[layer.weight] > 1 for layer in self._network.surveyed_layers()):
            self._network.watch(note)


class Measuring(Fitting):
    """Shows the problems of some layers in the dense network to a function, and changes nothing.

    Each batch needs only one pass, as the pruned network stays the dense one.
    """

    def __init__(
        self,
        network: Network,
        shelf: Shelf,
        layers: Collection[Layer],
        note: Callable[[Layer, Problem, Tensor], None],
    ) -> None:
        super().__init__(network, shelf, note)
        self._passed.update(set(network.survey.calls) - {layer.weight for layer in layers})

    def _skip_readers(self) -> set[str]:
        return set()

    def _running(self, pair: Pair) -> list[Pass]:
        return [pair.pruned]


def _add_rows(sums: Sums, product: Product, targets: Tensor, batch: Batch, device: torch.device) -> None:
    """Add the rows of a product, whose targets have its bias in them."""
    bias = product.bias
    if bias is not None and bias.dim() > 1:  # it has a value for each sample
        targets, bias = precise(targets) - bias, None
    for x, y in regression.rows(product, targets, batch.padding, device):
        sums.add(x, y if bias is None else y - bias.to(device).view(len(y), 1, -1))


def _moments(each: Pass, norm: str, shelf: Shelf) -> Moments | None:
    """Return those of a pass's inputs, if it waits with some at this BatchNorm."""
    stop = each.stop_at(norm)
    if stop is None or not stop.inputs.numel():
        return None
    shelf.fetch(stop.inputs)
    moments = Moments.of(stop.inputs)
    each.run.holding.put_down()
    return moments
