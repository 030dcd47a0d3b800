"""Swaps the layers of a model for ones that skip their zeros, where that is quicker."""

import collections
import contextlib
import statistics
import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_splitting._core import checks, tables
from torch_splitting.compress.layers import SparseLinear, why_not_sparse
from torch_splitting.sparsity import _copies, _layers
from torch_splitting.sparsity._attention import Attention
from torch_splitting.sparsity._coupling import cutting

_LEAST_SPARSITY = 0.3  # below this no product has been seen to gain, so none is timed
_LEAST_GAIN = 1.1  # a smaller one may be noise
_ROUNDS, _SECONDS_A_ROUND = 5, 5e-4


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
        kept = "".join(f" {count} stay{'s' * (count == 1)} dense ({why})." for why, count in reasons.items())
        return f"to_sparse swapped {len(self.swapped)} of {len(self.layers)} layers.{kept}"

    def __repr__(self) -> str:
        rows = [
            [
                name,
                f"{sparsity:.1%}",
                f"{speedup:.1f}×" if speedup else "",
                f"dense: {why}" if why else "swapped",
            ]
            for name, (sparsity, speedup, why) in self.layers.items()
        ]
        return tables.markdown(["layer", "sparsity", "speed-up", "outcome"], rows)


def to_sparse(
    model: nn.Module,
    example_input: Any,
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
    _layers.check_model(model)
    if min_sparsity is not None and layers is not None:
        raise ValueError("give min_sparsity or layers, and not both")
    least = (
        _LEAST_SPARSITY
        if min_sparsity is None
        else checks.fraction("min_sparsity", min_sparsity, closed=True)
    )
    wanted = None if layers is None else {layers} if isinstance(layers, str) else set(layers)
    fast = _copies.copied(model, lambda name, tensor: tensor.detach().clone()).eval()
    opened = _copies.copied(fast)
    opened = with_attention(opened, [name for name, m in opened.named_modules() if Attention.can_replace(m)])
    calls = _calls(opened, example_input)
    owners = collections.Counter(
        id(x) for module in opened.modules() for x in module.parameters(recurse=False)
    )

    def decided(name: str, module: Any) -> Swap:
        sparsity = 1 - int(module.weight.count_nonzero()) / max(module.weight.numel(), 1)
        why = (
            "shares its weight"
            if owners[id(module._parameters.get("weight"))] > 1
            else why_not_sparse(module)
        )
        if why or wanted is not None:
            return Swap(sparsity, None, why or (None if name in (wanted or ()) else "was not asked for"))
        if sparsity < least or module not in calls:
            return Swap(sparsity, None, "has too few zeros" if sparsity < least else "was not called")
        if min_sparsity is not None:
            return Swap(sparsity, None, None)
        speedup = _speedup(module, SparseLinear(module), calls[module])
        return Swap(sparsity, speedup, None if speedup >= _LEAST_GAIN else "is no quicker when sparse")

    report = SwapReport(
        {name: decided(name, m) for name, m in opened.named_modules() if _layers.is_product(m)}
    )
    if missed := sorted((wanted or set()).difference(report.swapped)):
        why = (
            report.layers[missed[0]].kept_because
            if missed[0] in report.layers
            else "is no layer of the model"
        )
        raise ValueError(f"layers: {missed[0]!r} {why}")
    parents = {name.rpartition(".")[0] for name in report.swapped}
    fast = with_attention(
        fast, [n for n, m in fast.named_modules() if n in parents and Attention.can_replace(m)]
    )
    fast = with_sparse_layers(fast, report.swapped)
    if fault := cutting.difference(_copies.copied(model), _copies.copied(fast), {}, example_input):
        raise RuntimeError(f"the sparse layers would change the model: {fault}")
    vars(fast)["swap_report"] = report
    if not report.swapped:
        warnings.warn(report.summary(), stacklevel=2)
    elif verbose:
        print(report.summary())
    return fast


def with_attention(model: nn.Module, places: Iterable[str]) -> nn.Module:
    """Put an `Attention` in the place of torch's attention at these names, and return the model."""
    modules: list[Any] = list(map(model.get_submodule, places))
    return _copies.replace(model, {module: Attention(module) for module in modules})


def with_sparse_layers(model: nn.Module, places: Iterable[str]) -> nn.Module:
    """Put a `SparseLinear` in the place of the layers of these names, and return the model."""
    return _copies.replace(
        model, {module: SparseLinear(module) for module in map(model.get_submodule, places)}
    )


def _calls(model: nn.Module, example: Any) -> dict[nn.Module, list[Tensor]]:
    """Return what each layer gets from the example. One that is called by keyword cannot be swapped."""
    calls: dict[nn.Module, list[Tensor]] = {}

    def record(module: nn.Module, args: Any) -> None:
        if args:
            calls.setdefault(module, []).append(args[0])

    with contextlib.ExitStack() as hooks, _copies.evaluating(model):
        for module in filter(_layers.is_product, model.modules()):
            hooks.enter_context(module.register_forward_pre_hook(record))
        _copies.run(model, example)
    return calls


@torch.no_grad()
def _speedup(dense: nn.Module, sparse: nn.Module, inputs: list[Tensor]) -> float:
    def seconds(layer: nn.Module, repeats: int) -> float:
        start = time.perf_counter()
        for x in inputs * repeats:
            layer(x)
        if not inputs[0].is_cpu:
            torch.accelerator.synchronize(inputs[0].device)
        return time.perf_counter() - start

    repeats = 1 + int(_SECONDS_A_ROUND / min(seconds(layer, 1) for layer in (dense, sparse) * 2))
    return statistics.median(seconds(dense, repeats) / seconds(sparse, repeats) for _ in range(_ROUNDS))
