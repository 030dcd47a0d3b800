"""Keeps an operator's constant tensors on the devices where they are used."""

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_copies = WeakIdKeyDictionary()


def moved(value: Tensor | float, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return a constant on a device. A tensor is copied there once, and a number is never copied at all."""
    if not isinstance(value, Tensor):
        return torch.full((), value, device=device, dtype=dtype)
    if value.device == device or torch.compiler.is_compiling():
        return value.to(device, dtype)
    copies, version = _copies.setdefault(value, {}), 0 if value.is_inference() else value._version
    if (kept := copies.get((device, dtype))) is None or kept[0] != version:
        with torch.inference_mode(False):  # or autograd could not use the copy later
            kept = copies[device, dtype] = version, value.to(device, dtype)
    return kept[1]
