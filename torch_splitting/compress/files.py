"""Saves a model in little room, and loads it onto a fresh one."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_splitting._core import names, shards
from torch_splitting.compress import _format
from torch_splitting.compress.layers import SparseLinear, why_not_sparse
from torch_splitting.compress.swapping import with_attention, with_sparse_layers
from torch_splitting.sparsity import _copies, _layers
from torch_splitting.sparsity._attention import Attention
from torch_splitting.sparsity._coupling import cutting


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a model's tensors to one safetensors file, with each sparse one as a mask and its values.

    The file also says what `shrink` and `to_sparse` have changed, so that `load` can repeat it on a fresh
    model. It holds no code. It replaces an older file only once it is whole.

    Examples:
        >>> import pathlib, tempfile
        >>> model, path = torch.nn.Linear(4, 3), pathlib.Path(tempfile.mkdtemp(), "model.safetensors")
        >>> save(model, path)
        >>> torch.equal(load(torch.nn.Linear(4, 3), path).weight, model.weight)
        True
    """
    _layers.check_model(model)
    state: dict[str, Tensor | str] = {}
    first_names: dict[int, str] = {}
    for name, tensor in (entries := model.state_dict(keep_vars=True)).items():
        if not isinstance(tensor, Tensor) or tensor.is_meta or tensor.layout is not torch.strided:
            raise TypeError(f"{name} cannot be saved: only dense tensors with values can")
        first = first_names.setdefault(id(tensor), name)
        state[name] = shards.whole(tensor) if first == name else first
    if strays := sorted(entries.keys() - dict(_slots(model)).keys()):
        raise TypeError(f"{names.listed(strays)} cannot be saved: a hook has put it in the state_dict")
    modules = dict(model.named_modules())
    description = {
        "attention": [name for name, module in modules.items() if isinstance(module, Attention)],
        "resized": {name: changes for name, module in modules.items() if (changes := _changes(module))},
        "sparse": [name for name, module in modules.items() if isinstance(module, SparseLinear)],
    }
    _format.write(Path(path), state, description)


def load(model: nn.Module, path: str | os.PathLike[str]) -> nn.Module:
    """Make a fresh model of the original architecture into the one that was saved, and return it.

    Its layers are narrowed and swapped as they were, and each tensor gets the bits and the dtype that it had,
    on the model's device. A model with sparse layers comes back in evaluation mode. Use the result, since a
    model that is itself one layer may be replaced, and make any optimizer afterwards.

    Raises:
        ValueError: If the file is cut short, corrupt or made for another model. The model is then as it was.
    """
    _layers.check_model(model)
    if any(map(shards.is_sharded, model.parameters())):
        raise ValueError("load the model before you shard it")
    try:
        reader = _format.Reader(Path(path))
        rehearsal = _reshaped(_copies.copied(model), reader.description)
        state = _read(reader, rehearsal)
        _restored(rehearsal, reader.description, state)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)} {error}") from error
    return _restored(_reshaped(model, reader.description), reader.description, state)


def _changes(module: nn.Module) -> dict[str, list[Any]]:
    now = module.dense_sizes if isinstance(module, SparseLinear) else cutting.sizes(module)
    return {key: [first, now[key]] for key, first in getattr(module, cutting.BEFORE, {}).items()}


def _slots(model: nn.Module) -> Iterator[tuple[str, tuple[nn.Module, str]]]:
    """Yield the name of each stored tensor, with its module and its name there."""
    for prefix, module in model.named_modules(remove_duplicate=False):
        keys = [key for key in cutting.own_tensors(module) if key not in module._non_persistent_buffers_set]
        for key in ["weight"] * isinstance(module, SparseLinear) + keys:
            yield f"{prefix}.{key}".lstrip("."), (module, key)


def _reshaped(model: nn.Module, description: dict[str, Any]) -> nn.Module:
    """Give a model the modules and the sizes of the one that was saved."""
    if any(isinstance(m, SparseLinear) or hasattr(m, cutting.BEFORE) for m in model.modules()):
        raise ValueError("needs a fresh model of the original architecture, and got a shrunk or sparse one")
    modules = dict(model.named_modules())
    places = [name for name in description["attention"] if not isinstance(_at(modules, name), Attention)]
    if unfit := [name for name in places if not Attention.can_replace(modules[name])]:
        raise ValueError(f"does not fit the model: {unfit[0]} is no nn.MultiheadAttention")
    modules = dict((model := with_attention(model, places)).named_modules())
    for name, changes in description["resized"].items():
        module = _at(modules, name)
        sizes = cutting.sizes(module)
        if not (
            isinstance(changes, dict) and all(isinstance(c, list) and len(c) == 2 for c in changes.values())
        ):
            raise ValueError(f"is corrupt: the sizes of {name} are damaged")
        for key, (first, now) in changes.items():
            if sizes.get(key, ...) != first or not _is_within(now, sizes[key]):
                found = f"{first!r:.60} and cut to {now!r:.60} there, "
                found += f"and is {sizes.get(key, 'missing')} in the model"
                raise ValueError(f"does not fit the model: {name}.{key:.60} was {found}")
            if isinstance(now, int):
                setattr(module, key, now)
            else:  # a buffer that is not stored has only values that follow from the architecture
                old = getattr(module, key)
                _assign(module, key, old.detach()[tuple(map(slice, now))])
        setattr(module, cutting.BEFORE, {key: sizes[key] for key in changes})
    return model


def _at(modules: dict[str, nn.Module], name: Any) -> nn.Module:
    if not isinstance(name, str) or name not in modules:
        raise ValueError(f"does not fit the model, which has no module {name!r:.100}")
    return modules[name]


def _is_within(now: Any, first: Any) -> bool:
    if isinstance(first, list):
        return isinstance(now, list) and len(now) == len(first) and all(map(_is_within, now, first))
    return type(now) is int and 0 < now <= first


def _read(reader: _format.Reader, model: nn.Module) -> dict[str, Tensor]:
    """Return the file's tensors, if they are those that the model has."""
    slots, entries = dict(_slots(model)), reader.description["tensors"]
    for absent, where in (
        (slots.keys() - entries.keys(), "the file"),
        (entries.keys() - slots.keys(), "the model"),
    ):
        if absent:
            raise ValueError(f"does not fit the model: {where} lacks {names.listed(sorted(absent)):.300}")
    state: dict[str, Tensor] = {}
    for name, entry in entries.items():
        old = getattr(*slots[name])
        if isinstance(entry, str) and (entry not in state or state[entry].shape != old.shape):
            raise ValueError(f"does not fit the model: {name} cannot be tied to {entry:.100}")
        new = state[name] = state[entry] if isinstance(entry, str) else reader.tensor(name, list(old.shape))
        if new.dtype != old.dtype and not (new.is_floating_point() and old.is_floating_point()):
            raise ValueError(
                f"does not fit the model: {name} is {new.dtype} there, and {old.dtype} in the model"
            )
    return state


def _restored(model: nn.Module, description: dict[str, Any], state: dict[str, Tensor]) -> nn.Module:
    """Put tensors into a model of the right sizes, tied as they were, and swap its layers."""
    placed: dict[int, Tensor] = {}
    for name, (module, key) in _slots(model):
        if (tied := placed.get(id(state[name]))) is not None and isinstance(tied, type(getattr(module, key))):
            setattr(module, key, tied)
        else:
            old = getattr(module, key)
            value = cutting.like(state[name], old).to("cpu" if old.is_meta else old.device)
            placed[id(state[name])] = _assign(module, key, value)
    modules = dict(model.named_modules())
    for name in description["sparse"]:
        if reason := why_not_sparse(_at(modules, name)):
            raise ValueError(f"does not fit the model: {name} was a sparse layer, and here it {reason}")
    return with_sparse_layers(model, description["sparse"]).eval() if description["sparse"] else model


def _assign(module: nn.Module, key: str, value: Tensor) -> Tensor:
    if isinstance(old := getattr(module, key), nn.Parameter):
        value = nn.Parameter(value, old.requires_grad)
    setattr(module, key, value)
    return value
