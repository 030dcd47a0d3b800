"""The weights that accelerate keeps on the CPU or on disk, and leaves in the model only as shapes."""

import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_splitting._model.tensors import joined, tensors_of


class Offloaded(NamedTuple):
    """Where a tensor is kept: in one of accelerate's maps of weights, under a key."""

    store: Any
    key: str

    def read(self) -> Tensor:
        """Return the tensor on the CPU. One on disk is mapped, and so read only while it is used."""
        entry = self._entry_on_disk()
        if entry is None or "safetensors_file" in entry:
            return self.store[self.key].cpu()
        path = os.path.join(self.store.save_folder, f"{self.key}.dat")
        dtype, shape = getattr(torch, entry["dtype"]), entry["shape"]
        return torch.from_file(path, shared=False, size=math.prod(shape), dtype=dtype, device="cpu").view(
            shape
        )

    def write(self, value: Tensor) -> None:
        """Replace the tensor. The files of a checkpoint that accelerate reads from stay as they are."""
        if self._entry_on_disk() is None:
            self.store[self.key].copy_(value)
        elif self.store.save_folder is None:
            self.store.state_dict[self.key] = value.clone()
        else:
            from accelerate.utils import offload_weight

            offload_weight(value, self.key, self.store.save_folder, self.store.index)

    def _entry_on_disk(self) -> dict[str, Any] | None:
        if not hasattr(self.store, "index") or self.key in self.store.state_dict:
            return None
        return self.store.index[self.key]


def offloaded(model: nn.Module) -> dict[str, Offloaded]:
    """Return where each offloaded tensor is kept, by its name in the model."""
    places = {}
    for prefix, module in model.named_modules():
        for hook in _offloading_hooks(module):
            for name, tensor in tensors_of(module).items():
                if tensor.is_meta and (hook.place_submodules or "." not in name):
                    places[joined(prefix, name)] = _place(hook.weights_map, name)
    return places


def execution_device(model: nn.Module) -> torch.device | None:
    """Return the device on which accelerate runs a model's offloaded layers, if it has any."""
    for module in model.modules():
        for hook in _offloading_hooks(module):
            return torch.device(hook.execution_device)
    return None


def _offloading_hooks(module: nn.Module) -> Iterator[Any]:
    attached = vars(module).get("_hf_hook")
    for hook in getattr(attached, "hooks", [attached]):
        if getattr(hook, "offload", False):
            yield hook


def _place(store: Any, key: str) -> Offloaded:
    while hasattr(store, "prefix"):  # a module's view of the model's map
        store, key = store.dataset, store.prefix + key
    return Offloaded(store, key)
