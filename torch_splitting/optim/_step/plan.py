"""One parameter group's step: worked out once, and again only when something that it rests on changes."""

import operator
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_splitting import _native
from torch_splitting._core import shards
from torch_splitting._native import IDENTITY, Kernel
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.adam import Adam
from torch_splitting.optim._step.batch import Batch, Job, Misfit, State, densified, kind_of, passes_self_check
from torch_splitting.optim._step.blocks import Row, step_in_blocks
from torch_splitting.optim._step.damage import EmptyTensors, Notice
from torch_splitting.optim._step.precision import COMPENSATION
from torch_splitting.optim._step.prox_stage import CutMemory, acts_on_shards, apply_prox_, taking_part
from torch_splitting.optim._step.reloads import Projection, Reloads, follow_dense
from torch_splitting.optim._step.rule import AGE, DENSE, Update
from torch_splitting.prox import Prox
from torch_splitting.prox._builtin import is_builtin, trusted_kernel
from torch_splitting.prox._metric import limited_kernel

Options = dict[str, Any]

_UNTRAINED = (
    "{names} had no gradient so far, and {prox!r} does not prune what does not train. Leave such tensors out "
    "of the group, as with param_groups(exclude=...)"
)


def _is_constant(value: Any) -> bool:
    """Whether an option can change only by being replaced. A tensor or a list may be edited in place."""
    return value is None or type(value) in (float, int, bool, str, tuple) or callable(value)


def kernel_for(prox: Prox | None, update: Update, params: list[Tensor]) -> Kernel | None:
    """Return the formula that applies the prox along with the rule, or None if it must run apart."""
    if prox is None:
        return IDENTITY
    if update.rule.has_metric and not prox.axis_aligned:
        kernel = limited_kernel(prox, update.prox_step)
    else:
        kernel = trusted_kernel(prox, update.prox_step)
    return kernel if kernel is not None and acts_on_shards(prox, params) else None


def insist_on_fused(prox: Prox | None, update: Update, params: list[Tensor]) -> None:
    """Refuse `fused=True` for a group whose whole step cannot run in the extension."""
    kernel = kernel_for(prox, update, params)
    selects = prox is not None and prox.magnitude_selection([]) is not None and all(p.is_cpu for p in params)
    if kernel is None and not selects:
        raise ValueError(f"fused=True cannot be met: the prox {prox!r} has no kernel for these parameters")
    for param in params:
        _fuses(True, param, param.dtype, kernel or IDENTITY)


def _fuses(wish: bool | None, param: Tensor, grad_dtype: torch.dtype, kernel: Kernel) -> bool:
    """Whether the extension is to update this parameter. If it must and cannot, raise with the reason."""
    if wish is False:
        return False
    if (reason := _native.why_not_fused(param, grad_dtype, kernel)) and wish:
        raise ValueError(f"fused=True cannot be met: {reason}")
    return reason is None


class Plan:
    """A group's checked options, its formula and its batches. Planning writes to no tensor.

    Attributes:
        checked: Each option as its own check returned it.
        options: Those, with what the optimizer derives from them.
        params: The parameters that have a gradient.
        new_state: The state that this step starts, for the optimizer to adopt once it has run.
        notices: What to warn of once the step is over.
    """

    options: Options
    update: Update
    prox: Prox | None = None

    def __init__(self) -> None:
        self.checked: Options = {}
        self.params: list[Tensor] = []
        self.new_state: dict[Tensor, State] = {}
        self.notices: list[Notice] = []
        self._empty_tensors, self._reloads, self._cuts = EmptyTensors(), Reloads(), CutMemory()
        self._told_untrained = False
        self._seen: dict[str, Any] = {}
        self._members: list[Tensor] = []
        self._idle: list[Tensor] = []
        self._batches: list[Batch] = []
        self._jobs: list[Job] = []
        self._entries = 0  # those of the optimizer's state, when the batches were made
        self._fitted: Any = None  # the shapes and devices that the prox has accepted
        self._basis: Any = None  # what the batches rest on, beside the tensors

    def edits(self, group: Mapping[str, Any]) -> list[str]:
        """Return the entries of the group that may have changed since `revise`."""
        return [name for name, value in group.items() if self._seen.get(name, self) is not value]

    def revise(self, group: Mapping[str, Any], checked: Options, options: Options, update: Update) -> None:
        """Take new options. The batches stay, unless the rule or the kind of formula changes."""
        self._fitted = self._fitted if options["prox"] is self.prox else None
        self.checked, self.options, self.update, self.prox = checked, options, update, options["prox"]
        self._seen = {}  # so that what is refused here is refused at the next step too
        self._choose_formula()
        self._seen = {k: v for k, v in group.items() if k not in checked or _is_constant(v)}

    def bind(self, members: list[Tensor], state: Mapping[Tensor, State], trace: bool) -> None:
        """Check the tensors as they are now, and make the calls of this step ready."""
        if len(members) != len(self._members) or not all(map(operator.is_, members, self._members)):
            self._members, self._basis, self._fitted = list(members), None, None
            self._empty_tensors, self._cuts = EmptyTensors(), CutMemory()
        if (prox := self.prox) is not None and not prox.separable:
            self._check_fit(prox)
        self._state, self._trace, self.new_state = state, trace, {}
        if not self._binds_as_planned():
            self._make_batches()

    def prepare(self) -> None:
        """Look at the weights as the step finds them, once every group has passed its checks."""
        copies = self.update.rule.starts_at_z
        if DENSE in copies and self._reloads.is_blank():  # any state is from a checkpoint
            follow_dense(self._projection(), self._state, copies, is_exact=False)
        elif copies:
            self.follow_reloads()
        if self.prox is not None:
            self._empty_tensors.before(self.prox, self.params)

    def follow_reloads(self) -> None:
        """Bring the state's copies of the weights in line with any that have changed since the last step."""
        if not self._reloads.is_blank():
            self._reloads.follow(self._state)

    def review(self) -> None:
        """Look at the weights as the step has left them."""
        if (copies := self.update.rule.starts_at_z) and self.params:
            self._reloads.note(self._projection(), copies)
        if self.prox is not None:
            self.notices += self._empty_tensors.after(self.prox)

    def run(self) -> list[Job]:
        """Take the step, but for the plain arithmetic that `torch.compile` is to fuse, which is returned."""
        jobs, self._jobs, left = self._jobs, [], []  # the jobs hold the gradients, which the user may free
        if self._in_blocks:
            jobs[0]()
            return []
        for batch, job in zip(self._batches, jobs, strict=True):
            left.append(job) if self._trace and not batch.fused else job()
        if self.prox is not None and self.kernel is None:
            self._apply(self.prox)
        return left

    def cancel(self) -> None:
        """Drop the calls of this step."""
        self._jobs = []

    def state_of(self, param: Tensor) -> State:
        """Return a parameter's state, which may be new in this step."""
        return self.new_state[param] if param in self.new_state else self._state.get(param, {})

    def tensors(self) -> list[State]:
        """Return the local shard of each parameter, under "param", and of its state."""
        wholes = ({"param": param} | self.state_of(param) for param in self.params)
        return [{k: shards.local(v) for k, v in whole.items() if isinstance(v, Tensor)} for whole in wholes]

    def _untrained(self) -> list[Tensor]:
        return [param for param in self._idle if param not in self._state]

    def _projection(self) -> Projection:
        members = self._members
        if self.prox is not None and (untrained := set(self._untrained())):
            members = taking_part(self.prox, members, lambda param: param not in untrained)
        return Projection(self.prox, self.update.prox_step, members, self.params)

    def _apply(self, prox: Prox) -> None:
        active = {param: self.state_of(param).get(COMPENSATION) for param in self.params}
        apply_prox_(prox, self.update.prox_step, self._projection().members, active, self._cuts)
        is_limit = prox.indicator and not prox.elementwise
        if is_limit and active and not self._told_untrained and (untrained := self._untrained()):
            self.notices.append(Notice(_UNTRAINED, untrained))
            self._told_untrained = True

    def _choose_formula(self) -> None:
        self.kernel = kernel_for(self.prox, self.update, self._members)
        apart = self.prox is not None and self.kernel is None
        self._in_blocks = apart and self.update.rule.has_metric and not self.options["prox"].axis_aligned
        self.runs_user_code = self.kernel is None and not is_builtin(self.prox)
        if self.options["fused"] and self.kernel is None:
            insist_on_fused(self.prox, self.update, self._members)

    def _check_fit(self, prox: Prox) -> None:
        if (layout := [(param.shape, param.device) for param in self._members]) != self._fitted:
            prox.check_group(self._members)
            self._fitted = layout

    def _rests_on(self) -> tuple[Any, ...]:
        return self.update.rule, self.kernel and self.kernel.name, self.options["fused"]

    def _binds_as_planned(self) -> bool:
        if (
            len(self._state) < self._entries
            or self._basis != self._rests_on()
            or (self._idle and any(p.grad is not None for p in self._idle))
        ):
            return False
        try:
            self._bind_batches(self._state)
        except Misfit:
            return False
        return True

    def _bind_batches(self, state: Mapping[Tensor, State]) -> None:
        if self._in_blocks:
            rows = {}
            for batch in self._batches:
                adam = Adam(*self.update.at(batch.age(state)))
                columns = densified(batch.columns(state, self.update))
                for param, *tensors in zip(batch.params, *columns, strict=True):
                    rows[param] = Row.of(tensors, adam)
            prox, lr = self.options["prox"], self.update.prox_step
            self._jobs = [partial(step_in_blocks, prox, lr, self._members, rows)]
            return
        self._trace &= self.kernel is not None  # a prox that runs apart has to follow the rule at once
        self._jobs = [b.bind(state, self.update, self.kernel or IDENTITY, self._trace) for b in self._batches]

    def _make_batches(self) -> None:
        self._basis = None
        self._choose_formula()
        self.params = [param for param in self._members if param.grad is not None]
        self._idle = [param for param in self._members if param.grad is None]
        kinds: dict[tuple[Any, ...], list[Tensor]] = {}
        for param in self.params:
            kinds.setdefault((self._state.get(param, {}).get(AGE, 0), *kind_of(param)), []).append(param)
        self._batches, kernel = [], self.kernel or IDENTITY
        for (*_, grad_dtype), params in kinds.items():
            fused = _fuses(self.options["fused"], params[0], grad_dtype, kernel)
            if not fused and self.options["fused"] is None:
                _native.announce_fallback(params[0].device.type)
            if fused and not params[0].is_cpu and not passes_self_check(params[0], self.update, kernel):
                fused = _fuses(self.options["fused"], params[0], grad_dtype, kernel)  # False, or an error
            self._batches.append(batch := Batch(params, self.update.rule, fused))
            keys = batch.keys + (AGE,) * (self.update.by_age is not None)
            for param in params:
                if (old := self._state.get(param)) is None or old.keys() != set(keys):
                    self.new_state[param] = self._renewed(param, old or {}, keys)
        self._bind_batches({param: self.state_of(param) for param in self.params})
        self._basis, self._entries = (
            self._rests_on(),
            len(self._state) + sum(p not in self._state for p in self.new_state),
        )

    def _renewed(self, param: Tensor, old: State, keys: tuple[str, ...]) -> State:
        """Start the state that is missing, and drop what an option no longer uses, as it would go stale."""
        state: State = {k: old[k] if k in old else 0 if k == AGE else precision.zeros(param) for k in keys}
        for key in set(self.update.rule.starts_at_z) - old.keys():
            state[key].copy_(precision.load(param, old.get(COMPENSATION)))
        for key, value in self.update.starts_at:
            if key not in old:
                state[key].fill_(value)
        return state
