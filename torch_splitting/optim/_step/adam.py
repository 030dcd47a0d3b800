"""The rules in Adam's metric, and their step with an operator that needs a coarser metric than theirs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_splitting._core import shards
from torch_splitting._core.numerics import is_number
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.prox_stage import acts_on_shards, checked_results
from torch_splitting.optim._step.rule import Rule, advance_square_, averaged, flush
from torch_splitting.prox import Prox
from torch_splitting.prox._builtin import is_builtin
from torch_splitting.prox._metric import coarsened, prox_in_metric
from torch_splitting.prox.formulas import slice_means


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

    def square(self, grad: Tensor, mean: Tensor) -> Tensor:
        """Advance the mean square, and return it."""
        return advance_square_(mean, grad, self.square_beta, self.square_rest)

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


def _adam(
    z: Tensor, grad: Tensor, average: Tensor, mean_square: Tensor, *numbers: Any, dim: int | None
) -> Tensor:
    adam = Adam(*numbers)
    adam.square(grad, mean_square)
    reach = adam.reach(mean_square if dim is None else slice_means(mean_square, dim))
    adam.decay_(z).sub_(adam.pull(grad, average).mul_(reach))
    return reach


def _dense_adam(
    z: Tensor, grad: Tensor, average: Tensor, mean_square: Tensor, dense: Tensor, *numbers: Any
) -> None:
    share, regrowth, adam = *numbers[:2], Adam(*numbers[2:])
    move = adam.pull(grad, average).mul_(adam.reach(adam.square(grad, mean_square)))
    if not is_number(regrowth, 1):
        move = torch.where(z == 0, move * regrowth, move)
    adam.decay_(z.add_(dense.sub_(z).mul_(share))).sub_(move)
    z.copy_(dense.copy_(flush(z)))


ADAM = Rule("adam", _adam, ("exp_avg", "exp_avg_sq"), has_metric=True)
DENSE_ADAM = Rule("dense adam", _dense_adam, (*ADAM.state, "dense"), starts_at_z=("dense",))

Rows = Mapping[Tensor, tuple[Sequence[Tensor], Adam]]  # the local tensors of each parameter that is to move


def step_in_blocks(prox: Prox, lr: float, members: list[Tensor], rows: Rows) -> None:
    """Take a step in plain torch, with one d for each part of the group that the operator couples."""
    for params in [members] if prox.joint and rows else [[param] for param in rows]:
        _step_together(prox, lr, params, rows)


def _step_together(prox: Prox, lr: float, params: list[Tensor], rows: Rows) -> None:
    # A mean over a tensor needs all of it, so user code never stays on shards.
    local = is_builtin(prox) and acts_on_shards(prox, params)
    gather = (lambda part, _: part) if local else shards.gather
    scatter = (lambda whole, _: whole) if local else shards.scatter
    squares: list[Tensor] = []
    values: list[Tensor] = []
    pulls: list[Tensor] = []
    for param in params:
        if param in rows:
            (z, grad, average, mean_square, *rest), adam = rows[param]
            grad = grad.to(average.dtype)
            square = adam.square(grad, mean_square) * adam.root_scale**2
            value, pull = adam.decay_(precision.load(z, *rest).clone()), adam.pull(grad, average)
        else:  # it takes part in a joint operator, and stays as it is
            value = shards.local(param).detach().to(precision.state_dtype(param), copy=True)
            square = pull = torch.zeros_like(value)
        for column, part in zip((squares, values, pulls), (square, value, pull), strict=True):
            column.append(gather(part, param))

    eps = next(iter(rows.values()))[1].eps
    reaches = [1 / (square.sqrt() + eps) for square in coarsened(prox, squares)]
    points = [value.sub_(pull * reach) for value, pull, reach in zip(values, pulls, reaches, strict=True)]
    results = prox_in_metric(prox, points, [lr * r for r in reaches]) if lr else prox.prox_group(points, 0.0)
    for param, result in zip(params, checked_results(prox, points, results), strict=True):
        if param in rows:
            z, _, _, _, *rest = rows[param][0]
            precision.store(z, rest[0] if rest else None, scatter(result, param))
