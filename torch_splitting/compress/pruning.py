"""Prunes a trained model in one call, with no labels and no training."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_splitting._core import checks, names, shards, tables
from torch_splitting._core import progress as bars
from torch_splitting._core.random_state import rewinder
from torch_splitting.compress._pruning import budget, calibration
from torch_splitting.compress._pruning.network import Network
from torch_splitting.compress._pruning.survey import Survey
from torch_splitting.compress.swapping import with_attention
from torch_splitting.prox import NMSparsity, TopK
from torch_splitting.sparsity import _copies, _layers
from torch_splitting.sparsity._attention import Attention
from torch_splitting.sparsity._selection import Exclusions, excluded

_EXCLUDED, _OTHER_KIND = "is excluded", "is of a kind that prune does not take"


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
    """

    layers: dict[str, PrunedLayer]
    skipped: dict[str, str]

    @property
    def sparsity(self) -> float:
        """The share of zeros among the weights of the pruned layers."""
        return sum(x.zeros for x in self.layers.values()) / sum(x.weights for x in self.layers.values())

    def __repr__(self) -> str:
        rows = [
            [name, f"{x.weights:,}", f"{x.sparsity:.2%}", f"{x.error:.3f}"] for name, x in self.layers.items()
        ]
        rows.append(
            ["total", f"{sum(x.weights for x in self.layers.values()):,}", f"{self.sparsity:.2%}", ""]
        )
        note = (
            f"\n\nThese layers are as they were.\n\n{names.explained(self.skipped)}" if self.skipped else ""
        )
        return tables.markdown(["layer", "weights", "sparsity", "error"], rows) + note


def prune(
    model: nn.Module,
    batches: Iterable[Any],
    prox: TopK | NMSparsity,
    *,
    exclude: Exclusions = (),
    progress: bool | None = None,
) -> PruneReport:
    """Prune a trained model in place, and refit the weights that stay, so that its outputs change little.

    The layers are taken in the order in which they run. With X a layer's inputs in the network as pruned so
    far, and Y its outputs in the dense network, it minimises ‖XWᵀ + b − Y‖² over the sparse W and the bias b,
    so each layer also repairs the errors of those before it. ADMM with a growing penalty chooses the support,
    and conjugate gradients refit it. The running statistics of BatchNorm follow the change.

    Linear layers, `Conv1D`, convolutions and the projections of `nn.MultiheadAttention` are pruned.
    Embeddings and what is tied to them are not. The model is written only at the end, so an error or Ctrl-C
    leaves it as it was.

    Args:
        model: The network, on any one device and in any floating-point dtype.
        batches: A few hundred typical inputs: a DataLoader, or any iterable of batches. A batch is a tensor,
            a tuple of arguments, a mapping of keywords or a DataLoader's (inputs, targets). Padding is left
            out if an argument whose name ends in `attention_mask` or `padding_mask` marks it.
        prox: `TopK` for each layer, `TopK(scope="group")` for one budget that the layers share, or
            `NMSparsity`.
        exclude: Modules, or names of modules or parameters with `*` as a wildcard, to leave dense.
        progress: Whether to show a bar. By default there is one in a terminal or a notebook.

    References:
        Boža, 2024, arXiv:2401.02938. Meng et al., 2024, arXiv:2406.07831.

    Examples:
        >>> from torch_splitting import TopK
        >>> model = torch.nn.Sequential(torch.nn.Linear(10, 20), torch.nn.ReLU(), torch.nn.Linear(20, 5))
        >>> report = prune(model, torch.randn(8, 32, 10).unbind(), TopK(sparsity=0.7))
        >>> report.sparsity, int(model[0].weight.count_nonzero())
        (0.7, 60)
    """
    from torch_splitting.compress._pruning.fitting import Fitting  # it needs an extra

    _check(model, prox)
    quiet = None if progress is None else not checks.flag("progress", progress)
    data, rewind = calibration.read(model, batches), rewinder(model.parameters())
    twin, skipped = _opened(model, exclude, prox)
    layers = {name: m for name, m in twin.named_modules() if _layers.is_product(m) and name not in skipped}
    try:
        with torch.inference_mode(False), _copies.evaluating(twin):
            survey = Survey(twin, set(layers.values()), data[0])
            skipped |= {
                name: "has a forward of its own" for name, m in layers.items() if m in survey.irregular
            }
            for name, module in twin.named_modules():  # such as experts that are stacked in one tensor
                if name not in layers and not survey.multiplied.isdisjoint(module.parameters(recurse=False)):
                    skipped |= (
                        {}
                        if isinstance(module, _layers.EMBEDDINGS)
                        else {name: skipped.get(name, _OTHER_KIND)}
                    )
            layers = {name: m for name, m in layers.items() if name not in skipped}
            fitting = Fitting(network := Network(twin, list(layers.values()), data, survey))
            with bars.bar(
                "prune", len({m.weight for m in layers.values()}), unit="layer", disable=quiet
            ) as bar:
                shares = budget.share(network, prox) if isinstance(prox, TopK) and prox.joint else None
                fitting.run((lambda weight: prox) if shares is None else shares.get, bar.update)
    except BaseException as error:
        error.add_note("prune has left the model as it was")
        raise
    finally:
        rewind()
    skipped |= {
        name: "did not run on the batches" for name, m in layers.items() if m.weight not in fitting.errors
    }
    if not fitting.errors:
        raise ValueError(f"the model has no layer to prune.\n{names.explained(skipped)}")
    named = {m.weight: name for name, m in reversed(layers.items())}
    rows = {
        named[weight]: PrunedLayer(weight.numel(), int((fitting.values[weight] == 0).sum()), error)
        for weight, error in fitting.errors.items()
    }
    if surprises := {name: why for name, why in skipped.items() if why != _EXCLUDED}:
        warnings.warn(f"prune leaves some layers dense.\n{names.explained(surprises)}", stacklevel=2)
    _write(fitting.values)
    return PruneReport(rows, skipped)


def _check(model: nn.Module, prox: Any) -> None:
    _layers.check_model(model)
    if not isinstance(prox, TopK | NMSparsity):
        raise TypeError(f"prox must be a TopK or an NMSparsity, as in TopK(sparsity=0.7), got {prox!r}")
    if isinstance(prox, NMSparsity) and prox.dim not in (None, 1):
        raise ValueError(f"prune runs N:M along each layer's inputs, so leave out dim: got {prox!r}")
    for name, param in model.named_parameters():
        if param.is_meta or shards.is_sharded(param):
            raise ValueError(
                f"{name} is {'on the meta device' if param.is_meta else 'sharded'}: prune needs whole tensors"
            )


def _opened(
    model: nn.Module, exclude: Exclusions, prox: TopK | NMSparsity
) -> tuple[nn.Module, dict[str, str]]:
    """Return a copy on the same memory, whose attention calls its projections, and the layers to skip."""
    left_out, weights = excluded(model, exclude), {weight.tensor for weight in _layers.weights(model)}
    skipped: dict[str, str] = {}
    for name, module in model.named_modules():
        for key, dim in _layers.input_dims(module).items():
            weight = module._parameters.get(key, ...)
            if weight is None:
                continue
            if not left_out.isdisjoint(module.parameters() if weight is ... else [weight]):
                why = _EXCLUDED
            elif not (_layers.is_product(module) or Attention.can_replace(module)):
                why = _OTHER_KIND
            elif weight is ... or type(weight) is not nn.Parameter or not weight.is_floating_point():
                why = "has a weight that is computed or quantised"
            elif weight not in weights:
                why = "is tied to an embedding"
            elif (
                isinstance(prox, NMSparsity)
                and weight.shape[dim] // (1 if dim else getattr(module, "groups", 1)) % prox.m
            ):
                why = f"has a number of inputs that is no multiple of {prox.m}"
            else:
                continue
            parts = "qkv" if key == "in_proj_weight" else key[0]
            places = (
                [f"{name}.{part}_proj".lstrip(".") for part in parts]
                if Attention.can_replace(module)
                else [name]
            )
            skipped |= dict.fromkeys(places, why)
    twin = _copies.copied(
        model, lambda name, x: x.detach() if isinstance(x, nn.Parameter) or "running_" in name else x.clone()
    )
    return with_attention(
        twin, [name for name, m in twin.named_modules() if Attention.can_replace(m)]
    ), skipped


@torch.no_grad()
def _write(values: dict[Tensor, Tensor]) -> None:
    try:
        for tensor, value in values.items():
            tensor.copy_(value)
    except KeyboardInterrupt as error:  # to finish takes a moment, and to stop would leave half a model
        _write(values)
        error.add_note("prune has finished every layer")
        raise
