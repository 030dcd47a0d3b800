"""A step in Adam's metric with an operator that has no fused formula, in plain torch.

Where the gradient is tiny, so is d, and the prox at step lr/d would erase a weight at once. So a penalty may
take a weight at most lr beyond the way from its start to the point of its gradient step. A blockwise operator
is clamped there, as in the kernels. For any other a clamp would spoil what the prox is for, such as a low
rank, so its d is raised instead. Neither moves a fixed point.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from torch_splitting._core import shards
from torch_splitting._core.random_state import rewinder
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.adam import Adam
from torch_splitting.optim._step.prox_stage import acts_on_shards, checked_results
from torch_splitting.prox import Prox
from torch_splitting.prox._builtin import is_builtin, sheltered
from torch_splitting.prox._metric import coarsened, prox_in_metric
from torch_splitting.prox.formulas import held_near

# At this step a penalty does nothing and a constraint still holds. User code may divide by its step.
_NO_STEP = 1e-30
# Each try at least halves the step, so these take d from eps = 1e-8 to above 1e4.
_MOST_TRIES = 40


class Row(NamedTuple):
    """This process's part of a parameter that is to move, with its gradient, state and coefficients."""

    param: Tensor
    grad: Tensor
    average: Tensor
    squares: Sequence[Tensor]
    compensation: Tensor | None
    adam: Adam

    @classmethod
    def of(cls, tensors: Sequence[Tensor], adam: Adam) -> "Row":
        """Name the tensors of a row of `Columns`."""
        param, grad, average, *squares = tensors
        compensation = squares.pop() if precision.is_compensated(param) else None
        return cls(param, grad.to(average.dtype), average, squares, compensation, adam)


class _Descent(NamedTuple):
    """A tensor's gradient step, which leads from `start` to `decayed` − `pull`/d."""

    start: Tensor
    decayed: Tensor
    pull: Tensor
    mean_square: Tensor


def step_in_blocks(prox: Prox, lr: float, members: list[Tensor], rows: Mapping[Tensor, Row]) -> None:
    """Take a step with one d for each part of the group that the operator couples."""
    if prox.joint and rows:
        _step_together(prox, lr, members, rows)
    else:
        for param in rows:
            _step_together(prox, lr, [param], rows)


def _step_together(prox: Prox, lr: float, params: list[Tensor], rows: Mapping[Tensor, Row]) -> None:
    # A mean over a tensor needs all of it, so user code never stays on shards.
    gathered = not (is_builtin(prox) and acts_on_shards(prox, params))
    descents = []
    for param in params:
        descent = _descend(rows[param]) if param in rows else _stay(param)
        if gathered:
            descent = _Descent(*(shards.gather(part, param) for part in descent))
        descents.append(descent)

    eps = next(iter(rows.values())).adam.eps
    squares = coarsened(prox, [descent.mean_square for descent in descents])
    reaches = [1 / (square.sqrt() + eps) for square in squares]
    if lr == 0:
        results = _at_step(prox, _points(descents, reaches), 0.0)
    elif prox.blockwise:
        results = _clamped(prox, lr, descents, reaches)
    else:
        results = _shortened(prox, lr, descents, reaches)

    for param, result in zip(params, results, strict=True):
        if param in rows:
            own = shards.scatter(result, param) if gathered else result
            precision.store(rows[param].param, rows[param].compensation, own)


def _descend(row: Row) -> _Descent:
    """Advance a parameter's averages, and return its step."""
    start = precision.load(row.param, row.compensation)
    mean_square = row.adam.square(row.grad, *row.squares) * row.adam.root_scale**2
    pull = row.adam.pull(row.grad, row.average)
    return _Descent(start, row.adam.decay_(start.clone()), pull, mean_square)


def _stay(param: Tensor) -> _Descent:
    """Return the step of a parameter with no gradient, which only takes part in a joint operator."""
    start = shards.local(param).detach().to(precision.state_dtype(param))
    nothing = start.new_zeros(start.shape)
    return _Descent(start, start, nothing, nothing)


def _points(descents: list[_Descent], reaches: list[Tensor]) -> list[Tensor]:
    return [each.decayed - each.pull * reach for each, reach in zip(descents, reaches, strict=True)]


def _at_step(prox: Prox, points: list[Tensor], step: float) -> list[Tensor]:
    copies = [sheltered(prox, point) for point in points]
    return checked_results(prox, points, prox.prox_group(copies, step))


def _in_metric(prox: Prox, points: list[Tensor], lr: float, reaches: list[Tensor]) -> list[Tensor]:
    copies = [sheltered(prox, point) for point in points]
    return checked_results(prox, points, prox_in_metric(prox, copies, [lr * reach for reach in reaches]))


def _held(results: list[Tensor], descents: list[_Descent], points: list[Tensor], lr: float) -> list[Tensor]:
    triples = zip(results, descents, points, strict=True)
    return [held_near(result, descent.start, point, lr) for result, descent, point in triples]


def _clamped(prox: Prox, lr: float, descents: list[_Descent], reaches: list[Tensor]) -> list[Tensor]:
    """Return the prox within the limit. Any constraint in the operator then has the last word."""
    points = _points(descents, reaches)
    results = _held(_in_metric(prox, points, lr, reaches), descents, points, lr)
    return results if prox.finite else _at_step(prox, results, _NO_STEP)


def _shortened(prox: Prox, lr: float, descents: list[_Descent], reaches: list[Tensor]) -> list[Tensor]:
    """Return the prox in a metric that is raised until the penalty keeps within the limit."""
    points = _points(descents, reaches)
    if prox.indicator:
        return _in_metric(prox, points, lr, reaches)
    rewind = rewinder(points)  # so that code which draws random numbers draws the same at each try
    first = results = _in_metric(prox, points, lr, reaches)
    for _ in range(_MOST_TRIES):
        overshoot = _overshoot(results, descents, points, lr)
        if overshoot > 0 and not prox.finite:  # what a constraint does is not the penalty's doing
            rewind()
            overshoot = _overshoot(results, descents, _at_step(prox, points, _NO_STEP), lr)
        if not overshoot > 0:  # NaN passes too
            return results
        reaches = [reach / (2 + overshoot) for reach in reaches]
        points = _points(descents, reaches)
        rewind()
        results = _in_metric(prox, points, lr, reaches)
    return first  # the move does not depend on the step, so it is no penalty's


def _overshoot(results: list[Tensor], descents: list[_Descent], points: list[Tensor], lr: float) -> float:
    """Return how far a result lies beyond the limit at most, in units of lr."""
    pairs = zip(results, _held(results, descents, points, lr), strict=True)
    return max((float((z - held).abs().max()) for z, held in pairs if z.numel()), default=0.0) / lr
