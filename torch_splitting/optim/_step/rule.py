"""Update rules: the part of a step that comes before the prox."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_splitting._core.numerics import is_number

AGE = "step"  # the key of the state that counts a parameter's steps, for an update that depends on them
DENSE = "dense"  # the key of the dense copy: the point from which the last prox made the weights


class Rule(NamedTuple):
    """An update in plain torch, and the name of its twin in csrc/rules.h.

    Attributes:
        name: The twin's name.
        function: Takes (z, grad, *state, *coefficients). In place, it advances the state and moves z to the
            point for the prox. With a metric it returns 1/d. The coefficients may be tensors.
        state: The keys of the state, in order.
        starts_at_z: Those keys whose state starts as a copy of the parameter, and not as 0.
        has_metric: Whether the prox is taken in the rule's metric.
    """

    name: str
    function: Callable[..., Tensor | None]
    state: tuple[str, ...] = ()
    starts_at_z: tuple[str, ...] = ()
    has_metric: bool = False


class Update(NamedTuple):
    """One group's step.

    Attributes:
        rule: What comes before the prox.
        coefficients: Those of the rule.
        prox_step: The step size of the prox.
        starts_at: First values for some keys of the state.
        rests: Whether the rule changes nothing where the gradient is 0.
        ascends: Whether the rule is to see the gradient negated.
        by_age: Gives the last coefficients, from the number of steps that a parameter has taken.
    """

    rule: Rule
    coefficients: tuple[float, ...]
    prox_step: float
    starts_at: tuple[tuple[str, float], ...] = ()
    rests: bool = False
    ascends: bool = False
    by_age: Callable[[int], tuple[float, ...]] | None = None

    def at(self, age: int) -> tuple[float, ...]:
        """Return all the coefficients, for a parameter that has taken this many steps."""
        return self.coefficients if self.by_age is None else self.coefficients + self.by_age(age)


def decayed(grad: Tensor, decay: float, z: Tensor) -> Tensor:
    """Add weight decay to a gradient. The result may be `grad` itself."""
    return grad if is_number(decay, 0) else (z * decay).add_(grad)


def averaged(last: Tensor, grad: Tensor, z: Tensor, decay: float, beta: float, rest: float) -> Tensor:
    """Return the next moving average of the gradient with its weight decay."""
    pull = decayed(grad, decay, z)
    return flush((grad * rest if pull is grad else pull.mul_(rest)).add_(last * beta))


def advance_square_(mean: Tensor, grad: Tensor, beta: float, rest: float) -> Tensor:
    """Advance the moving average of the squared gradient in place, and return it."""
    return mean.copy_(flush(mean.mul_(beta).add_(grad.square().mul_(rest))))


def flush(x: Tensor) -> Tensor:
    """Zero state that has decayed to nearly nothing, before it turns denormal and slows the CPU."""
    return x.hardshrink(1e-30 if x.dtype == torch.float32 else 1e-290) if x.is_cpu else x
