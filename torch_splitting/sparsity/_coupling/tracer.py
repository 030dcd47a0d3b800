"""Runs a model on an example, and passes the marks of its channels through each operation."""

import contextlib
import functools
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_splitting._core.inputs import tensors_in
from torch_splitting.sparsity import _copies, _layers
from torch_splitting.sparsity._attention import Attention
from torch_splitting.sparsity._coupling.flow import Flow
from torch_splitting.sparsity._coupling.marks import BOTH
from torch_splitting.sparsity._coupling.rules import rule_for

OUTPUT = "makes the model's output"


class _Tracer(TorchDispatchMode):
    """Under inference mode it sees whole operations, such as `linear`, that are the same on every device."""

    def __init__(self, flow: Flow) -> None:
        super().__init__()
        self.flow, self.paused = flow, False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, flow = kwargs or {}, self.flow
        if self.paused or not any(map(flow.knows, tensors_in((args, kwargs)))):
            return func(*args, **kwargs)
        if (rule := rule_for(func)) is None:
            with self:
                if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        result = func(*args, **kwargs)
        if rule is None:
            flow.stop((args, kwargs), func)
        elif func._schema.is_mutable or not any(result is x for x in args):
            names = func._schema.arguments
            given = {
                a.name: args[i] if i < len(args) else kwargs.get(a.name, a.default_value)
                for i, a in enumerate(names)
            }
            marks = rule(flow, func, given, result)
            for x, each in zip(
                tensors_in(result), [marks] if isinstance(marks, Tensor) else marks or (), strict=False
            ):
                flow.mark(x, each)
        return result

    def enter(self, name: str, module: nn.Module, args: Any) -> None:
        """Note that a module begins. torch's attention is taken as a whole, at its end."""
        self.flow.stack.append((name, module))
        self.paused |= Attention.can_replace(module)

    def leave(self, module: Any, args: Any, kwargs: Any, result: Any) -> None:
        """Note that a module has ended."""
        if Attention.can_replace(module):
            if result is not None:
                _attend(self.flow, module, _layers.attention_inputs(args, kwargs), result[0])
            self.paused = False
        self.flow.stack.pop()


def _attend(flow: Flow, module: nn.MultiheadAttention, inputs: list[Tensor], result: Tensor) -> None:
    packed = module.in_proj_weight is not None
    weights = [module.in_proj_weight] * 3 if packed else [getattr(module, f"{x}_proj_weight") for x in "qkv"]
    for x, weight in zip(inputs, weights, strict=True):
        flow.consume(flow.channels(x, -1), weight, 1)
    rows = torch.cat([flow.produced(weight, 0, None) for weight in weights[: 1 if packed else 3]])
    if module.in_proj_bias is not None:
        flow.ties.tie(rows >> 2, (bias := flow.slices(module.in_proj_bias, 0)) >> 2)
        rows = rows & (bias | ~BOTH)
    by_head = rows.reshape(3, module.num_heads, -1)
    flow.ties.merged(by_head, [0, 2])
    values = flow.ties.merged(by_head[2], [1]).expand_as(by_head[2]).flatten()
    flow.consume(values, module.out_proj.weight, 1)
    outputs = flow.produced(module.out_proj.weight, 0, module.out_proj.bias)
    flow.mark(result, outputs.reshape(*[1] * (result.dim() - 1), -1))


def trace(model: nn.Module, example: Any) -> tuple[Flow, set[str]]:
    """Return the flow of channels through a copy of a model, and the names of the modules that ran.

    If some layers stay idle, the model runs in training mode too, which wakes auxiliary heads.
    """
    twin = _copies.copied(model)
    ran: set[str] = set()
    with _copies.evaluating(twin), torch.inference_mode():
        tracer = _Tracer(flow := Flow(twin))
        for name, module in twin.named_modules():
            module.register_forward_pre_hook(functools.partial(tracer.enter, name))
            module.register_forward_pre_hook(lambda *_, name=name: ran.add(name))  # type: ignore[misc]
            module.register_forward_hook(tracer.leave, with_kwargs=True, always_call=True)

        def follow() -> None:
            with tracer:
                outputs = list(tensors_in(result := _copies.run(twin, example)))
            if not outputs:
                raise TypeError(f"the model must return tensors, got {type(result).__name__}")
            for x in outputs:
                flow.ties.stop(flow.value(x).marks, OUTPUT)

        follow()
        used = {axis.tensor for axis in flow.axes}
        if any(weight.name not in used for weight in _layers.weights(twin)):
            for module in twin.modules():
                module.training = not isinstance(module, _layers.NORMS)
            with contextlib.suppress(Exception):  # it may need labels then
                follow()
    return flow, ran
