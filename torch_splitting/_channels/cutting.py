"""Cuts units out of a copy of a model."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_splitting._channels.flow import Axis, loses_whole_groups
from torch_splitting._core.inputs import Example
from torch_splitting._model import comparing, layers
from torch_splitting._model.attention import Attention
from torch_splitting._model.copying import cloned, copied, replace, shared
from torch_splitting._model.sizes import laid_out_like, note_first_sizes
from torch_splitting._model.tensors import names_of, own_tensors

# The numbers of an attention module that follow its count of heads.
_BY_HEADS = re.compile(r"_?((n|num)_?\w*heads?|heads|all_head_size|split_size|(inner|attn|embed)_dim|n_embd)")


class Layout(NamedTuple):
    """The unit of each slice of a tensor, of each channel of a normalisation, and of each attention head."""

    axes: dict[Axis, Tensor]
    norms: dict[str, Tensor]
    heads: dict[str, Tensor]

    def kept(self, doomed: Tensor) -> dict[Axis, Tensor]:
        """Mark the slices that stay, along each axis that loses some."""
        return {axis: ~doomed[units] for axis, units in self.axes.items() if doomed[units].any()}


def narrowed(name: str, tensor: Tensor, kept: Mapping[Axis, Tensor]) -> Tensor:
    """Return what stays of a tensor."""
    for dim in range(tensor.dim()):
        if Axis(name, dim) in kept:
            tensor = tensor.index_select(dim, _indices(kept[Axis(name, dim)], tensor))
    return tensor


def zeroed(model: nn.Module, layout: Layout, doomed: Tensor, columns: Collection[Axis]) -> nn.Module:
    """Return a copy in which these units have died."""
    kept = {axis: mask for axis, mask in layout.kept(doomed).items() if axis not in columns}

    def value_of(name: str, tensor: Tensor) -> Tensor:
        result = shared(name, tensor)
        for dim in range(tensor.dim()):
            if isinstance(tensor, nn.Parameter) and Axis(name, dim) in kept:
                result = result.index_fill(dim, _indices(~kept[Axis(name, dim)], tensor), 0)
        return result

    return copied(model, value_of)


def cut(model: nn.Module, layout: Layout, doomed: Tensor, *, share: bool = True) -> nn.Module:
    """Return a copy without these units. With `share`, the parameters that lose nothing are not copied."""
    kept = layout.kept(doomed)

    def value_of(name: str, tensor: Tensor) -> Tensor:
        whole = tensor.detach()
        small = narrowed(name, whole, kept)
        if small is not whole:
            return laid_out_like(small, whole)
        return shared(name, tensor) if share else cloned(name, tensor)

    small = copied(model, value_of)
    outgrown: dict[nn.Module, nn.Module] = {}  # torch's attention cannot run on tensors that were cut
    for (name, module), original in zip(small.named_modules(), model.modules(), strict=True):
        numbers = _numbers_of_layer(module, original)
        if name in layout.norms:
            numbers |= _numbers_of_norm(module, int((~doomed[layout.norms[name]]).sum()))
        if name in layout.heads:
            numbers |= _numbers_of_heads(module, doomed[layout.heads[name].unique()])
        vars(module).update({key: value for key, value in numbers.items() if key in vars(module)})
        note_first_sizes(module, original)
        if Attention.can_replace(module) and _shapes(module) != _shapes(original):
            outgrown[module] = _narrow_attention(module, original)
    return replace(small, outgrown)


def difference(
    model: nn.Module,
    small: nn.Module,
    kept: Mapping[Axis, Tensor],
    example: Example,
    *,
    tolerance: float | None = None,
    training: bool = False,
) -> str | None:
    """Run a model and its cut copy. Say where the copy first fails or differs, or return None."""
    names = names_of(model)

    def kept_outputs(layer: nn.Module, output: Tensor) -> Tensor | None:
        rows = Axis(names.get(id(layer.weight), ""), 1 - layers.input_dims(layer)["weight"])
        if rows not in kept:
            return output
        dim = layers.channel_dim(layer)
        if output.shape[dim] != len(kept[rows]):  # a subclass has done something else with them
            return None
        return output.index_select(dim, _indices(kept[rows], output))

    return comparing.difference(
        model, small, example, expect=kept_outputs, tolerance=tolerance, training=training
    )


def _indices(mask: Tensor, like: Tensor) -> Tensor:
    return mask.nonzero().flatten().to(like.device)


def _shapes(module: nn.Module) -> list[tuple[int, ...]]:
    return [x.shape for x in module.parameters()]


def _narrow_attention(module: Any, original: Any) -> Attention:
    attention = Attention(module)
    for part, original_part in zip(attention.modules(), Attention(original).modules(), strict=True):
        note_first_sizes(part, original_part)
    return attention


def _numbers_of_layer(module: Any, original: Any) -> dict[str, int]:
    """Return the numbers that describe a layer's weight, under each name that a class of layer uses."""
    weight = own_tensors(module).get("weight")
    if weight is None:
        return {}
    if isinstance(module, nn.PReLU):
        return {"num_parameters": len(weight)}
    if not layers.is_product(module) or weight.shape == original.weight.shape:
        return {}
    input_dim, groups = layers.input_dims(module)["weight"], getattr(module, "groups", 1)
    outputs = weight.shape[1 - input_dim]
    if loses_whole_groups(groups, original.weight.shape[1]):
        groups = groups * outputs // module.out_channels
    numbers = dict.fromkeys(("in_features", "in_channels", "nx"), weight.shape[input_dim] * groups)
    return numbers | dict.fromkeys(("out_features", "out_channels", "nf"), outputs) | {"groups": groups}


def _numbers_of_norm(module: nn.Module, channels: int) -> dict[str, int]:
    if isinstance(module, nn.GroupNorm):
        return {"num_channels": channels, "num_groups": module.num_groups * channels // module.num_channels}
    return {"num_features": channels}


def _numbers_of_heads(module: nn.Module, doomed: Tensor) -> dict[str, int]:
    numbers = {k: v for k, v in vars(module).items() if type(v) is int and _BY_HEADS.fullmatch(k)}
    kept = int((~doomed).sum())
    return {key: value * kept // len(doomed) for key, value in numbers.items() if value % len(doomed) == 0}
