"""Turns a grid so that its groups run along the inputs of a product, however the weight is stored."""

import dataclasses
import math
from collections.abc import Sequence

import torch

from torch_splitting._model.views import View
from torch_splitting.prox import Quantized


def along_inputs(prox: Quantized, weight: View, shape: Sequence[int]) -> Quantized | None:
    """Return the form of a grid for a tensor of this shape, or None if no form has the product's rows.

    Args:
        prox: The grid.
        weight: What the product uses of the tensor, as (groups, outputs, inputs, *kernel).
        shape: That of the tensor.
    """
    groups = weight.shape[0]
    forms: list[tuple[int | tuple[int, ...], int | None]] = [(1, None), (0, None), (len(shape) - 1, None)]
    forms.append(((1,), None))  # a stack of matrices, each with its inputs first
    if groups > 1 and shape[0] % groups == 0:
        forms.append((0, groups))  # a transposed convolution
    wanted = _runs(weight.shape[2:], weight.strides[2:])
    for dim, parts in forms:
        grid = dataclasses.replace(prox, dim=dim, parts=parts)
        arranged = grid.by_output(torch.empty(shape, device="meta"))
        first = arranged.dim() - len(grid.input_dims(len(shape)))
        has_rows = grid.columns(shape) == math.prod(weight.shape[2:])
        if has_rows and _runs(arranged.shape[first:], arranged.stride()[first:]) == wanted:
            return grid
    return None


def _runs(sizes: Sequence[int], strides: Sequence[int]) -> list[tuple[int, int]]:
    """Return the lengths and the strides of some dimensions, with those joined that continue each other."""
    runs: list[tuple[int, int]] = []
    for size, stride in zip(sizes, strides, strict=True):
        if runs and runs[-1][1] == size * stride:
            runs[-1] = runs[-1][0] * size, stride
        elif size > 1:
            runs.append((size, stride))
    return runs
