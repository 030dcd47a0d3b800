"""The copy of a model that runs while its layers are fitted, and the way back to the model's tensors."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_splitting._core import shards
from torch_splitting._model import layers, offloading
from torch_splitting._model.attention import Attention, with_attention
from torch_splitting._model.copying import copied, without_cache
from torch_splitting._model.tensors import joined, tensors_of


class Origin(NamedTuple):
    """The model's tensor that one of the twin's stands for, and which third of it, if it is only that."""

    name: str
    third: int | None = None


class Twin:
    """A copy on the same memory, in which every product can be seen and no cache is kept.

    Attributes:
        model: The copy.
        device: That of its first parameter, to which the inputs go.
        origins: Where each of its tensors comes from, by name.
    """

    def __init__(self, original: nn.Module) -> None:
        self._original = original
        model = without_cache(copied(original))
        renamed: dict[str, Origin] = {}
        for name, module in model.named_modules():
            _unfuse_experts(getattr(module, "config", None))
            if Attention.can_replace(module):
                renamed |= _projections(name, module)
        self.model = with_attention(model)
        self.device = next(self.model.parameters()).device
        self.origins = {name: renamed.get(name, Origin(name)) for name in tensors_of(self.model)}

    def source(self, name: str) -> Tensor:
        """Return the model's own tensor that one of the twin's comes from."""
        path, _, attribute = self.origins[name].name.rpartition(".")
        return getattr(self._original.get_submodule(path), attribute)

    def read(self, name: str) -> Tensor:
        """Return the values that the model has for one of the twin's tensors, on the CPU."""
        origin, places = self.origins[name], offloading.offloaded(self._original)
        whole = places[origin.name].read() if origin.name in places else self.source(name)
        return _part(whole.detach(), origin).cpu()

    def write(self, values: Callable[[], Iterable[tuple[str, Tensor]]], note: str) -> None:
        """Give the model the new values of the twin's tensors. Ctrl-C waits for that, and gets a note."""
        try:
            self._write(values())
        except KeyboardInterrupt as error:  # to finish takes a moment, and to stop would leave half a model
            self.write(values, note)
            error.add_note(note)
            raise

    @torch.no_grad()
    def _write(self, values: Iterable[tuple[str, Tensor]]) -> None:
        places = offloading.offloaded(self._original)
        named = dict(self._original.named_parameters(remove_duplicate=False))
        for name, value in values:
            origin, source = self.origins[name], self.source(name)
            if origin.name not in places:
                _part(source, origin).copy_(value)
                continue
            whole = places[origin.name].read().clone()
            _part(whole, origin).copy_(value)
            for other, place in places.items():
                if other == origin.name or named.get(other) is source:  # a tied one is kept under each name
                    place.write(whole)


def check_writable(model: nn.Module, caller: str) -> None:
    """Refuse a model whose parameters a `Twin` could not read and write."""
    layers.check_model(model)
    if not list(model.parameters()):
        raise ValueError(f"the model has no layer to {caller}, since it has no parameters")
    offloaded = offloading.offloaded(model)
    for name, param in model.named_parameters():
        if param.is_meta and name not in offloaded:
            raise ValueError(f"{name} is on the meta device: {caller} needs whole tensors")
        if shards.is_sharded(param):
            raise ValueError(f"{name} is sharded: {caller} needs whole tensors")


def _part(whole: Tensor, origin: Origin) -> Tensor:
    return whole if origin.third is None else whole.chunk(3)[origin.third]


def _unfuse_experts(config: object) -> None:
    """Have a model of transformers run its experts one by one."""
    if getattr(config, "_experts_implementation", None) not in (None, "eager"):
        config._experts_implementation = "eager"  # type: ignore[attr-defined]


def _projections(prefix: str, attention: nn.Module) -> dict[str, Origin]:
    """Return the origins of the tensors that an `Attention` has in the place of torch's."""
    origins = {}
    for third, letter in enumerate("qkv"):
        weight = Origin(joined(prefix, "in_proj_weight"), third)
        if attention.in_proj_weight is None:
            weight = Origin(joined(prefix, f"{letter}_proj_weight"))
        origins[joined(prefix, f"{letter}_proj.weight")] = weight
        origins[joined(prefix, f"{letter}_proj.bias")] = Origin(joined(prefix, "in_proj_bias"), third)
    return origins
