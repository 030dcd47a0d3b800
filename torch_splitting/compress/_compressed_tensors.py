"""Packs the linear layers of a Hugging Face model through the compressed-tensors library."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from compressed_tensors import quantization
from compressed_tensors.compressors import ModelCompressor
from compressed_tensors.compressors.base import compress_module
from torch import nn

from torch_splitting._core import names
from torch_splitting._model.tensors import owners
from torch_splitting.prox import Quantized

_FORMAT = "pack-quantized"


def pack(model: nn.Module, on_grids: Mapping[str, Quantized]) -> ModelCompressor | None:
    """Pack the layers of a copy. Return what writes their config, or None if none could be packed."""
    by_grid: dict[tuple[int, int | None, bool], dict[str, Quantized]] = {}
    left, owned = {}, owners(model)
    for name, prox in on_grids.items():
        path = name.rpartition(".")[0]
        layer: Any = model.get_submodule(path)
        if reason := _why_not_packed(layer, prox, owned[model.get_parameter(name)]):
            left[name] = reason
        else:
            has_groups = prox.group_size is not None and prox.group_size <= layer.in_features
            key = prox.levels.top.bit_length(), prox.group_size if has_groups else None, prox.symmetric
            by_grid.setdefault(key, {})[path] = prox
    if left:
        warnings.warn(
            f"some weights are on a grid, and are saved as floats.\n{names.explained(left)}", stacklevel=3
        )
    if not by_grid:
        return None

    packed = {path: prox for group in by_grid.values() for path, prox in group.items()}
    schemes = {
        f"group_{number}": _scheme(["Linear"] if len(by_grid) == 1 else list(group), *key)
        for number, (key, group) in enumerate(by_grid.items())
    }
    others = [
        name for name, module in model.named_modules() if isinstance(module, nn.Linear) and name not in packed
    ]
    config = quantization.QuantizationConfig(config_groups=schemes, ignore=others, format=_FORMAT)
    quantization.apply_quantization_config(model, config, show_progress=False)
    for path, prox in packed.items():
        _pack_layer(model.get_submodule(path), prox)
    config.quantization_status = quantization.QuantizationStatus.COMPRESSED
    return ModelCompressor(config)


def _why_not_packed(layer: Any, prox: Quantized, owner_count: int) -> str | None:
    if not isinstance(layer, nn.Linear) or prox.input_dims(2) != [1]:
        return "is not the weight of an nn.Linear"
    if owner_count > 1:
        return "is tied to another layer"
    if (
        prox.group_size is not None
        and prox.group_size < layer.in_features
        and layer.in_features % prox.group_size
    ):
        return f"has a number of inputs that is no multiple of {prox.group_size}"
    return None


def _scheme(
    targets: list[str], bits: int, group_size: int | None, symmetric: bool
) -> quantization.QuantizationScheme:
    strategy = "channel" if group_size is None else "group"
    weights = quantization.QuantizationArgs(
        num_bits=bits, symmetric=symmetric, strategy=strategy, group_size=group_size
    )
    return quantization.QuantizationScheme(targets=targets, weights=weights, format=_FORMAT)


@torch.no_grad()
def _pack_layer(layer: Any, prox: Quantized) -> None:
    """Have the library round the weight on its own grid. Its integers are signed."""
    integers, grid = prox.integers_of(layer.weight)
    dtype = layer.weight.dtype
    # In 16 bits, the library's division could miss an integer.
    layer.weight = nn.Parameter(
        prox.ungrouped((integers - grid.zero_points) * grid.scales, layer.weight.shape)
    )
    layer.weight_scale.data = grid.scales[..., 0]
    layer.weight_zero_point.copy_(grid.zero_points[..., 0] - (grid.top + 1) // 2)
    compress_module(layer)
    layer.weight_scale.data = layer.weight_scale.data.to(dtype)
