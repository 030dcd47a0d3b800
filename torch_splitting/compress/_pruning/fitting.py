"""Fits the layers of a model one after another, each to the dense network's outputs."""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_splitting._core.numerics import precise
from torch_splitting.compress._pruning import admm, lockstep, regression
from torch_splitting.compress._pruning.calibration import Batch
from torch_splitting.compress._pruning.network import Network, installed
from torch_splitting.compress._pruning.regression import Sums
from torch_splitting.compress._pruning.survey import has_statistics
from torch_splitting.prox import NMSparsity, TopK

Limit = TopK | NMSparsity
LEAST_VARIANCE = (
    0.01  # a channel with less than this share left is mostly noise, and BatchNorm is not to amplify it
)


class Sample(NamedTuple):
    """What one batch has at a layer: its inputs in the pruned and in the dense network, and its target."""

    batch: Batch
    x: Tensor
    dense_x: Tensor
    y: Tensor


class Fitting:
    """The new values of a network's tensors, which stay as they are meanwhile.

    Attributes:
        values: The new value of each tensor, on the CPU.
        errors: For each weight that was fitted, the relative error of the outputs.
    """

    def __init__(self, network: Network) -> None:
        self._network, self._survey = network, network.survey
        self._later: dict[Tensor, Sums] = {}
        self.values: dict[Tensor, Tensor] = {}
        self.errors: dict[Tensor, float] = {}

    def run(self, limit_of: Callable[[Tensor], Limit | None], done: Callable[[], Any]) -> None:
        """Pass every batch through the dense and the pruned network in step, and fit each layer."""
        self._sum_later_calls()
        model, order = self._network.model, {module: place for place, module in enumerate(self._survey.calls)}
        pairs = [
            [lockstep.Run(batch.run, model, dense) for dense in (True, False)]
            for batch in self._network.batches
        ]
        runs, passed = [run for pair in pairs for run in pair], set()
        with contextlib.ExitStack() as stack:
            for module in (*self._network.layers, *filter(has_statistics, model.modules())):
                stack.enter_context(module.register_forward_pre_hook(functools.partial(_before, module)))
                stack.enter_context(
                    module.register_forward_hook(functools.partial(_after, module), prepend=True)
                )
            for reader in set(self._survey.skips.values()):
                stack.enter_context(
                    reader.register_forward_pre_hook(functools.partial(_stash, reader), prepend=True)
                )
            for run in runs:
                stack.callback(run.abandon)
                run.go_on()
            while places := dict.fromkeys(run.place for run in runs if run.place is not None):
                module = min(places, key=lambda place: (place not in passed, order.get(place, -1)))
                if module not in passed and has_statistics(module):
                    self._correct(module, list(self._samples(module, pairs)))
                elif (
                    module not in passed
                    and module.weight not in self.values
                    and (limit := limit_of(module.weight))
                ):
                    self._fit(module, self._samples(module, pairs), limit)
                    done()
                passed.add(module)
                for is_dense in (True, False):
                    with installed(module, {} if is_dense else self.values):
                        for run in [run for run in runs if run.place is module and run.is_dense == is_dense]:
                            run.go_on()

    def _sum_later_calls(self) -> None:
        """Note the dense network's inputs and outputs at each use of a weight but the first.

        A weight is fitted at its first use, and the pruned network's later inputs are not known by then.
        """
        uses: collections.Counter[Tensor] = collections.Counter()
        for layer in self._network.layers:
            uses[layer.weight] += self._survey.calls[layer]
        seen: set[tuple[int, Tensor]] = set()

        def note(batch: Batch, layer: Any, x: Tensor, y: Tensor) -> None:
            if (id(batch), layer.weight) in seen:
                _add(
                    self._later.setdefault(layer.weight, Sums(self._network.may_shift(layer))),
                    layer,
                    x,
                    y,
                    batch,
                )
            seen.add((id(batch), layer.weight))

        if repeated := [layer for layer in self._network.layers if uses[layer.weight] > 1]:
            self._network.watch(repeated, note)

    def _samples(self, module: Any, pairs: Sequence[Sequence[lockstep.Run]]) -> Iterator[Sample]:
        reader: Any = self._survey.skips.get(module)
        for batch, (dense, pruned) in zip(self._network.batches, pairs, strict=True):
            if pruned.place is module:
                (x,) = pruned.held
                if dense.place is not module or dense.held[0].shape != x.shape:  # the two were routed apart
                    yield Sample(batch, x, x, module.forward(x))
                    continue
                dense_x, y = dense.held
                ours, theirs = (run.stash.pop(reader, None) for run in (pruned, dense))
                if ours is not None and theirs is not None and ours.shape == theirs.shape == y.shape:
                    y = precise(y) + (precise(theirs) - precise(ours))  # so that the sum is the dense one
                yield Sample(batch, x, dense_x, y)

    def _fit(self, layer: Any, samples: Iterator[Sample], limit: Limit) -> None:
        sums = self._later.pop(layer.weight, None) or Sums(self._network.may_shift(layer))
        for batch, x, _, y in samples:
            _add(sums, layer, x, y, batch)
        if not sums.count:
            return
        problem, dense = sums.problem(), precise(regression.as_matrix(layer, layer.weight)).contiguous()
        self._network.check(layer, problem.gram, problem.cross, dense)
        if isinstance(limit, TopK):  # a layer that is sparser already gets no more weights
            limit = TopK(min(limit.keep(dense.numel()), int(dense.count_nonzero())))
        taps = math.prod(getattr(layer, "kernel_size", ()))
        matrix = precise(
            admm.solve(problem, dense, limit, taps, self._network.row_scales(layer)).to(layer.weight.dtype)
        )
        new = {layer.weight: regression.as_weight(layer, matrix)}
        if layer.bias is not None and sums.centred:
            new[layer.bias] = layer.bias + problem.intercept(matrix)
        self._keep(layer, new)
        self.errors[layer.weight] = problem.error(matrix)

    def _correct(self, norm: Any, samples: list[Sample]) -> None:
        """Move a BatchNorm's statistics as far as pruning has moved those of its inputs."""
        if not (samples and self.values) or self._survey.calls[norm] > 1:
            return
        mean, variance = _moments([sample.x for sample in samples])
        dense_mean, dense_variance = _moments([sample.dense_x for sample in samples])
        ratio = (variance + norm.eps) / (dense_variance + norm.eps)
        ratio = torch.where(ratio > LEAST_VARIANCE, ratio, 1)
        new_variance = ((precise(norm.running_var) + norm.eps) * ratio - norm.eps).clamp(min=0)
        new_mean = mean + (norm.running_mean - dense_mean) * ratio.sqrt()
        self._keep(norm, {norm.running_mean: new_mean, norm.running_var: new_variance})

    def _keep(self, module: nn.Module, new: dict[Tensor, Tensor]) -> None:
        new = {tensor: value.to("cpu", tensor.dtype) for tensor, value in new.items()}
        self._network.check(module, *new.values())
        self.values |= new


def _add(sums: Sums, layer: Any, x: Tensor, y: Tensor, batch: Batch) -> None:
    for inputs, outputs in regression.rows(layer, x, y, batch):
        sums.add(inputs, outputs if layer.bias is None else outputs - layer.bias.view(len(outputs), 1, -1))


def _moments(activations: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance of each channel."""
    parts = [
        torch.var_mean(precise(x).transpose(0, 1).flatten(1), 1, correction=0)
        for x in activations
        if x.numel()
    ]
    variances, means = map(torch.stack, zip(*parts, strict=True))
    weights = means.new_tensor([x.numel() for x in activations if x.numel()])
    mean = (weights := weights / weights.sum()) @ means
    return mean, weights @ (variances + (means - mean) ** 2)


def _before(place: nn.Module, module: nn.Module, args: Any) -> None:
    if (run := lockstep.current()) is not None and not run.is_dense:
        run.wait(place, args[0])


def _after(place: nn.Module, module: nn.Module, args: Any, output: Tensor) -> None:
    if (run := lockstep.current()) is not None and run.is_dense:
        run.wait(place, args[0], output)


def _stash(place: nn.Module, module: nn.Module, args: Any) -> None:
    if (run := lockstep.current()) is not None and args:
        run.stash[place] = args[0]
