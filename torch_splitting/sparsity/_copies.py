"""Copies of a model, and trial runs that leave no trace."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_splitting._core import shards
from torch_splitting._core.inputs import as_arguments, mapped, tensors_in
from torch_splitting._core.random_state import rewinder


class _Unwrapped(nn.Module):
    """Stands where `DistributedDataParallel` stood, so that the names stay the same."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.module(*args, **kwargs)


def tensors_of(model: nn.Module) -> dict[str, Tensor]:
    """Return the parameters and buffers by name. A shared one stands once."""
    return dict(model.named_parameters()) | dict(model.named_buffers())


def names_of(model: nn.Module) -> dict[int, str]:
    """Return the name of each parameter and buffer, by its `id`."""
    return {id(tensor): name for name, tensor in tensors_of(model).items()}


def shared(name: str, tensor: Tensor) -> Tensor:
    """Share a parameter's memory with the original, and copy a buffer, since a run may write into it."""
    return tensor.detach() if isinstance(tensor, nn.Parameter) else tensor.detach().clone()


def copied(model: nn.Module, value_of: Callable[[str, Tensor], Tensor] = shared) -> nn.Module:
    """Return a copy of a model in which each tensor is what `value_of` makes of it. Ties stay.

    The copy of a distributed model is an ordinary one. Shards are gathered on the CPU, by every rank at once.
    """
    memo: dict[int, Any] = {}
    sharded = any(map(shards.is_sharded, model.parameters())) or any(
        map(_is_fsdp, map(type, model.modules()))
    )
    for name, tensor in tensors_of(model).items():
        source = shards.whole(tensor).cpu() if sharded else tensor
        if isinstance(tensor, nn.Parameter):
            source = nn.Parameter(source.detach(), False)
            memo[id(tensor)] = nn.Parameter(value_of(name, source), tensor.requires_grad)
        else:
            memo[id(tensor)] = value_of(name, source)
    for module in reversed(list(model.modules())):
        for value in tensors_in(vars(module)):
            if not value.is_leaf:  # as pruning hooks and caches leave, and deepcopy refuses
                memo.setdefault(id(value), value.detach().clone())
        for hooks in (module._forward_pre_hooks, module._forward_hooks) if sharded else ():
            own = {key: hook for key, hook in hooks.items() if not _is_distributed(hook)}
            memo[id(hooks)] = type(hooks)(own)
        if isinstance(module, nn.parallel.DistributedDataParallel):
            memo[id(module)] = _Unwrapped(copy.deepcopy(module.module, memo))
        elif _is_fsdp(type(module)):
            plain: Any
            plain = memo[id(module)] = object.__new__(
                next(c for c in type(module).__mro__ if not _is_fsdp(c))
            )
            state = {key: value for key, value in vars(module).items() if "composable_api" not in key}
            vars(plain).update(copy.deepcopy(state, memo))
    return copy.deepcopy(model, memo)


def _is_fsdp(cls: type) -> bool:
    return any(base.__name__ == "FSDPModule" for base in cls.__mro__)


def _is_distributed(hook: Any) -> bool:
    function = hook.func if isinstance(hook, functools.partial) else hook
    return (getattr(function, "__module__", None) or "").startswith("torch.distributed")


def replace(model: nn.Module, replacements: dict[nn.Module, nn.Module]) -> nn.Module:
    """Put modules in the place of others, wherever those stand. Return the model, or what replaces it."""
    for parent in list(model.modules()):
        for name, child in parent._modules.items():
            if child in replacements:
                parent._modules[name] = replacements[child]
        if isinstance(parent, nn.TransformerEncoder) and not replacements.keys().isdisjoint(parent.modules()):
            parent.use_nested_tensor = False  # that path reads the weights of its layers without calling them
    return replacements.get(model, model)


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluate without gradients, and without the fused transformer layers that hide their parts."""
    modes = {module: module.training for module in model.modules()}
    fused = torch.backends.mha.get_fastpath_enabled()
    try:
        model.eval()
        torch.backends.mha.set_fastpath_enabled(False)
        with torch.no_grad():
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(fused)
        for module, training in modes.items():
            module.training = training


def run(model: nn.Module, example: Any) -> Any:
    """Call a model on a copy of an example, and put the random generators back."""
    on_cpu = all(x.is_cpu for x in model.parameters())
    args, kwargs = mapped(
        lambda x: x.detach().to("cpu" if on_cpu else x.device, copy=True), as_arguments(example)
    )
    rewind = rewinder(model.parameters())
    compiled = any(hasattr(module, "_orig_mod") or module._compiled_call_impl for module in model.modules())
    try:
        with torch.compiler.set_stance("force_eager") if compiled else contextlib.nullcontext():
            return model(*args, **kwargs)
    finally:
        rewind()
