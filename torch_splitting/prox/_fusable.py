"""The base of operators whose prox is one of the kernels' formulas."""

from abc import abstractmethod
from collections.abc import Sequence

from torch import Tensor

from torch_splitting import _native
from torch_splitting._native import Kernel
from torch_splitting.prox import formulas
from torch_splitting.prox._builtin import guarded, is_registered
from torch_splitting.prox.base import Prox


def run(kernel: Kernel, x: Tensor) -> Tensor:
    """Apply a kernel to one tensor, natively where that is possible."""
    native = _native.accepts(x, _native.DEVICE_TYPES) and _native.has_formula(kernel, x.device)
    if native and (x.is_cpu or passes_self_check(kernel, x)):
        return _native.prox(kernel, x)
    return formulas.evaluate(kernel, x)


def passes_self_check(kernel: Kernel, like: Tensor) -> bool:
    """Whether the stand-alone kernel gives plain torch's result on this device. It is tried once."""

    def trial(fused: bool) -> list[Tensor]:
        apply = _native.prox if fused else formulas.evaluate
        return [apply(_native.for_any_shape(kernel), x) for x in _native.samples(like.device, like.dtype, 0)]

    return _native.verified(like.device, (like.dtype, kernel.name), trial)


class Fusable(Prox):
    """An operator that says which formula it is at each step size, and so runs fused or plain."""

    separable = finite = True
    blockwise = property(is_registered)

    @abstractmethod
    def kernel(self, step: float) -> Kernel: ...

    @abstractmethod
    def metric_kernel(self, step: float) -> Kernel: ...

    def prox_in_metric(self, xs: Sequence[Tensor], steps: Sequence[Tensor]) -> list[Tensor]:
        kernel = self.metric_kernel(1.0)
        return [formulas.evaluate_in_metric(kernel, x, step) for x, step in zip(xs, steps, strict=True)]

    @guarded
    def prox(self, x: Tensor, step: float) -> Tensor:
        return run(self.kernel(step), x)
