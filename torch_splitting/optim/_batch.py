"""Tensors that are updated in one call, by the fused kernel or in plain torch."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_splitting import _native
from torch_splitting._native import Kernel
from torch_splitting._tensor_list import TensorList
from torch_splitting.optim import _precision
from torch_splitting.optim._rule import Rule
from torch_splitting.prox import formulas

# Plain torch makes temporaries as large as the tensors of one call. These bound them, on the CPU so
# that they stay in cache.
_PLAIN_ELEMENTS_CPU = 1 << 16
_PLAIN_ELEMENTS_ELSEWHERE = 1 << 25


@dataclass(slots=True)
class Batch:
    """Local tensors of one device and dtype, with the update that they are due."""

    params: list[Tensor]
    grads: list[Tensor]
    states: list[list[Tensor]]  # one list for each key of the rule's state
    compensations: list[Tensor]  # empty unless the parameters have 16 bits
    rule: Rule
    coefficients: tuple[Any, ...]
    kernel: Kernel
    fused: bool
    _bound: _native.Step | None = field(default=None, init=False)

    def run(self) -> None:
        """Update the parameters and the state in place."""
        if self.fused:
            (self._bound or self._native_step()).run()
        else:
            for part in self._parts():
                self._run_foreach(part)

    def bind(self) -> bool:
        """Have the CPU kernel check the tensors, and return whether it takes them as they are."""
        self._bound = self._native_step()
        return self._bound.bind()

    def _native_step(self) -> _native.Step:
        tensors = self.params, self.grads, self.states, self.compensations
        return _native.Step(*tensors, self.rule.name, self.coefficients, self.kernel)

    def for_tracing(self) -> "Batch":
        """Make the coefficients tensors, so that compiled code is not specialised to their values."""
        dtype, device = _precision.state_dtype(self.params[0]), self.params[0].device

        def tensors(values: tuple[float, ...]) -> Any:
            return tuple(torch.tensor(value, dtype=dtype, device=device) for value in values)

        affine = (
            self.kernel.affine if self.kernel.affine == formulas.NO_CHANGE else tensors(self.kernel.affine)
        )
        kernel = self.kernel._replace(coefficients=tensors(self.kernel.coefficients), affine=affine)
        return replace(self, kernel=kernel, coefficients=tensors(self.coefficients))

    def run_traced(self) -> None:
        """Do as `run` does, tensor by tensor, for `torch.compile` to fuse."""
        for i, param in enumerate(self.params):
            compensation = self.compensations[i] if self.compensations else None
            z, state = _precision.load(param, compensation), [column[i] for column in self.states]
            point, *advanced = self.rule.function(z, self.grads[i].to(z.dtype), *state, *self.coefficients)
            _precision.store(param, compensation, formulas.evaluate(self.kernel, point))
            for old, new in zip(state, advanced, strict=True):
                old.copy_(new)

    def _parts(self) -> Iterator[slice]:
        limit = _PLAIN_ELEMENTS_CPU if self.params[0].is_cpu else _PLAIN_ELEMENTS_ELSEWHERE
        start = elements = 0
        for end, param in enumerate(self.params, 1):
            elements += param.numel()
            if elements >= limit or end == len(self.params):
                yield slice(start, end)
                start, elements = end, 0

    def _run_foreach(self, part: slice) -> None:
        params, compensations = self.params[part], self.compensations[part]
        z = TensorList(params) + TensorList(compensations) if compensations else TensorList(params)
        grads = TensorList([grad.to(z.tensors[0].dtype) for grad in self.grads[part]])
        state = [TensorList(column[part]) for column in self.states]
        point, *advanced = self.rule.function(z, grads, *state, *self.coefficients)
        z = formulas.evaluate(self.kernel, point)
        torch._foreach_copy_(params, z.tensors)
        if compensations:
            torch._foreach_copy_(compensations, (z - TensorList(params)).tensors)
        for old, new in zip(state, advanced, strict=True):
            torch._foreach_copy_(old.tensors, new.tensors)
