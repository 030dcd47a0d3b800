"""Keeps the config of a Hugging Face model in step with a cut, where it can describe the result.

Each family of models has its own names and rules. So a change of a config is tried out: a model is built from
it on the meta device, and the change stays if more of that model's tensors have the right shapes.
"""

import copy
import re
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from torch_splitting._channels.flow import Axis
from torch_splitting._model.layers import is_sparse
from torch_splitting._model.sizes import BEFORE

_WIDTH = re.compile(r"\w*(intermediate|ffn|mlp|d_ff|dim_ff|n_inner|hidden_dim|feedforward)\w*")
_HEADS = re.compile(r"\w*heads?(_kv)?")

Misfits = dict[Axis, tuple[int, int]]  # for each axis, its size by the config, and in the model


def is_pretrained(module: nn.Module) -> bool:
    """Whether a module is a model of transformers, which is built from its config alone."""
    return any(base.__name__ == "PreTrainedModel" for base in type(module).__mro__)


def update_config(model: nn.Module) -> None:
    """Give each model of transformers inside a model a config that describes as much of it as one can.

    A cache that is allocated in advance reads the number of heads there. The old config is not changed, as
    other models may have it too.
    """
    if not is_pretrained(model):
        for child in model.children():
            update_config(child)
        return
    if not any(hasattr(module, BEFORE) for module in model.modules()):
        return
    copies: dict[int, Any] = {}
    config = copy.deepcopy(model.config, copies)
    if fit(config, model):
        for module in model.modules():
            old = vars(module).get("config")
            if id(old) in copies:
                module.config = copies[id(old)]


def fit(config: Any, model: nn.Module) -> bool:
    """Change a config wherever it then describes a model better. Return whether it was changed."""
    left, has_changed = misfits(config, model), False
    for part, key in _fields(config):
        for change in _changes(part, key, left or {}):
            old = {name: vars(part)[name] for name in change if name in vars(part)}
            vars(part).update(change)
            after = misfits(config, model)
            if (
                after is not None
                and left is not None
                and after.keys() < left.keys()
                and _is_even(left, after)
            ):
                left, has_changed = after, True
                break
            for name in change:
                del vars(part)[name]
            vars(part).update(old)
    return has_changed


def misfits(config: Any, model: nn.Module) -> Misfits | None:
    """Return the axes whose sizes a config gets wrong, or None if no model can be built from it."""
    try:
        with torch.device("meta"), warnings.catch_warnings(action="ignore"), torch.random.fork_rng([]):
            built = type(model)(copy.deepcopy(config))
    except Exception:  # each family has its own checks, and raises what it likes
        return None
    own: dict[str, Any] = dict(model.named_parameters(remove_duplicate=False))
    own |= {f"{name}.weight": module.weight for name, module in model.named_modules() if is_sparse(module)}
    return {
        Axis(name, dim): sizes
        for name, param in built.named_parameters(remove_duplicate=False)
        if name in own
        for dim, sizes in enumerate(zip(param.shape, own[name].shape, strict=False))
        if sizes[0] != sizes[1]
    }


def head_fields(config: Any) -> list[tuple[Any, str]]:
    """Return the configs and the names under which a config counts heads."""
    return [(part, key) for part, key in _fields(config) if _HEADS.fullmatch(key)]


def _fields(config: Any) -> Iterator[tuple[Any, str]]:
    """Yield the widths and the numbers of heads of a config, and of the configs inside it."""
    for key, value in list(vars(config).items()):
        if hasattr(value, "to_dict") and hasattr(value, "model_type"):
            yield from _fields(value)
        elif (value is None or type(value) is int) and (_WIDTH.fullmatch(key) or _HEADS.fullmatch(key)):
            yield config, key


def _changes(config: Any, key: str, left: Misfits) -> Iterator[dict[str, int]]:
    """Yield the values that a field may need. Fewer heads need a `head_dim`, where a family reads one."""
    value = getattr(config, key)
    values = {own for _, own in left.values()}  # a width that is None is computed from others
    if value is not None:
        values = {value * own // built for built, own in left.values() if value * own % built == 0}
    if len(values) > 4:  # the blocks differ, so that no one number serves
        return
    for new in sorted(values):
        yield {key: new}
        width = getattr(config, "hidden_size", None)
        if (
            _HEADS.fullmatch(key)
            and value
            and isinstance(width, int)
            and not getattr(config, "head_dim", None)
        ):
            yield {key: new, "head_dim": width // value}


def _is_even(before: Misfits, after: Misfits) -> bool:
    """Whether a change has left the other axes alone. If not, it suits some blocks and not the rest."""
    return all(before[axis] == sizes for axis, sizes in after.items())
