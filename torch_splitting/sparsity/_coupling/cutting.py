"""Cuts units out of a copy of a model, and compares the copy with the model."""

import contextlib
import functools
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_splitting._core.inputs import tensors_in
from torch_splitting._core.numerics import precise
from torch_splitting.sparsity import _copies, _layers
from torch_splitting.sparsity._attention import Attention
from torch_splitting.sparsity._coupling.flow import Axis, loses_whole_groups

# A module that was cut has this attribute: the first value of each number that changed, and the first shape
# of each tensor that did. With it a file of the small model can be checked against a fresh large one.
BEFORE = "_before_shrink"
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
        if (mask := kept.get(Axis(name, dim))) is not None:
            tensor = tensor.index_select(dim, mask.nonzero().flatten().to(tensor.device))
    return tensor


def zeroed(model: nn.Module, layout: Layout, doomed: Tensor, columns: Collection[Axis]) -> nn.Module:
    """Return a copy in which these units have died."""
    kept = {axis: mask for axis, mask in layout.kept(doomed).items() if axis not in columns}

    def value_of(name: str, tensor: Tensor) -> Tensor:
        result = _copies.shared(name, tensor)
        for dim in range(tensor.dim() if isinstance(tensor, nn.Parameter) else 0):
            if (mask := kept.get(Axis(name, dim))) is not None:
                result = result.index_fill(dim, (~mask).nonzero().flatten().to(tensor.device), 0)
        return result

    return _copies.copied(model, value_of)


def cut(model: nn.Module, layout: Layout, doomed: Tensor, *, share: bool = True) -> nn.Module:
    """Return a copy without these units. With `share`, the parameters that lose nothing are not copied."""
    kept = layout.kept(doomed)

    def value_of(name: str, tensor: Tensor) -> Tensor:
        if (small := narrowed(name, whole := tensor.detach(), kept)) is whole:
            return _copies.shared(name, tensor) if share else whole.clone()
        return like(small, whole)

    small = _copies.copied(model, value_of)
    outgrown = {}  # torch's attention cannot run on tensors that were cut
    for (name, module), original in zip(small.named_modules(), model.modules(), strict=True):
        numbers = _numbers(module, original)
        if name in layout.norms:
            numbers |= _numbers_of_norm(module, int((~doomed[layout.norms[name]]).sum()))
        if name in layout.heads:
            numbers |= _numbers_of_heads(module, doomed[layout.heads[name].unique()])
        vars(module).update({key: value for key, value in numbers.items() if key in vars(module)})
        _note_first_sizes(module, original)
        if Attention.can_replace(module) and _shapes(module) != _shapes(original):
            outgrown[module] = Attention(module)
            for pair in zip(outgrown[module].modules(), Attention(original).modules(), strict=True):  # type: ignore[arg-type]
                _note_first_sizes(*pair)
    return _copies.replace(small, outgrown)  # type: ignore[arg-type]


def like(small: Tensor, whole: Tensor) -> Tensor:
    """Return a tensor with its channels last if those of another are."""
    layout = {4: torch.channels_last, 5: torch.channels_last_3d}.get(whole.dim())
    if layout is None or whole.is_contiguous() or not whole.is_contiguous(memory_format=layout):
        return small
    return small.contiguous(memory_format=layout)


def own_tensors(module: nn.Module) -> dict[str, Tensor]:
    """Return a module's parameters and buffers, without those of its children."""
    return {key: x for key, x in (module._parameters | module._buffers).items() if x is not None}


def sizes(module: nn.Module) -> dict[str, Any]:
    """Return a module's integer attributes, and the shapes of its own tensors."""
    numbers = {key: value for key, value in vars(module).items() if type(value) is int}
    return numbers | {key: list(x.shape) for key, x in own_tensors(module).items()}


def _note_first_sizes(module: nn.Module, original: nn.Module) -> None:
    now = sizes(module)
    if first := {key: size for key, size in sizes(original).items() if now[key] != size}:
        setattr(module, BEFORE, first | getattr(module, BEFORE, {}))


def _shapes(module: nn.Module) -> list[torch.Size]:
    return [x.shape for x in module.parameters()]


def _numbers(module: Any, original: Any) -> dict[str, int]:
    if (weight := own_tensors(module).get("weight")) is None:
        return {}
    if isinstance(module, nn.PReLU):
        return {"num_parameters": len(weight)}
    if not _layers.is_product(module) or weight.shape == original.weight.shape:
        return {}
    input_dim, groups = _layers.input_dims(module)["weight"], getattr(module, "groups", 1)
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


def difference(
    model: nn.Module,
    small: nn.Module,
    kept: Mapping[Axis, Tensor],
    example: Any,
    tolerance: float | None = None,
) -> str | None:
    """Run a model and its cut copy. Say where the copy first fails or differs, or return None.

    Each layer is compared, since a later one that is zero or saturated could hide a fault from the outputs.
    """
    expected: dict[str, list[Tensor]] = {}
    running: list[str] = []
    faults: list[str] = []
    named = _copies.names_of(model)

    def record(name: str, module: nn.Module, args: Any, output: Any) -> None:
        axis = Axis(named.get(id(module.weight), ""), 1 - _layers.input_dims(module)["weight"])
        dim, mask = _layers.channel_dim(module), kept.get(axis)
        if isinstance(output, Tensor) and (mask is None or output.shape[dim] == len(mask)):
            rows = output.clone() if mask is None else output.movedim(dim, 0)[mask].movedim(0, dim)
            expected.setdefault(name, []).append(rows)

    def compare(name: str, module: nn.Module, args: Any, output: Any) -> None:
        running.pop()
        if not faults and expected.get(name) and (gap := _gap(expected[name].pop(0), output, tolerance)):
            faults.append(f"the output of {name or 'the model'} {gap}")

    with contextlib.ExitStack() as hooks, _copies.evaluating(model), _copies.evaluating(small):
        for name, module in model.named_modules():
            if _layers.is_product(module):
                hooks.enter_context(module.register_forward_hook(functools.partial(record, name)))
        for name, module in small.named_modules():
            hooks.enter_context(module.register_forward_pre_hook(lambda *_, name=name: running.append(name)))  # type: ignore[misc]
            hooks.enter_context(module.register_forward_hook(functools.partial(compare, name)))
        outputs = list(tensors_in(_copies.run(model, example)))
        try:
            pairs = list(zip(outputs, tensors_in(_copies.run(small, example)), strict=True))
        except Exception as error:  # the model's own code raises what it likes
            place = next(reversed(running), "") or "the model's forward"
            return [*faults, f"{place} raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"][0]
    gaps = (f"the model's output {gap}" for pair in pairs if (gap := _gap(*pair, tolerance)))
    return faults[0] if faults else next(gaps, None)


def _gap(expected: Tensor, found: Tensor, tolerance: float | None) -> str | None:
    """Say how a tensor differs from another, by more than the rounding of a sum in another order."""
    if expected.shape != found.shape:
        return f"has shape {tuple(found.shape)} in place of {tuple(expected.shape)}"
    if not (expected.is_floating_point() and expected.numel()):
        return None if torch.equal(expected, found) else "differs"
    if tolerance is None:
        rounds_to_tf32 = expected.is_cuda and expected.dtype == torch.float32
        tolerance = torch.finfo(torch.float16 if rounds_to_tf32 else expected.dtype).eps ** 0.5 / 2
    size = float(precise(expected).nan_to_num(0, 0, 0).abs().max())
    if torch.allclose(precise(found), precise(expected), 0, tolerance * size, equal_nan=True):
        return None
    gap = float((precise(found) - precise(expected)).abs().max())
    return f"differs by {gap:.2g}, with values up to {size:.2g}"
