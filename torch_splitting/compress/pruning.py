"""Prunes a trained model in one call, with no labels and no training."""

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from torch_splitting._core import checks, names, shards, tables
from torch_splitting._core import progress as bars
from torch_splitting._core.random_state import rewinder
from torch_splitting._model import layers, offloading
from torch_splitting._model.running import evaluating
from torch_splitting._model.tensors import Exclusions
from torch_splitting._model.views import View
from torch_splitting.compress._fitting import admm, budget, calibration
from torch_splitting.compress._fitting.choice import EXCLUDED, Choice
from torch_splitting.compress._fitting.network import Layer, Network
from torch_splitting.compress._fitting.regression import Problem
from torch_splitting.compress._fitting.shelf import Shelf, default_memory
from torch_splitting.compress._fitting.team import Team
from torch_splitting.compress._fitting.twin import Twin
from torch_splitting.compress._fitting.values import Values
from torch_splitting.prox import NMSparsity, TopK

if TYPE_CHECKING:
    from torch_splitting.compress._fitting.fitting import Fitting


class PrunedLayer(NamedTuple):
    """What `prune` made of one layer.

    Attributes:
        weights: The number of its weights.
        zeros: Those that are zero now.
        error: How far its outputs on the batches are from their targets, relative to the targets' spread.
    """

    weights: int
    zeros: int
    error: float

    @property
    def sparsity(self) -> float:
        """The share of the weights that are zero."""
        return self.zeros / max(self.weights, 1)


@dataclass(frozen=True, repr=False)
class PruneReport:
    """What `prune` did. It prints as a Markdown table.

    Attributes:
        layers: The layers that were pruned, by name, in the order in which they run.
        skipped: For each of the others, why it is as it was.
        undetermined: The pruned layers that saw fewer samples than they have inputs.
    """

    layers: dict[str, PrunedLayer]
    skipped: dict[str, str]
    undetermined: tuple[str, ...] = ()

    @property
    def sparsity(self) -> float:
        """The share of zeros among the weights of the pruned layers."""
        return sum(x.zeros for x in self.layers.values()) / sum(x.weights for x in self.layers.values())

    def __repr__(self) -> str:
        rows = []
        for name, layer in self.layers.items():
            rows.append([name, f"{layer.weights:,}", f"{layer.sparsity:.2%}", f"{layer.error:.3f}"])
        weights = sum(layer.weights for layer in self.layers.values())
        rows.append(["total", f"{weights:,}", f"{self.sparsity:.2%}", ""])
        parts = [tables.markdown(["layer", "weights", "sparsity", "error"], rows)]
        if self.skipped:
            parts += ["These layers are as they were.", names.explained(self.skipped)]
        if self.undetermined:
            parts.append(
                f"Too few samples reached {names.listed(self.undetermined)} for the error to be trusted."
            )
        return "\n\n".join(parts)


def prune(
    model: nn.Module,
    batches: Iterable[object],
    prox: TopK | NMSparsity,
    *,
    exclude: Exclusions = (),
    progress: bool | None = None,
    memory: int | None = None,
    device: torch.device | str | None = None,
    distributed: bool | None = None,
) -> PruneReport:
    """Prune a trained model in place, and refit the weights that stay, so that its outputs change little.

    The layers are taken in the order in which they run. With X a layer's inputs in the network as pruned so
    far, and Y its outputs in the dense network, it minimises ‖XWᵀ + b − Y‖² over the sparse W and the bias b,
    so each layer also repairs the errors of those before it. ADMM with a growing penalty chooses the support,
    and conjugate gradients refit it. The running statistics of BatchNorm follow the change.

    A layer is any linear map, matrix product or convolution with a parameter as its weight, whatever its
    module's class. Embeddings and what is tied to them are not pruned. The model is written only at the end,
    so an error or Ctrl-C leaves it as it was.

    Args:
        model: The network, in any floating-point dtype. accelerate may have offloaded it.
        batches: A few hundred typical inputs: a DataLoader, or any iterable of batches. A batch is a tensor,
            a tuple of arguments, a mapping of keywords or a DataLoader's (inputs, targets). Padding is left
            out if an argument whose name ends in `attention_mask` or `padding_mask` marks it.
        prox: `TopK` for each layer, `TopK(scope="group")` for one budget that the layers share, or
            `NMSparsity`.
        exclude: Modules, or names of modules or parameters with `*` as a wildcard, to leave dense.
        progress: Whether to show a bar. By default there is one in a terminal or a notebook.
        memory: The bytes that may be held between two layers, for activations and new weights. The rest waits
            in a temporary file, and the result is the same. The default is 40% of what is free.
        device: Where each layer is computed and fitted. By default that is where its weight is, or where
            accelerate runs it.
        distributed: Whether each process of `torch.distributed` brings a share of the batches, and all end
            with the same weights. By default they do, unless the others fail to call within two minutes.

    References:
        Boža, 2024, arXiv:2401.02938. Meng et al., 2024, arXiv:2406.07831.

    Examples:
        >>> from torch_splitting import TopK
        >>> model = torch.nn.Sequential(torch.nn.Linear(10, 20), torch.nn.ReLU(), torch.nn.Linear(20, 5))
        >>> report = prune(model, torch.randn(8, 32, 10).unbind(), TopK(sparsity=0.7))
        >>> report.sparsity, int(model[0].weight.count_nonzero())
        (0.7, 60)
    """
    _check(model, prox)
    quiet = None if progress is None else not checks.flag("progress", progress)
    memory = None if memory is None else _whole_bytes(memory)
    device = offloading.execution_device(model) if device is None else _usable(device)
    team = Team(checks.choice("distributed", distributed, (None, True, False)))

    with contextlib.ExitStack() as stack:
        stack.callback(rewinder(model.parameters()))
        try:
            with team.failing_together(), torch.inference_mode(False):
                twin = Twin(model)
                home = next(twin.model.parameters()).device
                shelf = stack.enter_context(Shelf(default_memory(home) if memory is None else memory))
                data = calibration.read(twin.model, batches, shelf)
                if not sum(team.gather(len(data))):
                    raise ValueError("batches is empty: prune needs some inputs to see what each layer does")
                choice = Choice(model, twin, exclude, lambda weight: _misfit(weight, prox))
                with evaluating(twin.model):
                    network = Network(twin.model, data, team, device, choice.takes)
                    fitting = _fit(network, shelf, prox, quiet)
                report = _report(network, fitting, choice)
            _warn(report)
        except BaseException as error:
            error.add_note("prune has left the model as it was")
            raise
        _write(twin, fitting.values)
    return report


def _check(model: nn.Module, prox: object) -> None:
    layers.check_model(model)
    if not isinstance(prox, TopK | NMSparsity):
        raise TypeError(f"prox must be a TopK or an NMSparsity, as in TopK(sparsity=0.7), got {prox!r}")
    if isinstance(prox, NMSparsity) and prox.dim not in (None, 1):
        raise ValueError(f"prune runs N:M along each layer's inputs, so leave out dim: got {prox!r}")
    if not list(model.parameters()):
        raise ValueError("the model has no layer to prune, since it has no parameters")
    offloaded = offloading.offloaded(model)
    for name, param in model.named_parameters():
        if param.is_meta and name not in offloaded:
            raise ValueError(f"{name} is on the meta device: prune needs whole tensors")
        if shards.is_sharded(param):
            raise ValueError(f"{name} is sharded: prune needs whole tensors")


def _whole_bytes(memory: object) -> int:
    return int(checks.nonnegative("memory, a number of bytes,", memory))


def _usable(device: torch.device | str) -> torch.device:
    try:
        probe = torch.zeros(1, device=device)
        probe.item()
    except (AssertionError, RuntimeError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used: {error}") from error
    return probe.device


def _misfit(weight: View, prox: TopK | NMSparsity) -> str | None:
    if isinstance(prox, NMSparsity) and weight.shape[2] % prox.m:
        return f"has a number of inputs that is no multiple of {prox.m}"
    return None


def _fit(network: Network, shelf: Shelf, prox: TopK | NMSparsity, quiet: bool | None) -> "Fitting":
    """Give each layer its limit, and fit them all."""
    from torch_splitting.compress._fitting.fitting import Fitting  # it needs an extra

    shares: Mapping[View, TopK] | None = None

    def solve(layer: Layer, problem: Problem, dense: Tensor) -> Tensor | None:
        limit = prox if shares is None else shares.get(layer.weight)
        if limit is None:  # only the pruned network reaches it, so the budget has no share for it
            return None
        if isinstance(limit, TopK):  # a layer that is sparser already gets no more weights
            limit = TopK(min(limit.keep(dense.numel()), int(dense.count_nonzero())))
        return admm.solve(problem, dense, limit, layer.taps, network.row_scales(layer))

    hidden = True if network.team.rank > 0 else quiet
    with bars.bar("prune", len(network.surveyed_layers()), unit="layer", disable=hidden) as bar:
        if isinstance(prox, TopK) and prox.joint:
            shares = budget.share(network, prox)
        fitting = Fitting(network, shelf, solve)
        fitting.run(on_layer=bar.update)
    return fitting


def _report(network: Network, fitting: "Fitting", choice: Choice) -> PruneReport:
    multiplied = set().union(*network.team.gather(network.finder.multiplied))
    skipped = choice.skipped(network.survey.modules, multiplied, fitting.values.changed)
    if not fitting.outcomes:
        raise ValueError(f"the model has no layer to prune.\n{names.explained(skipped)}")
    rows, undetermined = {}, []
    for layer, outcome in fitting.outcomes.items():
        rows[layer.name] = PrunedLayer(layer.weight.numel(), outcome.zeros, outcome.error)
        if outcome.samples < layer.shape[2]:
            undetermined.append(layer.name or "the model")
    return PruneReport(rows, skipped, tuple(undetermined))


def _warn(report: PruneReport) -> None:
    surprises = {name: why for name, why in report.skipped.items() if why != EXCLUDED}
    if surprises:
        warnings.warn(f"prune leaves some layers dense.\n{names.explained(surprises)}", stacklevel=3)
    if report.undetermined:
        warnings.warn(
            f"fewer samples reached {names.listed(report.undetermined)} than each has inputs, so it may fit "
            "these batches and no others. Give more batches, or exclude it",
            stacklevel=3,
        )


def _write(twin: Twin, values: Values) -> None:
    try:
        twin.write(values.items())
    except KeyboardInterrupt as error:  # to finish takes a moment, and to stop would leave half a model
        _write(twin, values)
        error.add_note("prune has finished every layer")
        raise
