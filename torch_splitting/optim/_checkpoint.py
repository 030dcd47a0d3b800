"""Turns an optimizer's options into plain data and back, and checks a checkpoint before it is used.

The format is torch's, with two differences. Each group names its `algorithm` and `format_version`,
there because torch.distributed.checkpoint keeps nothing but `state` and `param_groups`. And an
operator is stored as (name, arguments), while user code is stored as (USER_CODE, {}).
"""

import copy
import numbers
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from torch_splitting.optim._step import precision
from torch_splitting.optim._step.rule import AGE
from torch_splitting.prox._builtin import from_data, is_builtin, is_data, to_data

FORMAT_VERSION = 1
USER_CODE = "user code"
# Options that the first checkpoints lack, with the value that those stand for. It is not written either,
# since torch.distributed.checkpoint refuses a checkpoint that lacks a key of the optimizer's own state_dict.
LATER_OPTIONS = {"maximize": False, "amsgrad": False}

Group = dict[str, Any]


def later_options(options: Collection[str]) -> Group:
    """Return the defaults that a checkpoint of an optimizer with these options may lack."""
    return {name: value for name, value in LATER_OPTIONS.items() if name in options}


def encode_group(group: Group) -> Group:
    """Return a packed group with only tensors and plain data in it."""
    return {k: _encode(v) for k, v in group.items() if k not in LATER_OPTIONS or v != LATER_OPTIONS[k]}


def _encode(value: Any) -> Any:
    if callable(value):
        return to_data(value) if is_builtin(value) else (USER_CODE, {})
    if type(value) in (list, tuple):
        return type(value)(map(_encode, value))
    if type(value) is dict:
        return encode_group(value)
    if isinstance(value, numbers.Real) and type(value) not in (bool, int, float):  # NumPy's scalars
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def check_version(holder: dict[str, Any]) -> None:
    """Refuse a format that this release does not know."""
    if (version := holder.get("format_version")) != FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint has format_version {version!r}, and this torch_splitting reads {FORMAT_VERSION}"
        )


def decode_group(saved: Group, current: Group, options: Collection[str]) -> Group:
    """Return the group that loading `saved` over `current` gives."""
    if saved.get("algorithm") != current["algorithm"]:
        writer = saved.get("algorithm", "an optimizer outside torch_splitting")
        raise ValueError(f"the checkpoint was written by {writer}, not by {current['algorithm']}")
    check_version(saved)
    saved = later_options(options) | saved
    if missing := [name for name in ("params", *options) if name not in saved]:
        raise ValueError(f"a group of the checkpoint lacks {', '.join(missing)}")
    if len(saved["params"]) != len(current["params"]):
        counts = f"{len(saved['params'])} parameters, and the optimizer's has {len(current['params'])}"
        raise ValueError(f"a group of the checkpoint has {counts}")
    group = {name: _decode(name, value, current.get(name)) for name, value in saved.items()}
    # These describe this process and not the run: a checkpoint moves between machines.
    return group | {name: current[name] for name in ("params", "fused") if name in current}


def _decode(name: str, value: Any, current: Any) -> Any:
    if not is_data(value):
        return copy.deepcopy(value)
    if value[0] != USER_CODE:
        operator = from_data(value)
        return current if is_builtin(current) and operator == current else operator
    if not callable(current):
        raise ValueError(
            f"the checkpoint's {name} was user code, which is not stored: give this optimizer the same "
            f"{name} before loading (it has {current!r})"
        )
    return current


def decode_state(saved: dict[str, Any], param: Tensor, required: Collection[str]) -> dict[str, Any]:
    """Return a copy of one parameter's state, with its device and layout and at full precision."""
    if saved and (
        missing := [key for key in required if not isinstance(saved.get(key), int if key == AGE else Tensor)]
    ):
        raise ValueError(f"the checkpoint's state lacks {', '.join(missing)}")
    state = {}
    for key, value in saved.items():
        if not isinstance(value, Tensor):
            state[key] = copy.deepcopy(value)
        elif value.shape != param.shape:
            shapes = f"{tuple(value.shape)}, and its parameter has {tuple(param.shape)}"
            raise ValueError(f"the checkpoint's {key} has shape {shapes}")
        elif key != precision.COMPENSATION or precision.is_compensated(param):
            with torch.no_grad():
                state[key] = precision.zeros(param).copy_(value)
    return state
