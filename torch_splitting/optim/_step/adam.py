"""The rules in Adam's metric, in plain torch."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_splitting._core.numerics import is_number
from torch_splitting.optim._step.rule import DENSE, Rule, advance_square_, averaged, flush
from torch_splitting.prox.formulas import slice_means

MOMENTS = ("exp_avg", "exp_avg_sq")


class Adam(NamedTuple):
    """The coefficients of `Adam` in csrc/rules.h, with the same parts of a step."""

    decay: Any
    beta: Any
    rest: Any
    square_beta: Any
    square_rest: Any
    eps: Any
    ahead: Any
    behind: Any
    root_scale: Any

    def square(self, grad: Tensor, mean: Tensor, largest: Tensor | None = None) -> Tensor:
        """Advance the mean square. Return it, or under AMSGrad the largest that it has been."""
        advance_square_(mean, grad, self.square_beta, self.square_rest)
        return mean if largest is None else largest.clamp_(min=mean)

    def reach(self, mean_square: Tensor) -> Tensor:
        """Return 1/d."""
        return mean_square.sqrt().mul_(self.root_scale).add_(self.eps).reciprocal_()

    def decay_(self, z: Tensor) -> Tensor:
        """Apply the weight decay."""
        return z if is_number(self.decay, 0) else z.sub_(z * self.decay)

    def pull(self, grad: Tensor, last: Tensor) -> Tensor:
        """Advance the average, and return the step size times the reflected gradient."""
        average = averaged(last, grad, grad, 0, self.beta, self.rest)
        pull = (average * self.ahead).sub_(last.mul_(self.behind))
        last.copy_(average)
        return pull


def _split(others: Sequence[Any]) -> tuple[Sequence[Any], Adam]:
    """Divide a rule's last arguments into those before Adam's coefficients, and these."""
    count = len(Adam._fields)
    return others[:-count], Adam(*others[-count:])


def _adam(z: Tensor, grad: Tensor, *others: Any, dim: int | None) -> Tensor:
    (average, *squares), adam = _split(others)
    mean_square = adam.square(grad, *squares)
    reach = adam.reach(mean_square if dim is None else slice_means(mean_square, dim))
    adam.decay_(z).sub_(adam.pull(grad, average).mul_(reach))
    return reach


def _dense_adam(z: Tensor, grad: Tensor, *others: Any) -> None:
    (average, *squares, dense, share, regrowth), adam = _split(others)
    move = adam.pull(grad, average).mul_(adam.reach(adam.square(grad, *squares)))
    if not is_number(regrowth, 1):
        move = torch.where(z == 0, move * regrowth, move)
    adam.decay_(z.add_(dense.sub_(z).mul_(share))).sub_(move)
    z.copy_(dense.copy_(flush(z)))


@functools.cache
def adam_rule(*, amsgrad: bool, dense: bool) -> Rule:
    """Return Adam's rule or AMSGrad's, on the weights or on a dense copy of them."""
    name, state = ("amsgrad", (*MOMENTS, "max_exp_avg_sq")) if amsgrad else ("adam", MOMENTS)
    if dense:
        return Rule(f"dense {name}", _dense_adam, (*state, DENSE), starts_at_z=(DENSE,))
    return Rule(name, _adam, state, has_metric=True)
