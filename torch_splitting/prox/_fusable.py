"""The base of operators whose prox is one of the kernels' formulas."""

from abc import abstractmethod

from torch import Tensor

from torch_splitting import _native
from torch_splitting._native import Kernel
from torch_splitting.prox import formulas
from torch_splitting.prox._builtin import guarded
from torch_splitting.prox.base import Prox


def run(kernel: Kernel, x: Tensor) -> Tensor:
    """Apply a kernel to one tensor, natively where that is possible."""
    if _native.accepts(x, _native.DEVICE_TYPES) and _native.has_formula(kernel, x.device):
        return _native.prox(kernel, x)
    return formulas.evaluate(kernel, x)


class Fusable(Prox):
    """An operator that says which formula it is at each step size, and so runs fused or plain."""

    @abstractmethod
    def kernel(self, step: float) -> Kernel: ...

    @guarded
    def prox(self, x: Tensor, step: float) -> Tensor:
        return run(self.kernel(step), x)

    @property
    def separable(self) -> bool:
        return True
