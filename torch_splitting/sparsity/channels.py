"""Parameter groups in which channels die whole."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torch_splitting._channels import reasons
from torch_splitting._channels.chains import hidden_layers
from torch_splitting._channels.reasons import Cause, Reason
from torch_splitting._channels.sets import Coupling, couple
from torch_splitting._core import checks, names
from torch_splitting._core.inputs import Example
from torch_splitting._model import layers
from torch_splitting._model.tensors import Exclusions, excluded
from torch_splitting.optim._checkpoint import Group
from torch_splitting.prox import Coupled, Prox, Tied
from torch_splitting.prox.base import ProxLike, as_prox
from torch_splitting.prox.coupled import check_acts_on_norms
from torch_splitting.sparsity._other_groups import scales, with_the_rest


def channel_groups(
    model: nn.Module,
    prox: ProxLike,
    *,
    exclude: Exclusions = (),
    example_input: Example | None = None,
    multiple: int = 1,
    **options: Any,
) -> list[Group]:
    """Return parameter groups in which a channel dies whole, so that `compress.shrink` can cut it out.

    Zeroing a filter is not enough: its bias and its normalisation still feed the next layer, and a layer that
    is added to it must lose the same channel. Given `example_input`, this follows the channels through the
    model and ties all that must die together, under one `Coupled(prox)`. An attention head counts as one
    channel. A warning names the layers that cannot be cut exactly, and says why.

    Without an example, each hidden convolution or linear layer gets a group of its own, with the
    normalisation that directly follows it, under `Tied(prox)`. That suits a plain chain of layers that
    `torch.fx` can trace.

    Layers that make the model's output stay whole. The remaining parameters are grouped as by `param_groups`.

    Args:
        model: The network.
        prox: An operator on rows, such as `GroupTopK` or `GroupLasso`.
        exclude: Modules, or names of modules or parameters with `*` as a wildcard, whose outputs stay whole.
        example_input: A tensor, a tuple of arguments or a mapping of keywords.
        multiple: A `GroupTopK` rounds each width to the nearest multiple of this. It needs an example.
        **options: More options for the groups that have the prox.

    Examples:
        >>> from torch import nn
        >>> from torch_splitting import GroupTopK
        >>> model = nn.Sequential(nn.Linear(4, 6), nn.ReLU(), nn.BatchNorm1d(6), nn.Linear(6, 2))
        >>> groups = channel_groups(model, GroupTopK(sparsity=0.5), example_input=torch.ones(1, 4))
        >>> [len(group["params"]) for group in groups], groups[0]["prox"].sizes
        ([4, 1, 1], (6,))
    """
    layers.check_model(model)
    prox, skipped = as_prox(prox), excluded(model, exclude)
    if checks.integer("multiple", multiple, minimum=1) > 1 and example_input is None:
        raise ValueError(f"multiple={multiple} needs an example_input")
    if example_input is None:
        return with_the_rest(model, [options | group for group in _layer_by_layer(model, prox, skipped)])
    group = _coupled(model, prox.inner if isinstance(prox, Tied) else prox, skipped, example_input, multiple)
    return with_the_rest(model, [options | group], layers.undecayed(model).union(scales(model)))


def _coupled(model: nn.Module, prox: Prox, skipped: set[Tensor], example: Example, multiple: int) -> Group:
    check_acts_on_norms(prox, rounded=multiple > 1)
    params = dict(model.named_parameters())
    fixed = {}
    for name, param in params.items():
        if param in skipped:
            fixed[name] = reasons.EXCLUDED
        elif not param.requires_grad:
            fixed[name] = Reason(f"depends on {name}, which is frozen")
    coupling = couple(model, example, fixed)
    _tell_of_whole_layers(coupling)

    members = _members(coupling)
    tied = [name for name in params if name in members]
    sizes = [len(each.units) for each in coupling.sets]
    multiples = [each.step(multiple) for each in coupling.sets] if multiple > 1 else None
    units, dims = zip(*(members[name] for name in tied), strict=True)
    return {"params": [params[name] for name in tied], "prox": Coupled(prox, units, dims, sizes, multiples)}


def _tell_of_whole_layers(coupling: Coupling) -> None:
    if not coupling.sets:
        explanation = names.explained(reasons.texts(coupling.whole))
        raise ValueError(f"the model has no channels that can be cut.\n{explanation}")
    expected = Cause.OUTPUT, Cause.EXCLUDED
    surprises = {name: why.text for name, why in coupling.whole.items() if why.cause not in expected}
    if surprises:
        warnings.warn(f"some layers cannot lose channels.\n{names.explained(surprises)}", stacklevel=4)


def _members(coupling: Coupling) -> dict[str, tuple[Tensor, int]]:
    """Return the tensors that must be zero in a dead unit: each slice's unit or −1, and their dimension."""
    units = torch.cat([each.units for each in coupling.sets])
    places = torch.full_like(coupling.dead, -1, dtype=torch.int64)
    places[units] = torch.arange(len(units), device="cpu")
    return {
        axis.tensor: (places[slices], axis.dim)
        for axis, slices in coupling.layout.axes.items()
        if axis not in coupling.columns and (places[slices] >= 0).any()
    }


def _layer_by_layer(model: nn.Module, prox: Prox, skipped: set[Tensor]) -> list[Group]:
    """Return the groups of a model with no example. Checkpoints rely on them, so harm only gets a warning."""
    tied, taken = prox if isinstance(prox, Tied) else Tied(prox), set(skipped)
    groups: list[Group] = []
    refilled, frozen = [], []
    for layer in hidden_layers(model):
        params = [x for module in layer.modules for x in module.parameters()]
        if not taken.isdisjoint(params):
            continue
        if all(x.requires_grad for x in params):
            taken.update(params)
            groups.append({"params": params, "prox": tied})
            if not layer.stays_dead:
                refilled.append(layer.name)
        elif params[0].requires_grad:
            frozen.append(layer.name)
    if not groups:
        raise ValueError("the model has no trainable hidden convolution or linear layer that is not excluded")
    normed = [w.name for w in layers.weights(model) if w.normed_dims and w.tensor in taken - skipped]
    harms = {
        "{} would give NaN under weight normalisation when a channel dies: exclude such layers": normed,
        "the zero channels of {} are filled again by a later normalisation or activation, or must match "
        "those of another layer, so they cannot be cut. Give channel_groups an example_input": refilled,
        "no channel of {} will die, since a bias or the normalisation that follows is frozen": frozen,
    }
    for message, harmed in harms.items():
        if harmed:
            warnings.warn(message.format(names.listed(harmed)), stacklevel=3)
    return groups
