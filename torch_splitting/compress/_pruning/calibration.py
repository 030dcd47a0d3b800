"""The batches that a user gives, as calls of the model, each with its masks of padding."""

import inspect
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_splitting._core.inputs import as_arguments, mapped, tensors_in


class Batch(NamedTuple):
    """The arguments of one call, and masks that are True at its real tokens."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    masks: list[Tensor]

    def run(self, model: nn.Module) -> Any:
        """Call the model on a copy of the arguments, on its own device."""
        device = next(model.parameters()).device
        args, kwargs = mapped(lambda x: x.detach().to(device, copy=True), (self.args, self.kwargs))
        return model(*args, **kwargs)

    def real_rows(self, shape: tuple[int, ...]) -> Tensor | None:
        """Mark the tokens of an activation with these leading dimensions that are not padding."""
        found = None
        for mask in self.masks:  # if an encoder's and a decoder's both fit, only what is real in both counts
            if shape[:2] == mask.shape or shape == (mask.numel(),):
                rows = mask.flatten().repeat_interleave(math.prod(shape[2:]))
                found = rows if found is None else found & rows
        return found


def read(model: nn.Module, batches: Any) -> list[Batch]:
    """Return the batches as a list, since they are used more than once."""
    if isinstance(batches, Tensor | Mapping):
        batches = [batches]
    if not isinstance(batches, Iterable) or isinstance(batches, str):
        raise TypeError(f"batches must be a DataLoader or a list of batches, got {type(batches).__name__}")
    signature = inspect.signature(model.forward)
    orders = {module.batch_first for module in model.modules() if hasattr(module, "batch_first")}
    found = []
    for number, batch in enumerate(batches):
        args, kwargs = _inputs(batch, signature, isinstance(batches, DataLoader))
        kwargs.pop("labels", None)
        if hasattr(getattr(model, "config", None), "use_cache") and "use_cache" in signature.parameters:
            kwargs.setdefault("use_cache", False)  # or each block's keys and values would stay in memory
        if not (tensors := list(tensors_in((args, kwargs)))):
            raise TypeError(f"batch {number} holds no tensor: got {type(batch).__name__}")
        if any(x.is_floating_point() and x.isnan().any() for x in tensors):
            raise ValueError(f"batch {number} holds NaN")
        masks = []
        for name, x in (dict(zip(signature.parameters, args, strict=False)) | kwargs).items():
            if isinstance(x, Tensor) and x.dim() == 2 and name.endswith(("attention_mask", "padding_mask")):
                real = x != 0 if name.endswith("attention_mask") else x == 0
                masks.append(real.T if orders == {False} else real)
        found.append(Batch(args, kwargs, masks))
    if not found:
        raise ValueError("batches is empty: prune needs some inputs to see what each layer does")
    return found


def _inputs(
    batch: Any, signature: inspect.Signature, is_loader: bool
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A DataLoader's batch or a list ends with the targets, as does a tuple that the model cannot take."""
    if not isinstance(batch, list | tuple):
        return as_arguments(batch)
    whole, without_targets = (
        as_arguments(part[0] if len(part) == 1 else tuple(part)) for part in (batch, batch[:-1] or batch)
    )
    first, second = (
        (without_targets, whole) if is_loader or isinstance(batch, list) else (whole, without_targets)
    )
    try:
        signature.bind(*first[0], **first[1])
    except TypeError:
        return second
    return first
