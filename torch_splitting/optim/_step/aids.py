"""Two aids to training under a sparsity constraint, which wrap any rule: preconditioning and feedback."""

import functools
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.numerics import is_number
from torch_splitting.optim._step.rule import DENSE, Rule, Update, advance_square_, flush
from torch_splitting.optim.base import Check, Options

AID_STATE = ("mean_square", DENSE)  # they start afresh when an aid is switched on
AID_CHECKS: dict[str, Check] = {
    "precondition": checks.flag,
    "eps": checks.positive,
    "feedback": lambda name, value: checks.fraction(name, value, closed=True),
    "regrowth": lambda name, value: checks.fraction(name, checks.positive(name, value), closed=True),
}
_MEMORY = 0.99  # the weight of the past in the mean square, as in torch's RMSprop
_WARM_UP = 10  # the first root mean square, in units of eps: from 0, the first steps would kill ReLU units


def with_dense_copy(options: Options) -> Options:
    """Turn feedback on under a grid, which would otherwise round every step away."""
    prox = options["prox"]
    if prox is not None and prox.discrete and prox.indicator and not options["feedback"]:
        options["feedback"] = 1.0
    return options


def check_aids(options: Options) -> None:
    """Refuse an aid that would change the solution, given the group's prox."""
    if options["regrowth"] != 1 and not options["feedback"]:
        raise ValueError(f"regrowth={options['regrowth']} needs feedback, got feedback=0")
    if (prox := options["prox"]) is None:
        return
    for name, neutral in ("precondition", False), ("regrowth", 1):
        if options[name] != neutral and not prox.axis_aligned:
            raise ValueError(
                f"{name}={options[name]} would change the solution under {prox!r}: "
                "it takes no prox, a box, a sparsity constraint or another set that is axis_aligned"
            )
    if options["feedback"] and not prox.indicator:
        raise ValueError(
            f"feedback={options['feedback']} would undo the penalty {prox!r}: it takes no prox or a set"
        )


def with_aids(update: Update, options: Options) -> Update:
    """Wrap an update in the aids that a group asks for."""
    rule, coefficients, prox_step, starts_at, *_ = update
    if options["feedback"] and options["prox"] is not None:
        rule, coefficients = _feedback(rule), (options["feedback"], options["regrowth"], *coefficients)
    if options["precondition"]:
        rule, coefficients = _preconditioned(rule), (_MEMORY, 1 - _MEMORY, options["eps"], *coefficients)
        starts_at += (("mean_square", (_WARM_UP * options["eps"]) ** 2),)
    return Update(rule, coefficients, prox_step, starts_at)


def seen_by_rule(state: dict[str, Tensor], options: Options) -> Tensor:
    """Return what the rule takes for z: `state["z"]`, plus what feedback gives back."""
    z = state["z"]
    return z + options["feedback"] * (state[DENSE] - z) if DENSE in state else z


@functools.cache
def _preconditioned(inner: Rule) -> Rule:
    count = len(inner.state)

    def function(z: Tensor, grad: Tensor, mean_square: Tensor, *others: Any) -> None:
        state, (beta, rest, eps, *coefficients) = others[:count], others[count:]
        advance_square_(mean_square, grad, beta, rest)
        inner.function(z, grad / mean_square.sqrt().add_(eps), *state, *coefficients)

    return Rule(f"preconditioned {inner.name}", function, ("mean_square", *inner.state), inner.starts_at_z)


@functools.cache
def _feedback(inner: Rule) -> Rule:
    count = len(inner.state)

    def function(z: Tensor, grad: Tensor, dense: Tensor, *others: Any) -> None:
        state, (share, regrowth, *coefficients) = others[:count], others[count:]
        if not is_number(regrowth, 1):
            grad = torch.where(z == 0, regrowth * grad, grad)
        inner.function(z.add_(dense.sub_(z).mul_(share)), grad, *state, *coefficients)
        z.copy_(dense.copy_(flush(z)))

    return Rule(f"feedback {inner.name}", function, (DENSE, *inner.state), (DENSE, *inner.starts_at_z))
