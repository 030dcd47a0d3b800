"""Saves a model in little room, and loads it onto a fresh one."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torch_splitting._channels.configs import is_pretrained, update_config
from torch_splitting._core import names, shards
from torch_splitting._model import grids, layers
from torch_splitting._model.attention import Attention, with_attention
from torch_splitting._model.copying import copied, replace
from torch_splitting._model.offloading import offloaded
from torch_splitting._model.sizes import BEFORE, Size, laid_out_like, sizes
from torch_splitting._model.tensors import joined, own_tensors
from torch_splitting.compress import _format, _unlisted
from torch_splitting.compress.layers import SparseLinear, why_not_sparse


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a model's tensors to one safetensors file, in little room and to the bit.

    A sparse tensor is stored as a mask and its values, and one on a grid as packed integers. A weight that
    has left its grid is stored whole, with a warning. The file also says what `shrink` and `to_sparse` have
    changed, so that `load` can repeat it on a fresh model. It holds no code. It replaces an older file only
    once it is whole.

    Examples:
        >>> import pathlib, tempfile
        >>> model, path = torch.nn.Linear(4, 3), pathlib.Path(tempfile.mkdtemp(), "model.safetensors")
        >>> save(model, path)
        >>> torch.equal(load(torch.nn.Linear(4, 3), path).weight, model.weight)
        True
    """
    layers.check_model(model)
    if offloaded(model):
        model = copied(model)
    modules = _modules(model)
    description = {
        "attention": [name for name, module in modules.items() if isinstance(module, Attention)],
        "resized": {name: _changes(module) for name, module in modules.items() if vars(module).get(BEFORE)},
        "sparse": [name for name, module in modules.items() if isinstance(module, SparseLinear)],
    }
    state = _state(model)
    packed = {_plain(name): grid for name, grid in grids.find(model, "it is stored unpacked").items()}
    _format.write(Path(path), state, description, _unlisted.to_save(modules), packed)


def load(model: nn.Module, path: str | os.PathLike[str]) -> nn.Module:
    """Make a fresh model of the original architecture into the one that was saved, and return it.

    Its layers are narrowed and swapped as they were, and each tensor gets the bits and the dtype that it had,
    on the model's device. A model with sparse layers comes back in evaluation mode. Use the result, since a
    model that is itself one layer may be replaced, and make any optimizer afterwards.

    Raises:
        ValueError: If the file is cut short, corrupt or made for another model. The model is then as it was.
    """
    layers.check_model(model)
    if any(map(shards.is_sharded, model.parameters())):
        raise ValueError("load the model before you shard it")
    if places := offloaded(model):
        raise ValueError(
            f"load the model before accelerate offloads it, as it has {names.listed(list(places))}"
        )
    try:  # all that can fail is first tried on a copy
        reader = _format.Reader(Path(path))
        rehearsal = _reshaped(copied(model), reader.description)
        state = _read(reader, rehearsal)
        buffers = _unlisted.read(reader, _modules(rehearsal))
        _restored(rehearsal, reader, state, buffers)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)} {error}") from error
    return _restored(_reshaped(model, reader.description), reader, state, buffers)


def _plain(name: str) -> str:
    """Return a name as it would be without `torch.compile`, which puts its wrapper into it."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod")


def _modules(model: nn.Module) -> dict[str, nn.Module]:
    """Return the modules by their plain names. One that is compiled takes the name of its wrapper."""
    return {_plain(name): module for name, module in model.named_modules()}


def _slots(model: nn.Module) -> Iterator[tuple[str, tuple[nn.Module, str]]]:
    """Yield the name of each tensor of the state_dict, with its module and its name there."""
    for prefix, module in model.named_modules(remove_duplicate=False):
        keys = [key for key in own_tensors(module) if key not in module._non_persistent_buffers_set]
        if isinstance(module, SparseLinear):
            keys.insert(0, "weight")
        for key in keys:
            yield _plain(joined(prefix, key)), (module, key)


def _state(model: nn.Module) -> dict[str, Tensor | str]:
    """Return the tensors to store, or for one that is tied to an earlier one, the name of that."""
    entries = {_plain(name): tensor for name, tensor in model.state_dict(keep_vars=True).items()}
    state: dict[str, Tensor | str] = {}
    first_names: dict[int, str] = {}
    for name, tensor in entries.items():
        if not _format.can_store(tensor):
            raise TypeError(f"{name} cannot be saved: only dense tensors with values can")
        first = first_names.setdefault(id(tensor), name)
        state[name] = shards.whole(tensor) if first == name else first
    if strays := sorted(entries.keys() - dict(_slots(model)).keys()):
        raise TypeError(f"{names.listed(strays)} cannot be saved: a hook has put it in the state_dict")
    return state


def _changes(module: nn.Module) -> dict[str, list[Size]]:
    now = module.dense_sizes if isinstance(module, SparseLinear) else sizes(module)
    return {key: [first, now[key]] for key, first in vars(module)[BEFORE].items()}


def _reshaped(model: nn.Module, description: dict[str, Any]) -> nn.Module:
    """Give a model the modules and the sizes of the one that was saved."""
    if any(isinstance(module, SparseLinear) or hasattr(module, BEFORE) for module in model.modules()):
        raise ValueError("needs a fresh model of the original architecture, and got a shrunk or sparse one")
    modules = _modules(model)
    opened = {name: _at(modules, name) for name in map(_checked_name, description["attention"])}
    for name, module in opened.items():
        if not (isinstance(module, Attention) or Attention.can_replace(module)):
            raise ValueError(f"does not fit the model: {name} is no nn.MultiheadAttention")
    model = with_attention(model, [name for name, m in model.named_modules() if m in opened.values()])
    modules = _modules(model)
    has_config = any(map(is_pretrained, modules.values()))
    for name, changes in description["resized"].items():
        _resize(_at(modules, name), name, changes, has_config)
    return model


def _resize(module: nn.Module, name: str, changes: object, has_config: bool) -> None:
    if not (isinstance(changes, dict) and all(isinstance(c, list) and len(c) == 2 for c in changes.values())):
        raise ValueError(f"is corrupt: the sizes of {name} are damaged")
    own = sizes(module)
    if has_config and all(own.get(key) == now for key, (_, now) in changes.items()):
        return  # the model was made from the shrunk one's config
    for key, (first, now) in changes.items():
        if key not in own or own[key] != first or not _is_within(now, own[key]):
            in_the_file = f"{name}.{key:.60} was {first!r:.60} and cut to {now!r:.60} there"
            raise ValueError(
                f"does not fit the model: {in_the_file}, and is {own.get(key, 'missing')} in the model"
            )
        if isinstance(now, int):
            setattr(module, key, now)
        else:  # its values follow
            _assign(module, key, getattr(module, key).detach()[tuple(map(slice, now))])
    setattr(module, BEFORE, {key: own[key] for key in changes})


def _checked_name(name: object) -> str:
    if not isinstance(name, str):
        raise ValueError(f"does not fit the model, which has no module {name!r:.100}")
    return name


def _at(modules: dict[str, nn.Module], name: str) -> nn.Module:
    if _plain(name) not in modules:
        raise ValueError(f"does not fit the model, which has no module {name!r:.100}")
    return modules[_plain(name)]


def _is_within(now: object, first: Size) -> bool:
    if isinstance(first, list):
        return isinstance(now, list) and len(now) == len(first) and all(map(_is_within, now, first))
    return type(now) is int and 0 < now <= first


def _read(reader: _format.Reader, model: nn.Module) -> dict[str, Tensor]:
    """Return the file's tensors by their plain names, if they are those that the model has."""
    slots, entries = dict(_slots(model)), reader.description["tensors"]
    in_the_file = set(map(_plain, entries))
    for where, absent in ("the file", slots.keys() - in_the_file), ("the model", in_the_file - slots.keys()):
        if absent:
            raise ValueError(f"does not fit the model: {where} lacks {names.listed(sorted(absent)):.300}")
    state: dict[str, Tensor] = {}
    for name, entry in entries.items():
        old = getattr(*slots[_plain(name)])
        if not isinstance(entry, str):
            new = reader.tensor(name, list(old.shape))
        elif _plain(entry) in state and state[_plain(entry)].shape == old.shape:
            new = state[_plain(entry)]
        else:
            raise ValueError(f"does not fit the model: {name} cannot be tied to {entry:.100}")
        if new.dtype != old.dtype and not (new.is_floating_point() and old.is_floating_point()):
            raise ValueError(
                f"does not fit the model: {name} is {new.dtype} there, and {old.dtype} in the model"
            )
        state[_plain(name)] = new
    return state


def _restored(
    model: nn.Module, reader: _format.Reader, state: dict[str, Tensor], buffers: dict[str, Tensor]
) -> nn.Module:
    """Put tensors into a model of the right sizes, tied as they were, and swap its layers."""
    placed: dict[int, Tensor] = {}
    for name, (module, key) in _slots(model):
        tied = placed.get(id(state[name]))
        if tied is not None and isinstance(tied, type(getattr(module, key))):
            setattr(module, key, tied)
        else:
            placed[id(state[name])] = _fill(module, key, state[name])
    packed = {id(state[_plain(name)]): grid for name, grid in reader.grids.items() if _plain(name) in state}
    grids.note(model, {placed[key]: grid for key, grid in packed.items()})
    modules, description = _modules(model), reader.description
    for name, module, key in _unlisted.of(modules):
        if name in buffers:
            _fill(module, key, buffers[name])
    if description["resized"]:
        update_config(model)
    swapped = {name: _at(modules, name) for name in map(_checked_name, description["sparse"])}
    for name, module in swapped.items():
        if reason := why_not_sparse(module):
            raise ValueError(f"does not fit the model: {name} was a sparse layer, and here it {reason}")
    if not swapped:
        return model
    return replace(model, {module: SparseLinear(module) for module in swapped.values()}).eval()


def _fill(module: nn.Module, key: str, value: Tensor) -> Tensor:
    """Put a value in the place of a tensor, on its device and in its layout."""
    old = getattr(module, key)
    return _assign(module, key, laid_out_like(value, old).to("cpu" if old.is_meta else old.device))


def _assign(module: nn.Module, key: str, value: Tensor) -> Tensor:
    old = getattr(module, key)
    if isinstance(old, nn.Parameter):
        value = nn.Parameter(value, old.requires_grad)
    setattr(module, key, value)
    return value
