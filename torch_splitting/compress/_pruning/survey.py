"""One run of a model, to learn the order of its layers and what follows each."""

import collections
import contextlib
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.overrides import TorchFunctionMode

from torch_splitting._core.numerics import precise
from torch_splitting.compress._pruning import regression
from torch_splitting.compress._pruning.calibration import Batch
from torch_splitting.sparsity._probe import Products

_SUMS = ("add", "add_", "__add__", "__radd__", "__iadd__")


def has_statistics(module: nn.Module) -> bool:
    """Whether a module is a BatchNorm that keeps running statistics."""
    return isinstance(module, _BatchNorm) and module.running_mean is not None


class Survey(TorchFunctionMode):
    """What one batch shows of some layers.

    Attributes:
        calls: How often each layer and each BatchNorm ran, in the order of their first calls.
        norms: For a layer whose output goes straight into a BatchNorm, that module.
        skips: For a layer whose output is added to a skip connection, an earlier module that got that as
            input.
        irregular: The layers whose output is not the product that their class stands for.
        multiplied: The parameters that entered a product.
    """

    def __init__(self, model: nn.Module, layers: Collection[nn.Module], batch: Batch) -> None:
        super().__init__()
        self.calls: collections.Counter[nn.Module] = collections.Counter()
        self.norms: dict[nn.Module, Any] = {}
        self.skips: dict[nn.Module, nn.Module] = {}
        self.irregular: set[nn.Module] = set()
        self._layers = layers
        self._makers, self._readers = (torch.utils.weak.WeakIdKeyDictionary() for _ in range(2))
        with contextlib.ExitStack() as hooks, self, Products() as products:
            for module in model.modules():
                hooks.enter_context(module.register_forward_pre_hook(self._enter))
                if module in layers:
                    hooks.enter_context(module.register_forward_hook(self._leave, prepend=True))
            batch.run(model)
        self.multiplied = products.used

    def _enter(self, module: nn.Module, args: Any) -> None:
        if module in self._layers or has_statistics(module):
            self.calls[module] += 1
        if args and isinstance(x := args[0], Tensor):
            self._readers.setdefault(x, (module, self.calls.total()))
            if has_statistics(module) and x in self._makers and x._version == self._makers[x][2]:
                self.norms[self._makers[x][0]] = module

    def _leave(self, module: Any, args: Any, output: Any) -> None:
        if not (
            args
            and isinstance(output, Tensor)
            and (self.calls[module] > 1 or _is_product(module, args[0], output))
        ):
            self.irregular.add(module)
        else:
            self._makers[output] = module, self.calls.total(), output._version

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(func, "__name__", "") in _SUMS and not kwargs and [type(x) for x in args] == [Tensor] * 2:
            for output, skip in (args, args[::-1]):
                if output in self._makers and skip in self._readers and output.shape == skip.shape:
                    (layer, ran_at, version), (reader, read_at) = self._makers[output], self._readers[skip]
                    if read_at <= ran_at and output._version == version:
                        self.skips[layer] = reader
        return func(*args, **(kwargs or {}))


def _is_product(module: Any, x: Tensor, y: Tensor) -> bool:
    """Check a few outputs of a layer against its weight, since a subclass may pad, scale or add to them."""
    matrix = regression.as_matrix(module, module.weight)
    try:
        pieces = regression.rows(module, x, y, Batch((), {}, []))
        inputs, outputs = (each[:, :: len(each[0]) // 32 + 1] for each in next(pieces))
        expected = inputs @ precise(matrix).mT + (
            0 if module.bias is None else module.bias.view(len(matrix), 1, -1)
        )
        return not (expected - outputs).norm() > 0.03 * outputs.norm()
    except (RuntimeError, ValueError):
        return False
    except StopIteration:  # it had no input
        return True
