"""Parameters that are updated in one call: by the fused kernel, in plain torch, or by compiled code."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from torch_splitting import _native
from torch_splitting._core import shards
from torch_splitting._core.devices import moved
from torch_splitting._native import IDENTITY, Columns, Kernel
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.rule import AGE, Rule, Update
from torch_splitting.optim._step.tiles import tiles
from torch_splitting.prox import formulas

State = dict[str, Any]
Job = Callable[[], None]


class Misfit(ValueError):
    """The tensors are not those that a batch was made for."""


def kind_of(param: Any) -> tuple[Any, ...]:
    """Return what the parameters of a batch have in common."""
    return type(param), param.device, param.dtype, getattr(param.grad, "dtype", None)


class Batch:
    """Parameters of one kind. It keeps no gradient, state or address, and so looks them up at each step."""

    def __init__(self, params: list[Tensor], rule: Rule, fused: bool) -> None:
        self.params, self.fused, self._kind = params, fused, kind_of(params[0])
        self.keys = rule.state + (precision.COMPENSATION,) * precision.is_compensated(params[0])
        self._state_dtype = precision.state_dtype(params[0])
        self._direct = fused and params[0].is_cpu and not any(map(Tensor.is_neg, params))
        self._sparse = False  # whether the last step had a sparse gradient, which DLPack is slow to refuse

    def bind(self, state: Mapping[Tensor, State], update: Update, kernel: Kernel, trace: bool) -> Job:
        """Return the call that takes the step, or raise `Misfit`. Nothing is written yet."""
        rule, params = update.rule, self.params
        coefficients = update.coefficients if update.by_age is None else update.at(self.age(state))
        direct = self._direct and not (update.ascends or self._sparse)
        if direct and (job := _native.bind(params, state, self.keys, (rule.name, coefficients), kernel)):
            return job  # the kernel has checked the tensors, far quicker than Python can
        columns = self.columns(state, update)
        self._sparse = any(grad.is_sparse for grad in columns[1])
        if trace and not self.fused:
            return partial(
                _run_whole, densified(columns), rule, *_as_tensors(coefficients, kernel, params[0])
            )
        run = partial(_native.step, rule=rule.name) if self.fused else partial(_run_plain, rule=rule)
        run = partial(run, coefficients=coefficients, kernel=kernel)
        if update.rests and kernel is IDENTITY and self._sparse:
            return partial(_run_on_rows, columns, run)
        return partial(run, densified(columns))

    def age(self, state: Mapping[Tensor, State]) -> int:
        """Return the number of steps that the parameters have taken, or raise `Misfit`."""
        ages = {state.get(param, {}).get(AGE) for param in self.params}
        if len(ages) > 1 or (age := ages.pop()) is None:
            raise Misfit("the parameters have not taken the same number of steps")
        return age

    def columns(self, state: Mapping[Tensor, State], update: Update) -> Columns:
        """Return this process's part of the parameters, the gradients and the state, or raise `Misfit`."""
        params: list[Any] = self.params
        try:
            states: list[Any] = list(map(state.get, params)) if self.keys else []
            columns = [params, [p.grad for p in params], *([s[key] for s in states] for key in self.keys)]
        except (KeyError, TypeError):
            raise Misfit("a parameter has no state") from None
        self._check(columns)
        if update.ascends:
            columns[1] = [-grad for grad in columns[1]]
        if not shards.is_sharded(params[0]):
            return columns
        increment_version(params)  # the step sees only their shards
        return [list(map(shards.local, column, params)) for column in columns]

    def _check(self, columns: Columns) -> None:
        if any(kind_of(param) != self._kind for param in self.params):
            raise Misfit("a parameter was moved or cast, or has no gradient")
        _, device, _, grad_dtype = self._kind
        shapes = [param.shape for param in self.params]
        expected = [("gradient", grad_dtype)] + [("state", self._state_dtype)] * len(self.keys)
        for column, (name, dtype) in zip(columns[1:], expected, strict=True):
            for param, shape, tensor in zip(self.params, shapes, column, strict=True):
                if tensor.dtype is not dtype or tensor.device != device or tensor.shape != shape:
                    raise Misfit(
                        f"a parameter ({_describe(param)}) does not fit its {name} ({_describe(tensor)}): "
                        "make the optimizer after moving, casting or resizing the model"
                    )


def _describe(tensor: Tensor) -> str:
    return f"shape {tuple(tensor.shape)}, {tensor.dtype}, {tensor.device}"


def densified(columns: Columns) -> Columns:
    """Return the columns with any sparse gradient made dense."""
    return [
        columns[0],
        [grad if grad.layout is torch.strided else grad.to_dense() for grad in columns[1]],
        *columns[2:],
    ]


def _run_on_rows(columns: Columns, run: Callable[[Columns], None]) -> None:
    """Step only the rows that a sparse gradient lists, on copies that are then written back."""
    rows, written = [], []
    for param, grad, *state in zip(*columns, strict=True):
        if grad.is_sparse:
            index = tuple((grad := grad.coalesce()).indices())
            written += [(whole, index, whole[index]) for whole in (param, *state)]
            param, *state = (part for *_, part in written[-1 - len(state) :])
            grad = grad.values()
        rows.append([param, grad, *state])
    run(densified(list(map(list, zip(*rows, strict=True)))))
    for whole, index, part in written:
        whole.index_put_(index, part)


def _advance(row: Sequence[Tensor], rule: Rule, coefficients: tuple[Any, ...], kernel: Kernel) -> None:
    """Take the step on one parameter, its gradient and its state, or on a tile of each."""
    param, grad, *state = row
    z = state.pop().add_(param) if len(state) > len(rule.state) else param  # the true value
    grad = grad if grad.dtype is z.dtype else grad.to(z.dtype)
    shared = {"dim": kernel.dim} if rule.has_metric else {}  # the slices of a group norm share their metric
    start = z.clone() if formulas.is_in_metric(kernel) else None
    reach = rule.function(z, grad, *state, *coefficients, **shared)
    if start is None or reach is None:
        formulas.evaluate_(kernel, z)
    else:
        z.copy_(formulas.evaluate_limited(kernel, z, reach, start))
    if z is not param:
        z.sub_(param.copy_(z))


def _run_plain(columns: Columns, rule: Rule, coefficients: tuple[float, ...], kernel: Kernel) -> None:
    on_tiles, dtype = formulas.ignores_position(kernel), precision.state_dtype(columns[0][0])
    if rule.has_metric and not on_tiles:  # the prox needs the metric of whole tensors
        return _run_whole(columns, rule, coefficients, kernel)
    # torch would turn a number into a tensor again for each tile. A rule may skip work for a 0 or a 1.
    tensors = zip(coefficients, torch.tensor(coefficients, dtype=dtype, device="cpu").unbind(), strict=True)
    factors = tuple(number if number in (0, 1) else tensor for number, tensor in tensors)
    for tile in tiles(columns):
        _advance(tile, rule, factors, kernel if on_tiles else IDENTITY)
    if not on_tiles:
        compensations = columns[-1] if precision.is_compensated(columns[0][0]) else ()
        for stored in itertools.zip_longest(columns[0], compensations):
            precision.store(*stored, formulas.evaluate(kernel, precision.load(*stored)))
    return None


def _run_whole(columns: Columns, rule: Rule, coefficients: tuple[Any, ...], kernel: Kernel) -> None:
    for row in zip(*columns, strict=True):
        _advance(row, rule, coefficients, kernel)


def _as_tensors(coefficients: tuple[float, ...], kernel: Kernel, like: Tensor) -> tuple[Any, Kernel]:
    """Make the coefficients tensors, so that compiled code is not specialised to their values."""

    def tensors(values: tuple[Any, ...]) -> Any:
        return tuple(v if v is None else moved(v, like.device, precision.state_dtype(like)) for v in values)

    affine = kernel.affine if kernel.affine == IDENTITY.affine else tensors(kernel.affine)
    kernel = kernel._replace(coefficients=tensors(kernel.coefficients), affine=affine)
    return tensors(coefficients), kernel._replace(weights=tensors((kernel.weights,))[0])


def passes_self_check(like: Tensor, update: Update, kernel: Kernel) -> bool:
    """Whether a kernel gives plain torch's result on made-up tensors. Each kind is tried once a device."""
    rule, device, dtype = update.rule, like.device, precision.state_dtype(like)
    # The real coefficients may hide a fault, as a step size of 0 does.
    numbers = tuple(0.3 + 0.05 * i for i in range(len(update.at(0)))), _native.for_any_shape(kernel)

    def trial(fused: bool) -> list[Tensor]:
        params, grads = (_native.samples(device, like.dtype, seed) for seed in (0, 1))
        states = [[x.abs_() for x in _native.samples(device, dtype, 2 + i)] for i in range(len(rule.state))]
        rests = [x.mul_(1e-4) for x in _native.samples(device, dtype, 9) if precision.is_compensated(like)]
        columns = [params, grads, *states, *filter(None, [rests])]
        _native.step(columns, rule.name, *numbers) if fused else _run_plain(columns, rule, *numbers)
        values = itertools.starmap(precision.load, itertools.zip_longest(params, rests))
        return list(itertools.chain(values, *states))

    return _native.verified(device, (like.dtype, rule.name, kernel.name), trial)
