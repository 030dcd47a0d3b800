"""The buffers that a `state_dict` leaves out, which a fresh model computes for itself.

That is not enough if `shrink` has cut one, if the saved model was cast to 16 bits, or if the fresh model is
on the meta device. So a file keeps those that were cut or are small, and a checksum of the others.
"""

import warnings
from collections.abc import Iterator

from torch import Tensor, nn

from torch_splitting._core import names
from torch_splitting._model import layers
from torch_splitting._model.sizes import BEFORE
from torch_splitting._model.tensors import joined
from torch_splitting.compress import _format

_LARGEST_KEPT = 1 << 16  # bytes; this takes frequencies and positions, and leaves out masks of attention


def of(modules: dict[str, nn.Module]) -> Iterator[tuple[str, nn.Module, str]]:
    """Yield the name of each such buffer, with its module and its name there."""
    for prefix, module in modules.items():
        for key in sorted(module._non_persistent_buffers_set):
            if module._buffers.get(key) is not None and not layers.is_sparse(module):
                yield joined(prefix, key), module, key


def to_save(modules: dict[str, nn.Module]) -> dict[str, tuple[Tensor, bool]]:
    """Return each buffer that has values, and whether the file is to keep those."""
    buffers = {}
    for name, module, key in of(modules):
        buffer = getattr(module, key)
        if _format.can_store(buffer):
            buffers[name] = buffer, buffer.nbytes <= _LARGEST_KEPT or key in getattr(module, BEFORE, ())
    return buffers


def read(reader: _format.Reader, modules: dict[str, nn.Module]) -> dict[str, Tensor]:
    """Return the values that a model's buffers are to have, and warn of those that cannot be vouched for."""
    values, doubts = {}, {}
    for name, module, key in of(modules):
        own = getattr(module, key)
        value = reader.buffer(name, own)
        if value is not None:
            values[name] = value
        elif own.is_meta:
            advice = "make the fresh model on the CPU"
            raise ValueError(f"has no values for {name}, which is a buffer on the meta device: {advice}")
        elif name in reader.buffers:
            doubts[name] = "differs from that of the saved model, and is as this model has computed it"
        elif key in getattr(module, BEFORE, ()):
            doubts[name] = "was cut, and this older file does not say where. Save the shrunk model again"
    if doubts:
        warnings.warn(f"the loaded model may give other outputs.\n{names.explained(doubts)}", stacklevel=3)
    return values
