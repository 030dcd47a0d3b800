"""Divides the work of a step in plain torch, whose temporaries are as large as the tensors of one call."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors

from torch_splitting._core.tensor_list import TensorList

# The elements of a tile. On the CPU, its temporaries stay in cache.
ELEMENTS_CPU = 1 << 16
ELEMENTS_ELSEWHERE = 1 << 25


class Tile(NamedTuple):
    """Columns of tensors, where the tensors of one row have one shape.

    Attributes:
        columns: The tensors, or views of them.
        joined: Whether a column is read as one flat copy, to save a call for each tensor and operation.
    """

    columns: list[list[Tensor]]
    joined: bool

    def read(self, column: int) -> TensorList:
        """Return a column's values, which may be the tensors themselves."""
        tensors = self.columns[column]
        return TensorList([_flatten_dense_tensors(tensors)] if self.joined else tensors)

    def write(self, column: int, values: TensorList) -> None:
        """Overwrite a column with values that are shaped as `read` returns them."""
        tensors = self.columns[column]
        shaped = _unflatten_dense_tensors(values.tensors[0], tensors) if self.joined else values.tensors
        torch._foreach_copy_(tensors, shaped)


def tiles(columns: Sequence[list[Tensor]], recut: bool) -> Iterator[Tile]:
    """Cover the columns with tiles. If `recut`, large tensors are sliced and small ones joined."""
    limit = ELEMENTS_CPU if columns[0][0].is_cpu else ELEMENTS_ELSEWHERE
    recut = recut and type(columns[0][0]) in (Tensor, torch.nn.Parameter)
    waiting: list[tuple[Tensor, ...]] = []
    elements = 0
    for index, row in enumerate(zip(*columns, strict=True), 1):
        if recut and row[0].numel() > limit // 4:
            for pieces in zip(*(slices(tensor, limit) for tensor in row), strict=True):
                yield Tile([[piece] for piece in pieces], joined=False)
        else:
            waiting.append(row)
            elements += row[0].numel()
        if waiting and (elements >= limit or index == len(columns[0])):
            yield Tile(list(map(list, zip(*waiting, strict=True))), joined=recut and len(waiting) > 2)
            waiting, elements = [], 0


def slices(tensor: Tensor, limit: int) -> Sequence[Tensor]:
    """Cut a tensor along its first dimension into views of at most `limit` elements, or of one row."""
    if tensor.numel() <= limit:
        return [tensor]
    return tensor.detach().split(max(1, limit * len(tensor) // tensor.numel()))
