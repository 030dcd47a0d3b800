"""Divides the work of a step in plain torch, whose temporaries are as large as the tensors of one call."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

# The elements of a tile. On the CPU they are those of one thread, and its temporaries stay in cache.
ELEMENTS_CPU = 1 << 16
ELEMENTS_ELSEWHERE = 1 << 25


def tiles(columns: Sequence[list[Tensor]]) -> Iterator[Sequence[Tensor]]:
    """Yield a piece of the parameters, the gradients and each other column, to be updated in place.

    Large tensors are sliced. Small ones are joined, and written back when the next tile is asked for.
    """
    limit = ELEMENTS_CPU * torch.get_num_threads() if columns[0][0].is_cpu else ELEMENTS_ELSEWHERE
    waiting: list[tuple[Tensor, ...]] = []
    elements = 0
    for row in zip(*columns, strict=True):
        if type(row[0]) not in (Tensor, torch.nn.Parameter):  # a subclass may have no views
            yield row
        elif (size := row[0].numel()) > limit // 4:
            yield from zip(*(slices(tensor, limit) for tensor in row), strict=True)
        else:
            waiting.append(row)
            if (elements := elements + size) >= limit:
                yield from _joined(waiting)
                waiting, elements = [], 0
    yield from _joined(waiting) if len(waiting) > 1 else waiting


def _joined(rows: list[tuple[Tensor, ...]]) -> Iterator[list[Tensor]]:
    columns, shapes = list(zip(*rows, strict=True)), [row[0].shape for row in rows]
    yield (flats := [torch.cat([x if x.ndim == 1 else x.flatten() for x in column]) for column in columns])
    del columns[1], flats[1]  # the gradients are only read
    for column, flat in zip(columns, flats, strict=True):
        pieces = zip(flat.split_with_sizes([shape.numel() for shape in shapes]), shapes, strict=True)
        torch._foreach_copy_(column, [x if len(shape) == 1 else x.view(shape) for x, shape in pieces])


def slices(tensor: Tensor, limit: int) -> Sequence[Tensor]:
    """Cut a tensor along its first dimensions into views of at most `limit` elements."""
    if tensor.numel() <= limit:
        return [tensor]
    if rows := limit * len(tensor) // tensor.numel():
        return tensor.detach().split_with_sizes([min(rows, n) for n in range(len(tensor), 0, -rows)])
    return [piece for row in tensor.detach() for piece in slices(row, limit)]
