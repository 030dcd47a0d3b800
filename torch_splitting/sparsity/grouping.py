"""Parameter groups made from a model."""

import dataclasses
import warnings
from typing import Any, Literal

from torch import Tensor, nn

from torch_splitting._core import checks, names, shards
from torch_splitting._model import layers
from torch_splitting._model.layers import Weight, check_model
from torch_splitting._model.tensors import Exclusions, excluded
from torch_splitting.optim._checkpoint import Group
from torch_splitting.prox import NMSparsity, NonzeroSlices, Prox, Quantized
from torch_splitting.prox._ramp import limit_of
from torch_splitting.prox.base import ProxLike, as_prox, fits
from torch_splitting.sparsity._other_groups import scales, trained_matrices, with_the_rest
from torch_splitting.sparsity.channels import channel_groups

__all__ = ["Exclusions", "channel_groups", "param_groups"]

_MEND = "Give param_groups select='layers'"
_WEIGHT_NORM = "{} would give NaN under weight normalisation if a prox emptied a slice. " + _MEND
_SCALES = "{} would be pruned as weights, though they are scales or tokens. " + _MEND
_OUTPUTS = "{} would get the N:M pattern or the groups along a dimension that is not their inputs. " + _MEND
_EMBEDDINGS = "{} would be ranked with the weights, and an embedding can take their whole budget. " + _MEND


def param_groups(
    model: nn.Module,
    prox: ProxLike | None = None,
    *,
    exclude: Exclusions = (),
    select: Literal["matrices", "layers"] = "matrices",
    **options: Any,
) -> list[Group]:
    """Return parameter groups that regularise a model's weights and nothing else.

    The first group holds the selected weights. The other matrices follow, with no prox. Biases and
    normalisation layers come last, with neither prox nor weight decay. Frozen parameters and empty groups
    are left out.

    Args:
        model: The network.
        prox: The operator for the weights. If left out, they take the optimizer's.
        exclude: Modules, or names of modules or parameters with `*` as a wildcard, to leave dense.
        select: "layers" takes the weights of linear, convolution, recurrent and attention layers, and is the
            one to use. It leaves embeddings, what is tied to them, tokens and scales dense, and honours a
            model's `no_weight_decay()`. Given `prox`, it also runs N:M and grids along each layer's inputs,
            and keeps weight-normalised layers finite. "matrices" takes every parameter of two or more
            dimensions.
        **options: More options for the first group, such as `weight_decay`.

    Examples:
        >>> from torch_splitting import L1
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.BatchNorm1d(3))
        >>> groups = param_groups(model, L1(1e-4), select="layers")
        >>> [(len(group["params"]), group["prox"]) for group in groups]
        [(1, L1(l1=0.0001)), (3, None)]
    """
    check_model(model)
    if shards.are_flattened(list(model.parameters())):
        raise ValueError(
            "FSDP1 has flattened the parameters, which hides what they are: use fully_shard (FSDP2)"
        )
    if options.get("maximize"):
        advice = "so the biases would still minimise: give it to the optimizer"
        warnings.warn(f"maximize=True reaches only the selected weights, {advice}", stacklevel=2)
    operator = None if prox is None else as_prox(prox)
    skipped = excluded(model, exclude)
    if checks.choice("select", select, layers.SELECTIONS) == "layers":
        weights = [w for w in layers.weights(model) if w.tensor.requires_grad and w.tensor not in skipped]
        groups = _layer_groups(weights, operator)
        if not groups:
            raise ValueError(
                "the model has no trainable linear, convolution or recurrent layer to regularise"
            )
        undecayed = layers.undecayed(model).union(scales(model))
        return with_the_rest(model, [options | group for group in groups], undecayed)
    matrices = trained_matrices(model, skipped)
    if not matrices:
        raise ValueError("the model has no trainable weight of two or more dimensions that is not excluded")
    _warn_of_harm(model, set(matrices), operator)
    return with_the_rest(model, [options | _group(matrices, operator)])


def _group(params: list[Tensor], prox: Prox | None) -> Group:
    """Return a group. One with no prox takes the optimizer's."""
    return {"params": params} if prox is None else {"params": params, "prox": prox}


def _layer_groups(weights: list[Weight], prox: Prox | None) -> list[Group]:
    """Return one group, or under N:M or a grid one for each dimension that is some layers' inputs."""
    groups = []
    for operator, members in _by_operator(weights, prox):
        normed = [weight.name for weight in members if weight.normed_dims]
        if normed and operator is None:
            warnings.warn(f"{_WEIGHT_NORM.format(names.listed(normed))} and the prox", stacklevel=3)
        elif normed and operator is not None:
            operator = NonzeroSlices(operator, [weight.normed_dims for weight in members])
        if members:
            groups.append(_group([weight.tensor for weight in members], operator))
    return groups


def _by_operator(weights: list[Weight], prox: Prox | None) -> list[tuple[Prox | None, list[Weight]]]:
    """Turn a grid or an N:M pattern along each layer's inputs, and leave out what a pattern does not fit."""
    pattern = _undirected_pattern(prox)
    if pattern is None:
        return [(prox, weights)]
    parts: list[tuple[Prox | None, list[Weight]]] = []
    unfit = []
    for dim in sorted({weight.input_dim for weight in weights}, reverse=True):
        operator = _along(prox, dim)
        members = [weight for weight in weights if weight.input_dim == dim]
        unfit += [weight.name for weight in members if not fits(operator, weight.tensor)]
        parts.append((operator, [weight for weight in members if weight.name not in unfit]))
    if unfit and isinstance(pattern, NMSparsity):
        reason = f"their inputs are not a multiple of {pattern.m}"
        warnings.warn(f"{pattern!r} leaves {names.listed(unfit)} dense: {reason}", stacklevel=4)
    return parts


def _undirected_pattern(prox: Prox | None) -> NMSparsity | Quantized | None:
    """Return the grid that an operator is, or the N:M pattern that it is or wraps, if that has no `dim`."""
    pattern = prox if isinstance(prox, Quantized) else limit_of(prox)
    return pattern if isinstance(pattern, NMSparsity | Quantized) and pattern.dim is None else None


def _along(prox: Any, dim: int) -> Prox:
    if isinstance(prox, Quantized):
        return dataclasses.replace(prox, dim=dim)
    change = {"dim": dim} if isinstance(prox, NMSparsity) else {"inner": _along(prox.inner, dim)}
    return prox if dim == 1 else dataclasses.replace(prox, **change)


def _warn_of_harm(model: nn.Module, selected: set[Tensor], prox: Prox | None) -> None:
    """Name what select="matrices" takes and should not. Checkpoints rely on its groups, so they stay."""
    weights = [weight for weight in layers.weights(model) if weight.tensor in selected]
    name_of: dict[Tensor, str] = {x: name for name, x in model.named_parameters()}
    harms = {
        _WEIGHT_NORM: [weight.name for weight in weights if weight.normed_dims],
        _SCALES: [name_of[x] for x in scales(model) if x in selected],
        _OUTPUTS: [weight.name for weight in weights if weight.input_dim != 1 and _undirected_pattern(prox)],
    }
    if prox is not None and prox.joint and weights:
        harms[_EMBEDDINGS] = [name_of[x] for x in dict.fromkeys(layers.embeddings(model)) if x in selected]
    for message, tensors in harms.items():
        if tensors:
            warnings.warn(message.format(names.listed(tensors)), stacklevel=3)
