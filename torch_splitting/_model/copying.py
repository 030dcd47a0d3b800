"""Copies of a model, which are ordinary models whatever has wrapped, sharded or offloaded the original."""

import copy
import functools
import types
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from torch_splitting._core import shards
from torch_splitting._core.inputs import tensors_in
from torch_splitting._model.offloading import offloaded
from torch_splitting._model.tensors import tensors_of

# accelerate replaces a module's `forward`, for mixed precision or for its hooks, and keeps the old one here.
_SAVED_FORWARDS = ("_original_forward", "_old_forward")
_TORCHS_OWN_ATTRIBUTES = frozenset(vars(nn.Module()))

Memo = dict[int, Any]  # as in copy.deepcopy: what stands for each object in the copy, by its id


class Unwrapped(nn.Module):
    """Stands where `DistributedDataParallel` stood, so that the names stay the same."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.module(*args, **kwargs)


def shared(name: str, tensor: Tensor) -> Tensor:
    """Share a parameter's memory with the original, and copy a buffer, since a run may write into it."""
    return tensor.detach() if isinstance(tensor, nn.Parameter) else tensor.detach().clone()


def cloned(name: str, tensor: Tensor) -> Tensor:
    """Share no memory with the original."""
    return tensor.detach().clone()


def copied(model: nn.Module, value_of: Callable[[str, Tensor], Tensor] = shared) -> nn.Module:
    """Return a copy of a model in which each tensor is what `value_of` makes of it. Ties stay.

    The copy of a sharded or an offloaded model is on the CPU. Shards are gathered by every rank at once.
    """
    is_sharded = any(map(shards.is_sharded, model.parameters())) or any(map(_is_fsdp, model.modules()))
    memo = _copy_tensors(model, value_of, is_sharded)
    for module in model.modules():
        _leave_out_of_copy(module, memo, is_sharded)
    for module in reversed(list(model.modules())):  # children first, as a stand-in copies all below it
        if isinstance(module, nn.parallel.DistributedDataParallel):
            memo[id(module)] = Unwrapped(copy.deepcopy(module.module, memo))
        elif _is_fsdp(module) or _is_accelerated(module):
            _copy_as_plain(module, memo)
    return copy.deepcopy(model, memo)


def with_values(model: nn.Module) -> nn.Module:
    """Return a model, unless it has a tensor with no values."""
    for name, tensor in tensors_of(model).items():
        if tensor.is_meta:
            raise ValueError(f"{name} is on the meta device, and so has no values")
    return model


def without_cache(model: nn.Module) -> nn.Module:
    """Have a copy of a model of transformers keep no keys and values."""
    for module in model.modules():
        config: Any = getattr(module, "config", None)
        if getattr(config, "use_cache", False):
            config.use_cache = False
    return model


def uncompiled(model: nn.Module) -> nn.Module:
    """Take the wrappers of torch.compile out of a copy, and return it or what it wraps."""
    for module in model.modules():
        vars(module).pop("_compiled_call_impl", None)
    wrappers = {module: module._modules.get("_orig_mod") for module in model.modules()}
    return replace(model, {wrapper: inner for wrapper, inner in wrappers.items() if inner is not None})


def forked(module: nn.Module, forks: dict[nn.Module, nn.Module] | None = None) -> nn.Module:
    """Return a model with the same tensors and hooks, but attributes of its own, in case it keeps notes.

    Many calls of a model can then be under way at once. torch's own layers keep no notes, and are shared.
    """
    forks = {} if forks is None else forks
    if module in forks:
        return forks[module]
    if type(module).__module__.startswith("torch.nn.") and not module._modules:
        return module
    fork = forks[module] = object.__new__(type(module))
    for key, value in vars(module).items():
        if type(value) in (list, dict) and key not in _TORCHS_OWN_ATTRIBUTES:
            value = value.copy()
        elif isinstance(value, types.MethodType) and value.__self__ is module:
            value = types.MethodType(value.__func__, fork)
        vars(fork)[key] = value
    children = module._modules.items()
    vars(fork)["_modules"] = {
        key: child if child is None else forked(child, forks) for key, child in children
    }
    if "_orig_mod" in fork._modules:  # what torch.compile made would call the module that was forked
        vars(fork)["forward"] = fork._modules["_orig_mod"]
    vars(fork).pop("_compiled_call_impl", None)
    return fork


def replace(model: nn.Module, replacements: Mapping[nn.Module, nn.Module]) -> nn.Module:
    """Put modules in the place of others, wherever those stand. Return the model, or what replaces it."""
    for parent in list(model.modules()):
        for name, child in parent._modules.items():
            if child is not None and child in replacements:
                parent._modules[name] = replacements[child]
        if isinstance(parent, nn.TransformerEncoder) and not replacements.keys().isdisjoint(parent.modules()):
            parent.use_nested_tensor = False  # that path reads the weights of its layers without calling them
    return replacements.get(model, model)


def _copy_tensors(model: nn.Module, value_of: Callable[[str, Tensor], Tensor], is_sharded: bool) -> Memo:
    places = offloaded(model)
    memo: Memo = {}
    for name, tensor in tensors_of(model).items():
        source = places[name].read() if name in places else tensor
        if source.is_meta and places:
            raise ValueError(f"{name} is on the meta device, and accelerate has no values for it")
        if is_sharded or places:
            source = shards.whole(source).cpu()
        if isinstance(tensor, nn.Parameter):
            value = value_of(name, nn.Parameter(source.detach(), requires_grad=False))
            memo[id(tensor)] = nn.Parameter(value, tensor.requires_grad)
        else:
            memo[id(tensor)] = value_of(name, source)
    return memo


def _leave_out_of_copy(module: nn.Module, memo: Memo, is_sharded: bool) -> None:
    """Keep the graphs of autograd, which `deepcopy` refuses, and the hooks of FSDP out of a copy."""
    for value in tensors_in(vars(module)):
        if not value.is_leaf:  # as pruning hooks and caches leave
            memo.setdefault(id(value), value.detach().clone())
    if is_sharded:
        for hooks in (module._forward_pre_hooks, module._forward_hooks):
            memo[id(hooks)] = type(hooks)(
                {key: hook for key, hook in hooks.items() if not _is_distributed(hook)}
            )


def _copy_as_plain(module: nn.Module, memo: Memo) -> None:
    """Copy a module without what FSDP or accelerate has added to it."""
    own_class = next(cls for cls in type(module).__mro__ if not _is_fsdp_class(cls))
    state = {key: value for key, value in vars(module).items() if "composable_api" not in key}
    for key in _SAVED_FORWARDS:
        if key in state:
            state["forward"] = state.pop(key)
    if getattr(state.get("forward"), "__func__", None) is own_class.forward:  # type: ignore[attr-defined]
        del state["forward"]
    state.pop("_hf_hook", None)
    if state.pop("hf_device_map", None) is not None:  # accelerate has guarded the methods that move it
        state = {key: value for key, value in state.items() if not _guards_a_method(own_class, key, value)}
    plain: nn.Module = object.__new__(own_class)
    memo[id(module)] = plain
    vars(plain).update(copy.deepcopy(state, memo))


def _guards_a_method(cls: type, key: str, value: Any) -> bool:
    return key != "forward" and hasattr(cls, key) and hasattr(value, "__wrapped__")


def _is_accelerated(module: nn.Module) -> bool:
    return any(key in vars(module) for key in (*_SAVED_FORWARDS, "hf_device_map"))


def _is_fsdp(module: nn.Module) -> bool:
    return _is_fsdp_class(type(module))


def _is_fsdp_class(cls: type) -> bool:
    return any(base.__name__ == "FSDPModule" for base in cls.__mro__)


def _is_distributed(hook: Callable[..., Any]) -> bool:
    function = hook.func if isinstance(hook, functools.partial) else hook
    return (getattr(function, "__module__", None) or "").startswith("torch.distributed")
