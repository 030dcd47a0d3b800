"""Swaps the layers of a model for ones that skip their zeros, where that is quicker."""

import collections
import contextlib
import statistics
import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_splitting._core import checks, tables
from torch_splitting._core.inputs import Example
from torch_splitting._model import comparing, running
from torch_splitting._model.attention import with_attention
from torch_splitting._model.copying import cloned, copied, replace, with_values
from torch_splitting._model.layers import check_model, is_product
from torch_splitting._model.products import Finder, Watcher
from torch_splitting._model.tensors import owners
from torch_splitting.compress.layers import SparseLinear, why_not_sparse

_LEAST_SPARSITY = 0.3  # below this no product has been seen to gain, so none is timed
_LEAST_GAIN = 1.1  # a smaller one may be noise
_ROUNDS = 5  # of which the median ignores two that something has disturbed
_SECONDS_A_ROUND = 5e-4  # long beside the clock's own cost, and short enough for hundreds of layers


class Swap(NamedTuple):
    """What `to_sparse` did with one layer.

    Attributes:
        sparsity: The share of zeros in its weight.
        speedup: The dense layer's time over the sparse one's, if they were timed.
        kept_because: Why it stayed dense, or None if it was swapped.
    """

    sparsity: float
    speedup: float | None
    kept_because: str | None


@dataclass(frozen=True, repr=False)
class SwapReport:
    """What `to_sparse` did with each linear layer and convolution, by name. It prints as a Markdown table."""

    layers: dict[str, Swap]

    @property
    def swapped(self) -> list[str]:
        """The names of the layers that were swapped. As `layers=`, they repeat the build on any machine."""
        return [name for name, swap in self.layers.items() if swap.kept_because is None]

    def summary(self) -> str:
        """Return the outcome in one line."""
        reasons = collections.Counter(swap.kept_because for swap in self.layers.values() if swap.kept_because)
        sentences = [f"to_sparse swapped {len(self.swapped)} of {len(self.layers)} layers."]
        for why, count in reasons.items():
            sentences.append(f"{count} {'stays' if count == 1 else 'stay'} dense ({why}).")
        return " ".join(sentences)

    def __repr__(self) -> str:
        rows = []
        for name, swap in self.layers.items():
            speedup = f"{swap.speedup:.1f}×" if swap.speedup else ""
            outcome = f"dense: {swap.kept_because}" if swap.kept_because else "swapped"
            rows.append([name, f"{swap.sparsity:.1%}", speedup, outcome])
        return tables.markdown(["layer", "sparsity", "speed-up", "outcome"], rows)


def to_sparse(
    model: nn.Module,
    example_input: Example,
    *,
    min_sparsity: float | None = None,
    layers: Iterable[str] | None = None,
    verbose: bool = True,
) -> nn.Module:
    """Return a copy of a model, for inference, whose sparse layers skip their zeros.

    Each linear layer, `Conv1D` and 1 × 1 convolution is timed beside its `SparseLinear` on what it gets from
    the example, with torch's present number of threads, and swapped if that is at least a tenth quicker. An
    `nn.MultiheadAttention` becomes an `Attention` if one of its projections is swapped. The outputs are
    checked against the model's. The copy is in evaluation mode, and its `swap_report` is a `SwapReport`.

    Args:
        model: The network, which is left as it is.
        example_input: A tensor, a tuple of arguments or a mapping of keywords, of the size that you will run.
        min_sparsity: In place of the timing, swap every layer that has at least this share of zeros.
        layers: Or swap exactly these, such as the `swap_report.swapped` of an earlier call.
        verbose: Whether to print the outcome, in one line.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(10, 4), torch.nn.Linear(4, 2))
        >>> model[0].weight.data[:, 1:] = 0
        >>> fast = to_sparse(model, torch.randn(1, 10), min_sparsity=0.8)
        to_sparse swapped 1 of 2 layers. 1 stays dense (has too few zeros).
        >>> fast[0]
        SparseLinear(in_features=10, out_features=4, nonzero=4)
    """
    check_model(model)
    if min_sparsity is not None and layers is not None:
        raise ValueError("give min_sparsity or layers, and not both")
    if min_sparsity is not None:
        min_sparsity = checks.fraction("min_sparsity", min_sparsity, closed=True)
    wanted = None
    if layers is not None:
        wanted = {layers} if isinstance(layers, str) else set(layers)

    fast = with_values(copied(model, cloned)).eval()
    report = _Chooser(with_attention(copied(fast)), example_input, min_sparsity, wanted).report()
    _check_wanted(report, wanted or set())
    parents = {name.rpartition(".")[0] for name in report.swapped}
    fast = with_attention(fast, [name for name, _ in fast.named_modules() if name in parents])
    fast = with_sparse_layers(fast, report.swapped)
    fault = comparing.difference(copied(model), copied(fast), example_input)
    if fault is not None:
        raise RuntimeError(f"the sparse layers would change the model: {fault}")

    vars(fast)["swap_report"] = report
    if not report.swapped:
        warnings.warn(report.summary(), stacklevel=2)
    elif verbose:
        print(report.summary())
    return fast


def with_sparse_layers(model: nn.Module, places: Iterable[str]) -> nn.Module:
    """Put a `SparseLinear` in the place of the layers of these names, and return the model."""
    return replace(model, {module: SparseLinear(module) for module in map(model.get_submodule, places)})


class _Chooser:
    """Decides for each layer of a model, from one run on the example."""

    def __init__(
        self, model: nn.Module, example: Example, min_sparsity: float | None, wanted: set[str] | None
    ) -> None:
        self._model, self._min_sparsity, self._wanted = model, min_sparsity, wanted
        self._owners = owners(model)
        self._inputs: dict[nn.Module, list[Tensor]] = {}
        finder = Finder(model)
        with contextlib.ExitStack() as hooks, running.evaluating(model):
            for module in filter(is_product, model.modules()):
                hooks.enter_context(module.register_forward_pre_hook(self._note_input))
            with Watcher(finder):
                running.run(model, example)
        self._multiplied = {finder.views.tensors[name] for name in finder.multiplied}

    def report(self) -> SwapReport:
        """Decide for each linear layer and convolution, and name any other module that has a product."""
        swaps = {}
        for name, module in self._model.named_modules():
            if is_product(module):
                swaps[name] = self._decide(name, module)
            elif not isinstance(module, nn.Embedding):
                weights = [x for x in module.parameters(recurse=False) if x in self._multiplied]
                if weights:
                    swaps[name] = Swap(_sparsity(weights), None, why_not_sparse(module))
        return SwapReport(swaps)

    def _note_input(self, module: nn.Module, args: tuple[Tensor, ...]) -> None:
        if args:  # a layer that is called by keyword cannot be swapped
            self._inputs.setdefault(module, []).append(args[0])

    def _decide(self, name: str, module: nn.Module) -> Swap:
        weight: Tensor = module.weight  # type: ignore[assignment]
        sparsity = _sparsity([weight])
        obstacle = "shares its weight" if self._owners[weight] > 1 else why_not_sparse(module)
        if obstacle is not None:
            return Swap(sparsity, None, obstacle)
        if self._wanted is not None:
            return Swap(sparsity, None, None if name in self._wanted else "was not asked for")
        if sparsity < (_LEAST_SPARSITY if self._min_sparsity is None else self._min_sparsity):
            return Swap(sparsity, None, "has too few zeros")
        if module not in self._inputs:
            return Swap(sparsity, None, "was not called")
        if self._min_sparsity is not None:
            return Swap(sparsity, None, None)
        speedup = _speedup(module, SparseLinear(module), self._inputs[module])
        return Swap(sparsity, speedup, None if speedup >= _LEAST_GAIN else "is no quicker when sparse")


def _sparsity(weights: list[Tensor]) -> float:
    nonzero = sum(int(weight.count_nonzero()) for weight in weights)
    return 1 - nonzero / max(sum(weight.numel() for weight in weights), 1)


def _check_wanted(report: SwapReport, wanted: set[str]) -> None:
    for name in sorted(wanted.difference(report.swapped)):
        why = report.layers[name].kept_because if name in report.layers else "is no layer of the model"
        raise ValueError(f"layers: {name!r} {why}")


@torch.no_grad()
def _speedup(dense: nn.Module, sparse: nn.Module, inputs: list[Tensor]) -> float:
    """Return the dense layer's time over the sparse one's, as the median of a few rounds."""

    def seconds(layer: nn.Module, repeats: int) -> float:
        start = time.perf_counter()
        for x in inputs * repeats:
            layer(x)
        if not inputs[0].is_cpu:
            torch.accelerator.synchronize(inputs[0].device)
        return time.perf_counter() - start

    quickest = min(seconds(layer, 1) for layer in (dense, sparse, dense, sparse))  # which warms both up
    repeats = 1 + int(_SECONDS_A_ROUND / quickest)
    return statistics.median(seconds(dense, repeats) / seconds(sparse, repeats) for _ in range(_ROUNDS))
