"""Keeps the largest magnitudes among some tensors: natively, in plain torch, or across processes."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_splitting import _native
from torch_splitting._core import shards
from torch_splitting.prox.base import Selection


def select_(
    xs: Sequence[Tensor],
    selection: Selection,
    likes: Sequence[Tensor] | None = None,
    memory: Tensor | None = None,
) -> None:
    """Apply a selection in place. `likes` are the tensors of which `xs` are this process's shards."""
    likes = xs if likes is None else likes
    sharded = any(map(shards.is_sharded, likes))
    if not sharded and all(x.dtype == xs[0].dtype and _native.accepts(x) for x in xs):
        _native.keep_largest_(xs, *selection, memory)
        return
    dtype = functools.reduce(torch.promote_types, (x.dtype for x in xs), torch.float32)
    sizes = [x.to(dtype, copy=True).abs() for x in xs]
    marks = dropped([size.detach() for size in sizes], selection, likes)
    if selection.power is not None:
        for x, size, cut in zip(xs, sizes, cuts(sizes, marks, likes), strict=True):
            x.copy_(x * shrinkage(size, cut, selection.power))
    for x, mark in zip(xs, marks, strict=True):
        x.masked_fill_(mark, 0)


def cuts(sizes: Sequence[Tensor], marks: Sequence[Tensor], likes: Sequence[Tensor]) -> list[Tensor]:
    """Return the largest size that goes. A tensor whose floor keeps smaller ones than that has its own."""
    bounds = []  # for each tensor, the largest that goes and minus the smallest that stays
    for size, mark, like in zip(sizes, marks, likes, strict=True):
        both = torch.stack(
            [size.masked_fill(~mark, 0).flatten(), -size.masked_fill(mark, math.inf).flatten()]
        )
        bounds.append(shards.largest(torch.nn.functional.pad(both, (0, 1), value=-math.inf).amax(1), like))
    overall = torch.stack([bound[0].to(bounds[0]) for bound in bounds]).amax().clamp(min=0)
    return [torch.where(-least < overall.to(own), own.clamp(min=0), overall.to(own)) for own, least in bounds]


def shrinkage(size: Tensor, cut: Tensor, power: float) -> Tensor:
    """Return what the smooth top-k multiplies a size by. One that ties with the cut does not quite vanish."""
    inside = (size > cut) & (cut > 0)
    ratio = torch.where(inside, cut / torch.where(inside, size, 1), 0.5)  # the 0.5 keeps gradients finite
    outside = torch.where(cut > 0, torch.finfo(size.dtype).eps, torch.ones_like(size))
    return torch.where(inside, (1 - ratio**power) ** (1 / power), outside)


def dropped(sizes: Sequence[Tensor], selection: Selection, likes: Sequence[Tensor]) -> list[Tensor]:
    """Mark the magnitudes that a selection does not keep. NaN is never marked."""
    smallest = _smallest_sharded if any(map(shards.is_sharded, likes)) else _smallest
    scores = list(sizes)
    for i, floor in enumerate(selection.floors):  # what a floor saves outranks everything else
        (others,) = smallest([scores[i]], floor, [likes[i]])
        scores[i] = scores[i].masked_fill(~others & ~scores[i].isnan(), math.inf)
    return smallest(scores, selection.keep, likes)


def _smallest(parts: Sequence[Tensor], k: int, likes: Sequence[Tensor]) -> list[Tensor]:
    """Mark all but the k largest, by a selection and not a sort, and with no wait for the device."""
    sizes = torch.cat([part.flatten().to(parts[0].device) for part in parts])
    if not 0 < k < len(sizes):
        marks = ~sizes.isnan() & (k == 0)
    else:
        least = _kth_largest(sizes, k)
        above, tied = ~(sizes <= least), sizes == least
        marks = ~(above | (tied & (tied.cumsum(0) <= k - above.sum())))
        marks |= least.isnan() & ~sizes.isnan()  # NaN ranks highest, so it then fills all k places
    pieces = marks.split([part.numel() for part in parts])
    return [piece.view(part.shape).to(part.device) for piece, part in zip(pieces, parts, strict=True)]


def _kth_largest(sizes: Tensor, k: int) -> Tensor:
    if sizes.is_cpu:
        return sizes.kthvalue(len(sizes) - k + 1).values
    return _kth_largest_by_topk(sizes, k)


def _kth_largest_by_topk(sizes: Tensor, k: int) -> Tensor:
    """On CUDA, kthvalue gives a vector to a single block, and topk shares it among many."""
    if 2 * k > len(sizes):  # from the nearer end, which returns fewer
        return sizes.topk(len(sizes) - k + 1, largest=False, sorted=False).values.amax()
    top = sizes.topk(k, sorted=False).values
    return torch.where(top.isnan().all(), math.nan, top.nan_to_num(math.inf, math.inf).amin())


def _smallest_sharded(parts: Sequence[Tensor], k: int, likes: Sequence[Tensor]) -> list[Tensor]:
    """Do as `_smallest` across processes, by a radix selection on the bits: only histograms travel."""
    bits = torch.int64 if parts[0].dtype == torch.float64 else torch.int32
    keys = [part.view(bits) for part in parts]
    candidates, cut, places, tied = [key.flatten() for key in keys], 0, k, 0
    for shift in range(bits.itemsize * 8 - 8, -1, -8):
        digits = [(key >> shift) & 255 for key in candidates]
        counts = shards.total([torch.bincount(digit, minlength=256) for digit in digits], likes)
        above = counts.sum() - counts.cumsum(0)
        digit = int(((above < max(places, 1)) & (counts > 0)).byte().argmax())
        cut, places, tied = cut << 8 | digit, places - int(above[digit]), int(counts[digit])
        candidates = [key[own == digit] for key, own in zip(candidates, digits, strict=True)]

    marks = [key < cut for key in keys]
    for mark, key, like in zip(marks, keys, likes, strict=True):
        if tied > places:  # ties go to the first in row-major order, as in one process
            ties = shards.gather((key == cut).byte(), like)
            late = ties * (ties.flatten().cumsum(0).view(ties.shape) > places)
            mark |= shards.scatter(late, like).bool()
            places -= int(ties.sum())
    return [mark & ~part.isnan() for mark, part in zip(marks, parts, strict=True)]
