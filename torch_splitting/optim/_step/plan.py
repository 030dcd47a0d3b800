"""One parameter group's part in a step: checked in full when it is made, and only then run."""

import operator
from collections.abc import Mapping
from types import NoneType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from torch_splitting import _native
from torch_splitting._core import shards
from torch_splitting._native import Kernel
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim._step import precision, self_check
from torch_splitting.optim._step.batch import Batch
from torch_splitting.optim._step.precision import COMPENSATION
from torch_splitting.optim._step.prox_stage import apply_prox_
from torch_splitting.optim._step.rule import Update
from torch_splitting.optim.base import Options
from torch_splitting.prox import Prox, TopK
from torch_splitting.prox._builtin import is_builtin

IDENTITY = Kernel("identity")

State = dict[str, Any]
Columns = list[list[Tensor]]


def kernel_for(prox: Prox | None, step: float, params: list[Tensor]) -> Kernel | None:
    """Return the formula that applies the prox along with the rule, or None if it must run apart."""
    if prox is None:
        return IDENTITY
    kernel = prox.kernel(step) if is_builtin(prox) else None
    if kernel is None or prox.separable:
        return kernel
    if kernel.name == "group_lasso":
        return kernel if all(shards.splits_only(param, kernel.dim) for param in params) else None
    return None if any(map(shards.is_sharded, params)) else kernel


def why_not_fused(param: Tensor, grad_dtype: torch.dtype, kernel: Kernel) -> str | None:
    """Return None if the extension can update this parameter, or else the reason."""
    if type(param) not in (torch.nn.Parameter, Tensor) and not shards.is_sharded(param):
        return f"a parameter is a {type(param).__name__}, whose memory the kernels cannot read"
    if grad_dtype != param.dtype:
        return f"a {param.dtype} parameter has a {grad_dtype} gradient"
    if not _native.has_formula(kernel, param.device):
        return f"{kernel.name} has no kernel for {param.device.type} tensors"
    return _native.why_unsupported(param.device, param.dtype)


def insist_on_fused(prox: Prox | None, params: list[Tensor]) -> None:
    """Refuse `fused=True` for a group whose whole step cannot run in the extension."""
    kernel = kernel_for(prox, 1.0, params)
    if kernel is None and not (type(prox) is TopK and all(p.is_cpu for p in params)):
        raise ValueError(f"fused=True cannot be met: the prox {prox!r} has no kernel for these parameters")
    for param in params:
        if reason := why_not_fused(param, param.dtype, kernel or IDENTITY):
            raise ValueError(f"fused=True cannot be met: {reason}")


class GroupStep:
    """The tensors of a group that have a gradient, sorted into batches. Making one changes nothing."""

    def __init__(self, group: Group, options: Options, update: Update, state: Mapping[Tensor, State]) -> None:
        self.group, self.options, self.update = group, options, update
        self.prox: Prox | None = options["prox"]
        if self.prox is not None and not self.prox.separable:
            self.prox.check_group(group["params"])
        self.kernel = kernel_for(self.prox, update.prox_step, group["params"])
        self.runs_user_code = self.kernel is None and not is_builtin(self.prox)
        if options["fused"] and self.kernel is None:
            insist_on_fused(self.prox, group["params"])

        self._saved_state = state
        self.new_state: dict[Tensor, State] = {}  # for the optimizer to adopt once the step has run
        self.params: list[Tensor] = group["params"]
        grads = [param.grad for param in self.params]
        if NoneType in map(type, grads):
            self.params = [param for param in self.params if param.grad is not None]
            grads = [grad for grad in grads if grad is not None]
        self.batches = self._as_one_batch(grads) or self._sorted_into_batches()

    def state_of(self, param: Tensor) -> State:
        """Return a parameter's state, which may be new in this step."""
        return self.new_state.get(param) or self._saved_state.get(param, {})

    def run(self) -> None:
        """Take the step."""
        for batch in self.batches:
            batch.run()
        if self.prox is not None and self.kernel is None:
            active = {param: self.state_of(param).get(COMPENSATION) for param in self.params}
            apply_prox_(self.prox, self.update.prox_step, self.group["params"], active)

    def set_aside_for_tracing(self) -> list[Batch]:
        """Remove and return the batches that `torch.compile` can improve on."""
        if self.kernel is None:
            return []
        plain = [batch.for_tracing() for batch in self.batches if not batch.fused]
        self.batches = [batch for batch in self.batches if batch.fused]
        return plain

    def snapshot(self) -> list[State]:
        """Copy the local shard of each parameter, under "param", and of its state."""
        return [{key: tensor.clone() for key, tensor in live.items()} for live in self.tensors()]

    def restore(self, snapshot: list[State]) -> None:
        """Undo `run`."""
        for live, saved in zip(self.tensors(), snapshot, strict=True):
            for key, tensor in live.items():
                tensor.copy_(saved[key])

    def tensors(self) -> list[State]:
        """Return the tensors that `snapshot` copies."""
        wholes = ({"param": param} | self.state_of(param) for param in self.params)
        return [{k: shards.local(v) for k, v in whole.items() if isinstance(v, Tensor)} for whole in wholes]

    def _as_one_batch(self, grads: list[Any]) -> list[Batch]:
        """Take the usual case, if the kernel finds that it is one: for small tensors, checks are the cost."""
        if not (grads and self.params[0].is_cpu and self._is_fused(self.params[0], grads[0].dtype)):
            return []
        if shards.is_sharded(self.params[0]) or (columns := self._saved_columns(self.params)) is None:
            return []
        batch = self._batch(self.params, grads, columns, fused=True)
        return [batch] if batch.bind() else []

    def _sorted_into_batches(self) -> list[Batch]:
        kinds: dict[tuple[Any, ...], list[Any]] = {}
        for param in self.params:
            kinds.setdefault((type(param), param.device, param.dtype, param.grad.dtype), []).append(param)  # type: ignore[union-attr]
        return [self._checked_batch(params) for params in kinds.values()]

    def _checked_batch(self, params: list[Any]) -> Batch:
        grads = [g if (g := param.grad).layout is torch.strided else g.to_dense() for param in params]
        fused = self._is_fused(params[0], grads[0].dtype)
        if (columns := self._saved_columns(params)) is None:
            states = [self._renewed(param, self._keys(param)) for param in params]
            columns = [[state[key] for state in states] for key in self._keys(params[0])]
        _check_fit(params, [grads], grads[0].dtype, "gradient")
        _check_fit(params, columns, precision.state_dtype(params[0]), "state")
        if shards.is_sharded(params[0]):
            increment_version(params)  # the batch sees only their shards
            grads = list(map(shards.local, grads, params))
            params, *columns = [list(map(shards.local, column)) for column in (params, *columns)]
        batch = self._batch(params, grads, columns, fused)
        if fused and not params[0].is_cpu and not self_check.passes(batch):
            batch.fused = self._is_fused(params[0], grads[0].dtype)  # now False, or an error
        return batch

    def _batch(self, params: list[Tensor], grads: list[Tensor], columns: Columns, fused: bool) -> Batch:
        rule, coefficients, *_ = self.update
        compensations = columns.pop() if len(columns) > len(rule.state) else []
        return Batch(
            params, grads, columns, compensations, rule, coefficients, self.kernel or IDENTITY, fused
        )

    def _is_fused(self, param: Tensor, grad_dtype: torch.dtype) -> bool:
        if self.options["fused"] is False:
            return False
        if (reason := why_not_fused(param, grad_dtype, self.kernel or IDENTITY)) and self.options["fused"]:
            raise ValueError(f"fused=True cannot be met: {reason}")
        return reason is None

    def _keys(self, param: Tensor) -> tuple[str, ...]:
        return self.update.rule.state + ((COMPENSATION,) if precision.is_compensated(param) else ())

    def _saved_columns(self, params: list[Tensor]) -> Columns | None:
        """Return the state, one list for each key, or None if some of it has yet to be made."""
        if not (keys := self._keys(params[0])):
            return []
        saved = self._saved_state  # a tensor's hash is Python code, so one group reads it in order instead
        in_order = len(saved) == len(params) and all(map(operator.is_, saved, params))
        states: list[Any] = list(saved.values() if in_order else map(saved.get, params))
        try:
            return [[state[key] for state in states] for key in keys] if len(states[0]) == len(keys) else None
        except (KeyError, TypeError):
            return None

    def _renewed(self, param: Tensor, keys: tuple[str, ...]) -> State:
        """Start the state that is missing, and drop what an option no longer uses, as it would go stale."""
        old = self._saved_state.get(param, {})
        state = {key: old[key] if key in old else precision.zeros(param) for key in keys}
        for key in set(self.update.rule.starts_at_z) - old.keys():
            state[key].copy_(precision.load(param, old.get(COMPENSATION)))
        for key, value in self.update.starts_at:
            if key not in old:
                state[key].fill_(value)
        self.new_state[param] = state
        return state


def _check_fit(params: list[Tensor], columns: Columns, dtype: torch.dtype, name: str) -> None:
    device = params[0].device
    for column in columns:
        for param, tensor in zip(params, column, strict=True):
            if tensor.dtype is not dtype or tensor.device != device or tensor.shape != param.shape:
                raise ValueError(
                    f"a parameter ({_describe(param)}) does not fit its {name} ({_describe(tensor)}): "
                    "make the optimizer after moving, casting or resizing the model"
                )


def _describe(tensor: Tensor) -> str:
    return f"shape {tuple(tensor.shape)}, {tensor.dtype}, {tensor.device}"
