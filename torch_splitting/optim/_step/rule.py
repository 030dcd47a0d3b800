"""Update rules: the part of a step that comes before the prox."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch.nn.functional import hardshrink

from torch_splitting._core.tensor_list import Values, each


class Rule(NamedTuple):
    """An update in plain torch, and the name of its twin in csrc/rules.h.

    Attributes:
        name: The twin's name.
        function: Maps (z, grad, *state, *coefficients) to (the point for the prox, *new state). It works
            on tensors and on `TensorList`s, changes neither, and never branches on a coefficient.
        state: The keys of the state, in order.
        starts_at_z: Those keys whose state starts as a copy of the parameter, and not as 0.
    """

    name: str
    function: Callable[..., tuple[Any, ...]]
    state: tuple[str, ...] = ()
    starts_at_z: tuple[str, ...] = ()


class Update(NamedTuple):
    """One group's step: a rule, its coefficients, the step size of the prox, and first values for state."""

    rule: Rule
    coefficients: tuple[float, ...]
    prox_step: float
    starts_at: tuple[tuple[str, float], ...] = ()


def decayed(grad: Values, decay: float, z: Values) -> Values:
    """Add weight decay to a gradient."""
    return grad if isinstance(decay, float) and decay == 0 else grad + decay * z


def flush(x: Values) -> Values:
    """Zero state that has decayed to nearly nothing, before it turns denormal and slows the CPU."""
    return each(lambda t: hardshrink(t, 1e-30 if t.dtype == torch.float32 else 1e-290) if t.is_cpu else t, x)
