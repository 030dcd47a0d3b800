"""The dense network with its batches, and what follows from the survey for each of its layers."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_splitting._core.numerics import precise
from torch_splitting.compress._pruning import regression
from torch_splitting.compress._pruning.calibration import Batch
from torch_splitting.compress._pruning.survey import Survey


class Network:
    """A model, the layers to prune, the batches, and the survey of the first."""

    def __init__(
        self, model: nn.Module, layers: Sequence[Any], batches: Sequence[Batch], survey: Survey
    ) -> None:
        self.model, self.layers, self.batches, self.survey = model, layers, batches, survey
        self.names = {module: name or "the model" for name, module in model.named_modules()}
        self._owners = collections.Counter(
            x for module in model.modules() for x in module.parameters(recurse=False)
        )

    def may_shift(self, layer: Any) -> bool:
        """Whether a shift of a layer's outputs can be undone, by its bias or by the BatchNorm after it."""
        if layer.bias is None:
            return self._owners[layer.weight] == 1 == self.survey.calls.get(self.survey.norms.get(layer))  # type: ignore[arg-type]
        return self._owners[layer.weight] == 1 == self._owners[layer.bias]

    def row_scales(self, layer: Any) -> Tensor | None:
        """Return what the BatchNorm after a layer multiplies its outputs by, as (groups, outputs, 1)."""
        norm, (groups, outputs, _) = (
            self.survey.norms.get(layer),
            regression.as_matrix(layer, layer.weight).shape,
        )
        if norm is None or norm.num_features != groups * outputs:
            return None
        scales = (precise(norm.running_var) + norm.eps).rsqrt() * (
            1 if norm.weight is None else norm.weight.abs()
        )
        return scales.clamp(min=1e-3 * float(scales.max())).view(groups, outputs, 1) if scales.any() else None

    def check(self, module: nn.Module, *tensors: Tensor) -> None:
        """Refuse what has been computed for a module, unless it is finite."""
        if not all(x.isfinite().all() for x in tensors):
            raise ValueError(
                f"NaN or infinity reaches {self.names[module]}, from the batches or from the weights"
            )

    def watch(self, layers: Sequence[nn.Module], note: Callable[[Batch, Any, Tensor, Tensor], None]) -> None:
        """Run every batch, and show the inputs and the outputs of some layers to a function."""
        for batch in self.batches:
            with contextlib.ExitStack() as hooks:
                for layer in layers:
                    hook = functools.partial(
                        lambda batch, layer, args, y: note(batch, layer, args[0], y), batch
                    )
                    hooks.enter_context(layer.register_forward_hook(hook, prepend=True))
                batch.run(self.model)


@contextlib.contextmanager
def installed(module: nn.Module, values: Mapping[Tensor, Tensor]) -> Iterator[None]:
    """Give a module other values for some of its tensors, for a while. The tensors are not written to."""
    stores: list[Any] = [module._parameters, module._buffers]
    old = [(store, key, x) for store in stores for key, x in store.items() if x is not None and x in values]
    for store, key, x in old:
        store[key] = torch.empty_like(x).copy_(values[x])
    try:
        yield
    finally:
        for store, key, x in old:
            store[key] = x
