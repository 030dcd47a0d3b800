"""The batches that a user gives, as calls of the model, each with its masks of padding."""

import inspect
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_splitting._core.inputs import Call, as_arguments, mapped, tensors_in
from torch_splitting._model.running import innermost
from torch_splitting.compress._fitting.shelf import Holding, Shelf

_IGNORED_LABEL = -100  # which transformers puts at the padding of a decoder's labels


class Padding(NamedTuple):
    """Masks of (samples, tokens) that are True at the real tokens of one batch."""

    masks: Sequence[Tensor] = ()

    def real_rows(self, shape: Sequence[int]) -> Tensor | None:
        """Mark the tokens of an activation with these leading dimensions that are not padding."""
        found = None
        for mask in self.masks:  # if an encoder's and a decoder's both fit, only what is real in both counts
            if tuple(shape[:2]) == mask.shape or tuple(shape) == (mask.numel(),):
                rows = mask.flatten().repeat_interleave(math.prod(shape[2:]))
                found = rows if found is None else found & rows
        return found

    def removed(self, x: Tensor) -> Tensor:
        """Return an activation's rows at the real tokens, or all of it if no mask fits it."""
        real = self.real_rows(x.shape[:-1])
        return x if real is None else x.flatten(0, -2)[real.to(x.device)]


class Batch(NamedTuple):
    """One call of the model.

    Attributes:
        call: Its arguments.
        padding: Where those are padded.
        holding: What keeps them within the limit on memory.
        fingerprint: Their size and their sum, which order the batches in the same way in every process.
    """

    call: Call
    padding: Padding
    holding: Holding
    fingerprint: tuple[int, float]


def read(model: nn.Module, batches: object, shelf: Shelf, most: int | None = None) -> list[Batch]:
    """Return the batches, or so many of them, as a list, since they are used more than once."""
    if isinstance(batches, Tensor | Mapping):
        batches = [batches]
    if not isinstance(batches, Iterable) or isinstance(batches, str):
        raise TypeError(f"batches must be a DataLoader or a list of batches, got {type(batches).__name__}")
    if isinstance(batches, Sequence) and most is not None and most < len(batches):  # it may be sorted
        batches = [batches[place * len(batches) // most] for place in range(most)]
    model = innermost(model)
    signature = inspect.signature(model.forward)
    found = []
    for number, batch in enumerate(itertools.islice(batches, most)):
        call = _inputs(batch, signature, isinstance(batches, DataLoader))
        _check(call, number, batch)
        padding = _padding(model, dict(zip(signature.parameters, call.args, strict=False)) | call.kwargs)
        call = _for_inference(model, call)
        tensors = list(tensors_in(call))
        fingerprint = sum(x.numel() for x in tensors), math.fsum(_checksum(x) for x in tensors)
        holding = Holding(shelf)
        if not isinstance(batches, Sequence):  # the batches were not in memory, so they count towards it
            call = Call(*mapped(lambda x: x.detach().clone(), tuple(call)))
            holding.add(call)
            holding.put_down()
        found.append(Batch(call, padding, holding, fingerprint))
    return found


def _inputs(batch: Any, signature: inspect.Signature, is_loader: bool) -> Call:
    """A DataLoader's batch or a list ends with the targets, as does a tuple that the model cannot take."""
    if not isinstance(batch, list | tuple):
        return Call(*as_arguments(batch))
    if _is_detectors(batch):
        return Call((list(batch[0]),), {})
    whole, without_targets = _as_call(batch), _as_call(batch[:-1] or batch)
    likely, other = (
        (without_targets, whole) if is_loader or isinstance(batch, list) else (whole, without_targets)
    )
    try:
        signature.bind(*likely.args, **likely.kwargs)
    except TypeError:
        return other
    return likely


def _as_call(parts: Sequence[Any]) -> Call:
    return Call(*as_arguments(parts[0] if len(parts) == 1 else tuple(parts)))


def _is_detectors(batch: Sequence[Any]) -> bool:
    """Whether a batch is some images, and for each a mapping that describes its objects."""
    if len(batch) != 2 or not all(isinstance(part, list | tuple) for part in batch):
        return False
    images, targets = batch
    are_images = all(isinstance(image, Tensor) for image in images)
    return are_images and len(images) == len(targets) > 0 and all(isinstance(x, Mapping) for x in targets)


def _check(call: Call, number: int, batch: object) -> None:
    tensors = list(tensors_in(call))
    if not tensors:
        raise TypeError(f"batch {number} holds no tensor: got {type(batch).__name__}")
    if any(x.is_floating_point() and x.isnan().any() for x in tensors):
        raise ValueError(f"batch {number} holds NaN")


def _checksum(x: Tensor) -> float:
    return float(x.detach().cpu().double().nan_to_num(posinf=0, neginf=0).sum())


def _decodes_labels(model: nn.Module, arguments: Mapping[str, Any]) -> bool:
    """Whether the model makes its decoder's inputs from the labels."""
    is_encoder_decoder = getattr(getattr(model, "config", None), "is_encoder_decoder", False)
    has_inputs = any(
        arguments.get(name) is not None for name in ("decoder_input_ids", "decoder_inputs_embeds")
    )
    labels = arguments.get("labels")
    return is_encoder_decoder and not has_inputs and isinstance(labels, Tensor) and labels.dim() == 2


def _for_inference(model: nn.Module, call: Call) -> Call:
    """Leave out the labels, whose loss is not needed, and the wish for a cache of keys and values."""
    kwargs = dict(call.kwargs)
    if not _decodes_labels(model, kwargs):
        kwargs.pop("labels", None)
    if "use_cache" in kwargs:
        kwargs["use_cache"] = False
    return Call(call.args, kwargs)


def _padding(model: nn.Module, arguments: Mapping[str, Any]) -> Padding:
    masks = []
    for name, x in arguments.items():
        if not (isinstance(x, Tensor) and x.dim() == 2):
            continue
        if name.endswith("attention_mask"):
            masks.append(x != 0)
        elif name.endswith("padding_mask"):
            masks.append(x == 0)
        elif name == "labels" and _decodes_labels(model, arguments):
            masks.append(x != _IGNORED_LABEL)
    orders = {module.batch_first for module in model.modules() if hasattr(module, "batch_first")}
    return Padding([mask.T for mask in masks] if orders == {False} else masks)
