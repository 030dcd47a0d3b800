"""Tensors that are updated in one call, by the fused kernel or in plain torch."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_splitting import _native
from torch_splitting._core.tensor_list import TensorList
from torch_splitting._native import Kernel
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.rule import Rule
from torch_splitting.optim._step.tiles import tiles
from torch_splitting.prox import formulas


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
            self._run_plain()

    def bind(self) -> bool:
        """Have the CPU kernel check the tensors, and return whether it takes them as they are."""
        self._bound = self._native_step()
        return self._bound.bind()

    def _native_step(self) -> _native.Step:
        tensors = self.params, self.grads, self.states, self.compensations
        return _native.Step(*tensors, self.rule.name, self.coefficients, self.kernel)

    def for_tracing(self) -> "Batch":
        """Make the coefficients tensors, so that compiled code is not specialised to their values."""
        dtype, device = precision.state_dtype(self.params[0]), self.params[0].device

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
            z, state = precision.load(param, compensation), [column[i] for column in self.states]
            point, *advanced = self.rule.function(z, self.grads[i].to(z.dtype), *state, *self.coefficients)
            precision.store(param, compensation, formulas.evaluate(self.kernel, point))
            for old, new in zip(state, advanced, strict=True):
                old.copy_(new)

    def _run_plain(self) -> None:
        columns = [self.params, self.grads, *self.states, *filter(None, [self.compensations])]
        recut = self.params[0].is_cpu and formulas.ignores_position(self.kernel)
        for tile in tiles(columns, recut):
            params, grads, *state = map(tile.read, range(len(columns)))
            z = params + state.pop() if self.compensations else params
            grads = TensorList([grad.to(z.tensors[0].dtype) for grad in grads.tensors])
            point, *advanced = self.rule.function(z, grads, *state, *self.coefficients)
            tile.write(0, z := formulas.evaluate(self.kernel, point))
            if self.compensations:
                advanced.append(z - tile.read(0))
            for column, values in enumerate(advanced, 2):
                tile.write(column, values)
