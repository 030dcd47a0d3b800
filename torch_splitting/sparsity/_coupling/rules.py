"""What each of torch's operations does to the marks of its operands."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core.inputs import mapped, tensors_in
from torch_splitting.sparsity._coupling.flow import Flow
from torch_splitting.sparsity._coupling.marks import BOTH, Value, compact, every, some, unmarked

# A rule gets the operation, its arguments by name and its result. It returns the marks of each result.
Rule = Callable[[Flow, Any, dict[str, Any], Any], Any]
RULES: dict[str, Rule] = {}
_SPATIAL = ("pool", "upsample", "grid_sampler")


def rule_for(func: Any) -> Rule | None:
    """Return the rule of an operation, if it has one."""
    name = func.overloadpacket.__name__.strip("_")
    if torch.Tag.pointwise in func.tags and name not in RULES:
        return _elementwise
    if name in ("max", "min") and func._overloadname == "other":
        return _elementwise
    return RULES.get(name) or (_spatial if any(word in name for word in _SPATIAL) else None)


def _for(names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names.split(), rule))
        return rule

    return register


def _first(given: dict[str, Any]) -> Any:
    return next(iter(given.values()))


@_for("alias clone contiguous detach to to_copy type_as dropout feature_dropout lift_fresh resolve_conj")
def _same(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    return flow.value(_first(given)).marks


@_for("view unsafe_view reshape reshape_alias flatten unflatten squeeze unsqueeze")
def _reshaped(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    return flow.full(_first(given)).reshape(result.shape)


@_for("permute transpose t expand select slice unbind cat stack repeat flip roll index index_select")
@_for("pixel_shuffle pixel_unshuffle channel_shuffle split split_with_sizes chunk")
def _moved(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Any:
    (key, data), *others = given.items()
    flow.stop(others, func)
    if func._schema.is_mutable:
        return flow.stop(data, func)
    marks = func(**mapped(Tensor.cpu, dict(others)), **{key: mapped(flow.full, data)})
    name = func.overloadpacket.__name__
    if ("split" in name or name == "chunk") and len({piece.shape for piece in marks}) == 1:
        for piece in marks[1:]:  # equal pieces must stay equal
            flow.ties.tie(*(compact(each >> 2) for each in (marks[0], piece)))
    return marks


@_for("zeros_like")
def _zeros(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    return torch.where((marks := flow.value(_first(given)).marks) > 0, marks | BOTH, 0)


@_for("ones_like full_like empty_like rand_like randn_like")
def _shaped_alike(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    return flow.value(_first(given)).marks & ~BOTH


@_for("new_zeros new_ones new_full new_empty is_floating_point result_type")
def _unrelated(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> None:
    return None


@_for(
    "prelu_kernel hardswish hardsigmoid hardtanh leaky_relu elu mish gelu silu softplus softshrink threshold"
)
@_for("masked_fill where relu6 add sub mul div")
def _elementwise(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    operands = [x for x in tensors_in(given) if x.dim()]
    name = func.overloadpacket.__name__.strip("_")

    def bits(each: list[Tensor]) -> Tensor:
        if name in ("mul", "multiply"):
            return some(each)
        if name in ("div", "true_divide") and len(each) == 2:
            return each[0] & ~each[1]
        if name == "prelu_kernel":
            return each[0]
        numbers = [own for own, x in zip(each, operands, strict=True) if x.dtype != torch.bool]
        return every(numbers) if numbers and _keeps_zeros(func, given) else each[0] & 0

    values = list(map(flow.value, operands))
    return flow.ties.combined(values, bits, flow.where(func)).marks if values else unmarked(()).marks


def _keeps_zeros(func: Any, given: dict[str, Any]) -> bool:
    """Try an operation on zeros, with each value of any condition."""

    def probe(x: Tensor) -> Tensor:
        return torch.arange(2, device=x.device).bool() if x.dtype == torch.bool else x.new_zeros(2)

    try:
        return not any(
            x.any() for x in tensors_in(func(**mapped(lambda x: probe(x) if x.dim() else x, given)))
        )
    except RuntimeError:  # such as an integer division
        return False


@_for("glu")
def _gated(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    value, gate = map(compact, flow.full(_first(given)).chunk(2, given["dim"]))
    halves = Value(value, result.shape), Value(gate & ~BOTH, result.shape)
    return flow.ties.combined(halves, some, flow.where(func)).marks


@_for("sum mean amax amin max min var std var_mean std_mean linalg_vector_norm")
def _reduced(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Any:
    x, dims = _first(given), given.get("dim")
    dims = [dims] if isinstance(dims, int) else dims or range(x.dim())
    marks = flow.mixed(flow.value(x).marks, dims if x.dim() else (), func)
    marks = marks if given.get("keepdim") else marks.squeeze(tuple(dims))
    return [marks if each.is_floating_point() else marks & ~BOTH for each in tensors_in(result)]


@_for("softmax log_softmax safe_softmax")
def _softmax(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    return flow.mixed(flow.value(_first(given)).marks, [given["dim"]], func) & ~BOTH


def _spatial(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Any:
    x, *others = given.values()
    flow.stop(others, func)
    output = next(tensors_in(result))
    name = func.overloadpacket.__name__
    spatial = next((n for n in (1, 2, 3) if f"{n}d" in name), x.dim() - 2)
    marks = flow.mixed(flow.value(x).marks, range(x.dim() - spatial, x.dim()), func)
    return [marks if each is output else marks & ~BOTH for each in tensors_in(result)]


@_for("pad constant_pad_nd")
def _padded(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    dims = {-1 - place // 2 for place, amount in enumerate(given["pad"]) if amount}
    marks = flow.mixed(flow.value(_first(given)).marks, dims, func)
    return marks & ~BOTH if given["value"] else marks


@_for("linear")
def _linear(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    return flow.layer(given["input"], given["weight"], given["bias"], result, -1, input_dim=1)


@_for("addmm")
def _linear_by_inputs(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    return flow.layer(given["mat1"], given["mat2"], given["self"], result, -1, input_dim=0)


@_for("conv1d conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d")
def _convolution(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Any:
    x, weight, transposed = given["input"], given["weight"], "transpose" in func.overloadpacket.__name__
    if transposed and given["groups"] > 1:
        return flow.stop(given, func)
    dim, input_dim = 1 - weight.dim(), int(not transposed)
    return flow.layer(x, weight, given["bias"], result, dim, input_dim=input_dim, groups=given["groups"])


@_for("batch_norm instance_norm")
def _channel_norm(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    x = given["input"]
    marks = flow.channels(x, 1, func)
    flow.normalises(marks)
    for name in ("running_mean", "running_var"):
        if given[name] is not None:
            rule = every if name == "running_mean" else lambda bits: bits[0]
            values = Value(marks, marks.shape), flow.value(given[name])
            marks = flow.ties.combined(values, rule, flow.where(func)).marks.expand(x.shape[1])
    return _affine(flow, func, given, marks)


@_for("group_norm")
def _group_norm(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    by_group = flow.channels(given["input"], 1, func).reshape(given["num_groups"], -1)
    marks = flow.mixed(by_group, [1], func).expand_as(by_group).flatten()
    flow.normalises(marks)
    return _affine(flow, func, given, marks)


def _affine(flow: Flow, func: Any, given: dict[str, Any], marks: Tensor) -> Tensor:
    value = Value(marks, marks.shape)
    for name, rule in ("weight", some), ("bias", every):
        if given[name] is not None:
            value = flow.ties.combined([value, flow.value(given[name])], rule, flow.where(func))
    return value.marks.reshape(1, -1, *[1] * (given["input"].dim() - 2))


@_for("layer_norm rms_norm")
def _layer_norm(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    flow.stop([given["weight"], given.get("bias")], func)
    marks = flow.mixed(flow.value(given["input"]).marks, range(-len(given["normalized_shape"]), 0), func)
    return marks if given.get("bias") is None else marks & ~BOTH


@_for("matmul mm bmm")
def _product(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Any:
    if min(x.dim() for x in given.values()) < 2:
        return flow.stop(given, func)
    heads = flow.ties.combined(_matrices(flow, func, list(given.values())), some, flow.where(func)).marks
    flow.attends(heads)
    return heads


@_for("scaled_dot_product_attention")
def _attention(flow: Flow, func: Any, given: dict[str, Any], result: Any) -> Tensor:
    operands = [given[name] for name in ("value", "key", "query", "attn_mask") if given[name] is not None]
    values = _matrices(flow, func, operands)
    if given["enable_gqa"]:
        heads = result.shape[-3]
        for i, (marks, shape) in enumerate(values[:2]):
            repeated = marks.expand(shape).repeat_interleave(heads // shape[-3], -3)
            values[i] = Value(repeated, repeated.shape)
    marks = flow.ties.combined(values, lambda bits: bits[0], flow.where(func)).marks
    flow.attends(marks)
    return marks


def _matrices(flow: Flow, func: Any, operands: Sequence[Tensor]) -> list[Value]:
    """Make a unit of each matrix in a batch of them, as of each head in attention."""
    values = map(flow.value, operands)
    return [Value(flow.mixed(marks, (-2, -1), func), (*shape[:-2], 1, 1)) for marks, shape in values]
