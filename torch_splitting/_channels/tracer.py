"""Runs a model on an example, and passes the marks of its channels through each operation."""

import contextlib
import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode

from torch_splitting._channels.flow import Axis, Flow
from torch_splitting._channels.marks import flags_of, marked, numbers_of, of_sum
from torch_splitting._channels.reasons import OUTPUT
from torch_splitting._channels.rules import Marks, rule_for
from torch_splitting._core.inputs import Example, tensors_in
from torch_splitting._model import layers, running
from torch_splitting._model.attention import Attention
from torch_splitting._model.copying import copied
from torch_splitting._model.views import is_cast_or_view


class Trace(NamedTuple):
    """The flow of a model's channels, the modules that ran, and whether some ran only in training."""

    flow: Flow
    ran: set[str]
    needs_training: bool


def trace(model: nn.Module, example: Example) -> Trace:
    """Follow the channels through a copy of a model.

    If some layers stay idle, the model runs in training mode too, which wakes auxiliary heads.
    """
    twin = copied(model)
    with running.evaluating(twin), torch.inference_mode():
        tracer = _Tracer(twin)
        tracer.follow(example)
        flow, in_evaluation = tracer.flow, len(tracer.flow.rows)
        met = {axis.tensor for axis in flow.axes}
        needs_training = False
        if any(weight.name not in met for weight in layers.weights(twin)):
            running.wake_training_paths(twin)
            with contextlib.suppress(Exception):  # it may need labels then
                tracer.follow(example)
                needs_training = len(flow.rows) > in_evaluation
    return Trace(flow, tracer.ran, needs_training)


class _Tracer(TorchDispatchMode):
    """Under inference mode it sees whole operations, such as `linear`, that are the same on every device."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.flow = Flow(model)
        self.ran: set[str] = set()
        self._model = model
        self._is_in_attention = False  # torch's attention is taken as a whole, at its end
        for name, module in model.named_modules():
            module.register_forward_pre_hook(functools.partial(self._enter, name))
            module.register_forward_hook(self._leave, with_kwargs=True, always_call=True)

    def follow(self, example: Example) -> None:
        with self:
            result = running.run(self._model, example)
        outputs = list(tensors_in(result))
        if not outputs:
            raise TypeError(f"the model must return tensors, got {type(result).__name__}")
        for x in outputs:
            self.flow.ties.stop(self.flow.value(x).marks, OUTPUT)

    def __torch_dispatch__(self, func: OpOverload, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, flow = kwargs or {}, self.flow
        if self._is_in_attention or not any(map(flow.knows, tensors_in((args, kwargs)))):
            return func(*args, **kwargs)
        product = flow.finder.find(func, args, kwargs)
        if product is not None:
            result = func(*args, **kwargs)
            flow.mark(result, flow.layer(product, result))
            return result
        if is_cast_or_view(func) and flow.is_matrix(args[0]):
            result = func(*args, **kwargs)
            if not flow.finder.views.follow(func, args, kwargs, result):
                flow.value(args[0])  # which notes that the weight is used in another way
            return result
        return self._apply_rule(func, args, kwargs)

    def _apply_rule(self, func: OpOverload, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        rule = rule_for(func)
        if rule is None:
            with self:
                result = func.decompose(*args, **kwargs)
            if result is not NotImplemented:
                return result
        result = func(*args, **kwargs)
        if rule is None:
            self.flow.stop((args, kwargs), func)
        elif func._schema.is_mutable or not any(result is x for x in args):
            self._mark(result, rule(self.flow, func, _by_name(func, args, kwargs), result))
        return result

    def _mark(self, result: object, marks: Marks) -> None:
        of_each = [marks] if isinstance(marks, Tensor) else marks or ()
        for x, each in zip(tensors_in(result), of_each, strict=False):
            self.flow.mark(x, each)

    def _enter(self, name: str, module: nn.Module, args: object) -> None:
        self.ran.add(name)
        self.flow.stack.append((name, module))
        self._is_in_attention |= Attention.can_replace(module)

    def _leave(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any) -> None:
        if isinstance(module, nn.MultiheadAttention) and Attention.can_replace(module):
            if result is not None:  # or else it has raised
                _attend(self.flow, module, layers.attention_inputs(args, kwargs), result[0])
            self._is_in_attention = False
        self.flow.stack.pop()


def _by_name(func: OpOverload, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    arguments = func._schema.arguments
    defaults = {argument.name: argument.default_value for argument in arguments}
    return defaults | dict(zip(defaults, args, strict=False)) | kwargs


def _attend(flow: Flow, module: nn.MultiheadAttention, inputs: list[Tensor], result: Tensor) -> None:
    """Tie the slices of each head of torch's attention, and mark its outputs."""

    def axis(tensor: Tensor, dim: int) -> Axis:
        found = flow.axis(tensor, dim)
        assert found is not None, "Attention.can_replace has found only plain parameters"
        return found

    if module.in_proj_weight is None:
        projections = weights = [module.q_proj_weight, module.k_proj_weight, module.v_proj_weight]
    else:
        projections, weights = [module.in_proj_weight] * 3, [module.in_proj_weight]
    for x, weight in zip(inputs, projections, strict=True):
        flow.consume(flow.channels(x, -1), axis(weight, 1))
    rows = torch.cat([flow.produced(axis(weight, 0), None) for weight in weights])
    if module.in_proj_bias is not None:
        bias = flow.slices(axis(module.in_proj_bias, 0))
        flow.ties.tie(numbers_of(rows), numbers_of(bias))
        rows = marked(numbers_of(rows), of_sum([flags_of(rows), flags_of(bias)]))
    by_head = rows.reshape(3, module.num_heads, -1)
    flow.ties.merged(by_head, [0, 2])
    values = flow.ties.merged(by_head[2], [1]).expand_as(by_head[2]).flatten()
    flow.consume(values, axis(module.out_proj.weight, 1))
    outputs = flow.produced(axis(module.out_proj.weight, 0), module.out_proj.bias)
    flow.mark(result, outputs.reshape(*[1] * (result.dim() - 1), -1))
