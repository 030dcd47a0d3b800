"""What each of torch's operations does to the marks of its operands."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload

from torch_splitting._channels.flow import Flow
from torch_splitting._channels.marks import (
    Value,
    as_nonzero,
    as_zero,
    compact,
    numbers_of,
    of_first,
    of_product,
    of_sum,
    unmarked,
)
from torch_splitting._core.inputs import mapped, tensors_in
from torch_splitting._model.views import operation_name

Arguments = dict[str, Any]
Marks = Tensor | Sequence[Tensor] | None  # those of the result, or of each result, or none
# A rule gets the operation, its arguments by name and its result. Products with a weight need none.
Rule = Callable[[Flow, OpOverload, Arguments, Tensor], Marks]
RULES: dict[str, Rule] = {}
_SPATIAL = ("pool", "upsample", "grid_sampler")


def rule_for(func: OpOverload) -> Rule | None:
    """Return the rule of an operation, if it has one."""
    name = operation_name(func)
    if name in ("max", "min") and func._overloadname == "other":
        return _elementwise
    if name in RULES:
        return RULES[name]
    if torch.Tag.pointwise in func.tags:
        return _elementwise
    return _spatial if any(word in name for word in _SPATIAL) else None


def _for(names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names.split(), rule))
        return rule

    return register


def _first(given: Arguments) -> Any:
    return next(iter(given.values()))


@_for("alias clone contiguous detach to to_copy type_as dropout feature_dropout lift_fresh resolve_conj")
def _same(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Tensor:
    return flow.value(_first(given)).marks


@_for("view unsafe_view reshape reshape_alias flatten unflatten squeeze unsqueeze")
def _reshaped(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Tensor:
    return flow.full(_first(given)).reshape(result.shape)


@_for("permute transpose t expand select slice unbind cat stack repeat flip roll index index_select")
@_for("pixel_shuffle pixel_unshuffle channel_shuffle split split_with_sizes chunk")
def _moved(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Marks:
    (key, data), *others = given.items()
    flow.stop(others, func)
    if func._schema.is_mutable:
        flow.stop(data, func)
        return None
    marks = func(**mapped(Tensor.cpu, dict(others)), **{key: mapped(flow.full, data)})
    name = operation_name(func)
    if ("split" in name or name == "chunk") and len({piece.shape for piece in marks}) == 1:
        for piece in marks[1:]:  # equal pieces must stay equal
            flow.ties.tie(*(compact(numbers_of(each)) for each in (marks[0], piece)))
    return marks


@_for("zeros_like")
def _zeros(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Tensor:
    return as_zero(flow.value(_first(given)).marks)


@_for("ones_like full_like empty_like rand_like randn_like")
def _shaped_alike(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Tensor:
    return as_nonzero(flow.value(_first(given)).marks)


@_for("new_zeros new_ones new_full new_empty is_floating_point result_type")
def _unrelated(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Marks:
    return None


@_for(
    "prelu_kernel hardswish hardsigmoid hardtanh leaky_relu elu mish gelu silu softplus softshrink threshold"
)
@_for("masked_fill where relu6 add sub mul div")
def _elementwise(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Tensor:
    operands = [x for x in tensors_in(given) if x.dim()]
    name = operation_name(func)

    def flags(of_each: list[Tensor]) -> Tensor:
        if name in ("mul", "multiply"):
            return of_product(of_each)
        if name in ("div", "true_divide") and len(of_each) == 2:
            numerator, denominator = of_each
            return numerator & ~denominator  # 0/0 is not zero
        if name == "prelu_kernel":
            return of_first(of_each)
        of_numbers = [own for own, x in zip(of_each, operands, strict=True) if x.dtype != torch.bool]
        if of_numbers and _keeps_zeros(func, given):
            return of_sum(of_numbers)
        return torch.zeros_like(of_each[0])

    if not operands:
        return unmarked(()).marks
    return flow.ties.combined([flow.value(x) for x in operands], flags, flow.where(func)).marks


def _keeps_zeros(func: OpOverload, given: Arguments) -> bool:
    """Try an operation on zeros, with each value of any condition."""

    def probe(x: Tensor) -> Tensor:
        if x.dim() == 0:
            return x
        return torch.arange(2, device=x.device).bool() if x.dtype == torch.bool else x.new_zeros(2)

    try:
        results = func(**mapped(probe, given))
    except RuntimeError:  # such as an integer division
        return False
    return not any(x.any() for x in tensors_in(results))


@_for("glu")
def _gated(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Tensor:
    value, gate = map(compact, flow.full(_first(given)).chunk(2, given["dim"]))
    halves = Value(value, result.shape), Value(as_nonzero(gate), result.shape)
    return flow.ties.combined(halves, of_product, flow.where(func)).marks


@_for("sum mean amax amin max min var std var_mean std_mean linalg_vector_norm")
def _reduced(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Marks:
    x, dims = _first(given), given.get("dim")
    dims = [dims] if isinstance(dims, int) else dims or range(x.dim())
    marks = flow.mixed(flow.value(x).marks, dims if x.dim() else (), func)
    marks = marks if given.get("keepdim") else marks.squeeze(tuple(dims))
    return [marks if each.is_floating_point() else as_nonzero(marks) for each in tensors_in(result)]


@_for("softmax log_softmax safe_softmax")
def _softmax(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Tensor:
    return as_nonzero(flow.mixed(flow.value(_first(given)).marks, [given["dim"]], func))


def _spatial(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Marks:
    x, *others = given.values()
    flow.stop(others, func)
    output = next(tensors_in(result))
    name = operation_name(func)
    spatial = next((n for n in (1, 2, 3) if f"{n}d" in name), x.dim() - 2)
    marks = flow.mixed(flow.value(x).marks, range(x.dim() - spatial, x.dim()), func)
    return [marks if each is output else as_nonzero(marks) for each in tensors_in(result)]


@_for("pad constant_pad_nd")
def _padded(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Tensor:
    dims = {-1 - place // 2 for place, amount in enumerate(given["pad"]) if amount}
    marks = flow.mixed(flow.value(_first(given)).marks, dims, func)
    return as_nonzero(marks) if given["value"] else marks


@_for("batch_norm instance_norm")
def _channel_norm(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Tensor:
    x = given["input"]
    marks = flow.channels(x, 1, func)
    flow.normalises(marks)
    for name, rule in ("running_mean", of_sum), ("running_var", of_first):
        if given[name] is not None:
            values = Value(marks, marks.shape), flow.value(given[name])
            marks = flow.ties.combined(values, rule, flow.where(func)).marks.expand(x.shape[1])
    return _affine(flow, func, given, marks)


@_for("group_norm")
def _group_norm(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Tensor:
    by_group = flow.channels(given["input"], 1, func).reshape(given["num_groups"], -1)
    marks = flow.mixed(by_group, [1], func).expand_as(by_group).flatten()
    flow.normalises(marks)
    return _affine(flow, func, given, marks)


def _affine(flow: Flow, func: OpOverload, given: Arguments, marks: Tensor) -> Tensor:
    value = Value(marks, marks.shape)
    for name, rule in ("weight", of_product), ("bias", of_sum):
        if given[name] is not None:
            value = flow.ties.combined([value, flow.value(given[name])], rule, flow.where(func))
    return value.marks.reshape(1, -1, *[1] * (given["input"].dim() - 2))


@_for("layer_norm rms_norm")
def _layer_norm(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Tensor:
    flow.stop([given["weight"], given.get("bias")], func)
    marks = flow.mixed(flow.value(given["input"]).marks, range(-len(given["normalized_shape"]), 0), func)
    return marks if given.get("bias") is None else as_nonzero(marks)


@_for("matmul mm bmm")
def _product_of_activations(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Marks:
    if min(x.dim() for x in given.values()) < 2:
        flow.stop(given, func)
        return None
    heads = flow.ties.combined(
        _matrices(flow, func, list(given.values())), of_product, flow.where(func)
    ).marks
    flow.attends(heads)
    return heads


@_for("scaled_dot_product_attention")
def _attention(flow: Flow, func: OpOverload, given: Arguments, result: Tensor) -> Tensor:
    operands = [given[name] for name in ("value", "key", "query", "attn_mask") if given[name] is not None]
    values = _matrices(flow, func, operands)
    if given["enable_gqa"]:
        heads = result.shape[-3]
        for i, (marks, shape) in enumerate(values[:2]):
            repeated = marks.expand(shape).repeat_interleave(heads // shape[-3], -3)
            values[i] = Value(repeated, repeated.shape)
    marks = flow.ties.combined(values, of_first, flow.where(func)).marks
    flow.attends(marks)
    return marks


def _matrices(flow: Flow, func: OpOverload, operands: Sequence[Tensor]) -> list[Value]:
    """Make a unit of each matrix in a batch of them, as of each head in attention."""
    values = map(flow.value, operands)
    return [Value(flow.mixed(marks, (-2, -1), func), (*shape[:-2], 1, 1)) for marks, shape in values]
