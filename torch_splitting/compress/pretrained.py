"""Folders that stock transformers loads, and the cuts that their configs can describe."""

import copy
import os
import re
import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_splitting._channels import configs, cutting
from torch_splitting._channels.flow import Axis
from torch_splitting._channels.sets import couple
from torch_splitting._core import checks, extras, names
from torch_splitting._core.inputs import Example
from torch_splitting._model import grids, layers
from torch_splitting._model.attention import Attention
from torch_splitting._model.copying import copied, with_values
from torch_splitting._model.running import innermost
from torch_splitting._model.sizes import BEFORE
from torch_splitting.prox.coupled import nearest_multiple

_WEIGHTS = re.compile(r"model(-\d+-of-\d+)?\.safetensors(\.index\.json)?")
_OTHER_WAY = "compress.save stores any model"


def beyond_config(model: nn.Module, example_input: Example) -> list[str]:
    """Return the layers of a Hugging Face model whose cut its config could not describe.

    Give them as `exclude` to `prune` or `sparse_optimizer`, and cut the same share of each set, as they do by
    default. BERT's config, for one, has a number for the hidden units, and none for fewer heads.

    Examples:
        >>> import transformers
        >>> config = transformers.BertConfig(vocab_size=9, hidden_size=24, num_hidden_layers=1)
        >>> beyond_config(transformers.BertModel(config), torch.tensor([[1, 2, 3]]))[0]
        'encoder.layer.0.attention.self.query'
    """
    layers.check_model(model)
    plain = with_values(copied(model))
    prefix = next(name for name, module in plain.named_modules() if module is _pretrained(plain))
    coupling = couple(plain, example_input)
    doomed = torch.zeros_like(coupling.dead)
    for units, _ in coupling.sets:
        doomed[units[: len(units) // 2]] = True
    small = _pretrained(cutting.cut(plain, coupling.layout, doomed))
    configs.fit(small.config, small)
    left = _misfits(small)
    axes = [Axis(axis.tensor.removeprefix(f"{prefix}."), axis.dim) for axis in coupling.rows]
    return [
        row.tensor.rpartition(".")[0] for row, axis in zip(coupling.rows, axes, strict=True) if axis in left
    ]


def save_pretrained(model: nn.Module, folder: str | os.PathLike[str], *, packed: bool = True) -> None:
    """Write a Hugging Face model to a folder that stock transformers loads, without this library.

    The model may have been shrunk, if its config can describe the result. Nothing is written unless
    transformers accepts the config, and builds the same layers from it. Other files in the folder, such as a
    tokenizer's, stay. Zeros are stored like any other weights.

    Args:
        model: The network, which is left as it is.
        folder: Where to write it.
        packed: Whether linear layers on a grid are stored as integers, in the format of compressed-tensors.
            Loading the folder then needs that library too.

    Raises:
        ValueError: If no config describes the model. It says which `exclude` or `multiple` would allow one.

    Examples:
        >>> import tempfile, transformers
        >>> config = transformers.BertConfig(vocab_size=9, hidden_size=24, num_hidden_layers=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_pretrained(transformers.BertModel(config), folder)
        ...     type(transformers.AutoModel.from_pretrained(folder)).__name__
        'BertModel'
    """
    layers.check_model(model)
    checks.flag("packed", packed)
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is there, and is no folder")
    plain = _pretrained(with_values(copied(model)))
    _check_layers(plain)
    configs.fit(plain.config, plain)
    left = _misfits(plain)
    if left:
        raise ValueError(f"{_advice_on_widths(plain, left)}. {_OTHER_WAY}")
    refusal = _refusal(plain.config)
    if refusal is not None:
        advice = _advice_on_heads(plain)
        raise ValueError(f"transformers would refuse the config ({refusal}): {advice}. {_OTHER_WAY}")
    on_grids = grids.find(plain, "it is saved as floats") if packed else {}
    compressor = None
    if on_grids:
        extras.require("save_pretrained", "huggingface")
        from torch_splitting.compress import _compressed_tensors

        compressor = _compressed_tensors.pack(plain, on_grids)
    _write(plain, compressor, folder)


def _pretrained(model: nn.Module) -> Any:
    """Return the model of transformers inside the wrappers of torch.compile and DDP."""
    inner = model if configs.is_pretrained(model) else innermost(model)
    if not configs.is_pretrained(inner):
        advice = "merge its adapters first" if hasattr(model, "merge_and_unload") else _OTHER_WAY
        raise TypeError(f"the model must be one of transformers, got {type(model).__name__}: {advice}")
    return inner


def _check_layers(model: nn.Module) -> None:
    for name, module in model.named_modules():
        if isinstance(module, Attention):
            raise ValueError(
                f"{name} is torch's attention with fewer heads: cut with exclude={[name]}. {_OTHER_WAY}"
            )
        if hasattr(module, "_orig_mod"):
            raise ValueError(
                f"{name} is wrapped by torch.compile, which changes its names: use its compile()"
            )


def _misfits(model: Any) -> configs.Misfits:
    left = configs.misfits(model.config, model)
    if left is None:
        raise ValueError(f"a {type(model).__name__} cannot be built from its config alone. {_OTHER_WAY}")
    return left


def _advice_on_widths(model: Any, left: configs.Misfits) -> str:
    """Name the layers whose outputs the config gets wrong, and say what to do."""
    widths: dict[str, set[int]] = {}
    wrong = set()
    for name, module in model.named_modules():
        if layers.is_product(module):
            pattern, dim = _pattern(name), 1 - layers.input_dims(module)["weight"]
            widths.setdefault(pattern, set()).add(module.weight.shape[dim])
            if Axis(f"{name}.weight", dim) in left:
                wrong.add(pattern)
    exclude = sorted(wrong or _modules_of(left))
    advice = f"the config cannot describe {names.listed(exclude)}. Cut with exclude={exclude}"
    if any(len(widths[pattern]) > 1 for pattern in wrong):
        advice += ', or with the same width in every block, as scope="tensor" gives'
    return f"{advice}. compress.beyond_config names all such layers in advance"


def _modules_of(axes: Collection[Axis]) -> set[str]:
    return {axis.tensor.rpartition(".")[0] for axis in axes}


def _refusal(config: Any) -> str | None:
    """Return what transformers has against a config when it reads it, if anything."""
    try:
        type(config).from_dict(vars(config) | config.to_dict())
    except Exception as error:  # its validators raise classes of their own
        return " ".join(str(error).split())
    return None


def _advice_on_heads(model: Any) -> str:
    """Some families want a number of heads that divides their width. Find a `multiple` that leads to one."""
    keys = {
        name: getattr(module, BEFORE)["weight"]
        for name, module in model.named_modules()
        if name.endswith(("k_proj", "key")) and "weight" in getattr(module, BEFORE, ())
    }
    advice = f"cut with exclude={sorted(set(map(_pattern, keys)))}" if keys else "leave its heads whole"
    size = getattr(model.config, "head_dim", None)
    counts = [getattr(part, key) for part, key in configs.head_fields(model.config) if getattr(part, key)]
    if not (size and counts and keys):
        return advice
    units, most = min(counts), max(keys.values())[0] // size  # a unit is a key head with its query heads
    for step in range(2, most):
        rounded = nearest_multiple(units, step, most)
        config = copy.deepcopy(model.config)
        for part, key in configs.head_fields(config):
            vars(part)[key] = (getattr(part, key) or 0) * rounded // units or None
        if rounded < most and _refusal(config) is None:
            return f"{advice}, or with multiple={step * size}"
    return advice


def _pattern(name: str) -> str:
    """Return a layer's name with * in the place of its block's number."""
    return re.sub(r"\b\d+\b", "*", name)


def _write(model: Any, compressor: Any, folder: Path) -> None:
    """Write beside the old files first, so that a failure leaves those as they were."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft", dir=folder) as draft:
        model.save_pretrained(draft)
        if compressor is not None:
            compressor.update_config(draft)
        new = sorted(Path(draft).iterdir())
        stale = {file for file in folder.iterdir() if _WEIGHTS.fullmatch(file.name)}
        for file in new:
            stale.discard(file.replace(folder / file.name))
    for file in stale:  # transformers would prefer an older single file to new shards
        file.unlink()
