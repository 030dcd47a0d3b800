"""A weight on a grid as its integers, scales and zero points, and back. docs/files.md describes the parts."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_splitting.compress import _bits
from torch_splitting.prox import Quantized

_TRITS_A_BYTE = 5  # 3⁵ = 243


def encoded(weight: Tensor, prox: Quantized) -> dict[str, Tensor]:
    """Return the parts of a weight that lies on a grid."""
    groups, grid = prox.integers_of(weight)
    integers = prox.ungrouped(groups, weight.shape).flatten()
    parts, is_nonzero = {}, weight.flatten() != 0
    if (len(integers) - int(is_nonzero.count_nonzero())) * prox.bits > len(integers):
        parts["mask"], integers = _bits.packed(is_nonzero), integers[is_nonzero]
    is_negative_zero = weight.flatten()[~is_nonzero].signbit()
    if is_negative_zero.any():
        parts["signs"] = _bits.packed(is_negative_zero)
    parts["integers"] = packed(integers, grid.top)
    scales = grid.scales.flatten()
    parts["scales"] = scales.bfloat16() if torch.equal(scales.bfloat16().to(scales.dtype), scales) else scales
    if not prox.symmetric:
        parts["zero_points"] = packed(grid.zero_points.flatten().to(torch.uint8), grid.top)
    return parts


def grid_from(arguments: Any, shape: list[int]) -> Quantized:
    """Return the grid that a file describes, if it suits a tensor of this shape."""
    if not isinstance(arguments, dict) or "fade" in arguments or not math.prod(shape):
        raise ValueError("its grid is unknown")
    prox = Quantized(**arguments)
    prox.check(torch.empty(shape, device="meta"))
    return prox


def decoded(parts: Mapping[str, Tensor], prox: Quantized, shape: list[int], dtype: torch.dtype) -> Tensor:
    """Undo `encoded`. Parts that do not fit each other raise `ValueError`."""
    needed = {"integers", "scales"} | (set() if prox.symmetric else {"zero_points"})
    if parts.keys() - {"mask", "signs"} != needed or not (dtype.is_floating_point and dtype.itemsize > 1):
        raise ValueError("its parts do not make a grid")
    count, (top, zero_point) = math.prod(shape), prox.levels
    if "mask" in parts:
        is_stored = _bits.unpacked_whole(parts["mask"], count)
        stored = _unpacked(parts["integers"], int(is_stored.count_nonzero()), top)
        integers = stored.new_zeros(count).masked_scatter_(is_stored, stored)
    else:
        integers = _unpacked(parts["integers"], count, top)

    groups = prox.grouped(integers.view(shape)).to(torch.promote_types(dtype, torch.float32))
    scales = parts["scales"]
    if (
        scales.shape != (groups.shape[:2].numel(),)
        or not scales.is_floating_point()
        or not (scales > 0).all()
    ):
        raise ValueError("its scales do not fit it")
    if zero_point is None:
        groups -= _unpacked(parts["zero_points"], len(scales), top).view(*groups.shape[:2], 1)
    else:
        groups -= zero_point
    groups *= scales.to(groups.dtype).view(*groups.shape[:2], 1)

    flat = prox.ungrouped(groups, shape).to(dtype).flatten()
    if "mask" in parts:
        flat.masked_fill_(~is_stored, 0)
    if not flat.isfinite().all():
        raise ValueError("its scales are too large")
    if "signs" in parts:
        _bits.sign_zeros_(flat, flat == 0, parts["signs"])
    return flat.view(shape)


def packed(integers: Tensor, top: int) -> Tensor:
    """Return bytes that hold each integer in as many bits as `top` has, or five integers below 3 apiece."""
    if top == 2:
        trits = torch.nn.functional.pad(integers, (0, -len(integers) % _TRITS_A_BYTE))
        return (trits.view(-1, _TRITS_A_BYTE) * _powers(3, _TRITS_A_BYTE)).sum(1, dtype=torch.uint8)
    return _bits.packed((integers[:, None] & _powers(2, top.bit_length())) != 0)


def _unpacked(data: Tensor, count: int, top: int) -> Tensor:
    if top != 2:
        width = top.bit_length()
        digits = _bits.unpacked_whole(data, count * width).view(count, width)
        return (digits * _powers(2, width)).sum(1, dtype=torch.uint8)
    is_whole = data.dtype == torch.uint8 and data.shape == (math.ceil(count / _TRITS_A_BYTE),)
    if not is_whole or (data >= 3**_TRITS_A_BYTE).any():
        raise ValueError("its ternary integers do not fit it")
    return (data[:, None] // _powers(3, _TRITS_A_BYTE) % 3).flatten()[:count]


def _powers(base: int, count: int) -> Tensor:
    return torch.tensor([base**power for power in range(count)], dtype=torch.uint8, device="cpu")
