"""Grids of evenly spaced values, one for each group of weights: how to choose one, and how to recognise one.

A tensor here has its groups along the last dimension, and is float32 or wider. `dtype` is the one in which
it is stored. A group lies on a grid if its weights are s·k, rounded to that dtype, for a scale s and integers
k = q − z. Both q and the zero point z are from 0 to `top`, so 0 is on every grid.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# The significant bits of a scale. So it is exact in bfloat16 and in every wider type, s·k is exact in
# float32, and a model that is cast to 16 bits stays on its grids.
SCALE_BITS = 8
# The narrowest range that is tried is top/(top + this) of the whole. For normal weights the best one is about
# 0.35 of it with 3 levels, and 0.8 with 16.
_CLIPPING = 8
_TIE = 1e-6  # a later candidate has to be better by this share, or rounding would choose among equal ones
_REFITS = 2  # of the scale to its integers, after the best range is known
_ELEMENTS_AT_ONCE = 1 << 18  # on a CPU, so that the candidates of a search stay in its cache


class Levels(NamedTuple):
    """The largest q, and the zero point if all groups have the same."""

    top: int
    zero_point: int | None


class Grid(NamedTuple):
    """A scale and a zero point for each group, with a last dimension of 1, and the largest q."""

    scales: Tensor
    zero_points: Tensor
    top: int

    def clipped(self, steps: Tensor) -> Tensor:
        """Limit some multiples of the scale to the grid's range."""
        return steps.clamp(min=-self.zero_points).clamp_(max=self.top - self.zero_points)

    def multiples(self, x: Tensor) -> Tensor:
        """Return the k of the nearest grid point."""
        return self.clipped((x / self.scales).round_())

    def nearest(self, x: Tensor) -> Tensor:
        """Return the nearest grid point."""
        return (self.multiples(x) * self.scales).add_(0.0)  # the sum turns −0 into 0

    def exact_multiples(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Return a k for which s·k is stored as x, wherever there is one."""
        multiples = self.multiples(x)
        if dtype.itemsize >= 4:
            return multiples
        # A power of two stands for more numbers above it than below, so the nearest k may be one too small.
        is_exact = (multiples * self.scales).to(dtype) == x
        return torch.where(is_exact, multiples, self.clipped(multiples + x.sign()))

    def staircase(self, x: Tensor, hardness: float) -> Tensor:
        """Return x at hardness 0, and close to 1 the nearest grid point.

        Around each grid point there is a flat tread as wide as this share of a step, and a straight riser
        leads to the next.
        """
        steps = x / self.scales
        nearest = self.clipped(steps.round())
        risen = torch.nn.functional.softshrink(steps - nearest, hardness / 2) / (1 - hardness)
        beyond = steps - self.clipped(steps)  # what lies outside the grid's range fades out
        return (self.clipped(nearest + risen) + (1 - hardness) * beyond).mul_(self.scales).add_(0.0)

    def refitted(self, x: Tensor, importance: Tensor | None = None) -> "Grid":
        """Return the grid whose scales fit x best, by least squares, with the k that it has on this one."""
        multiples = self.multiples(x)
        weighted = multiples if importance is None else multiples * importance
        scales = _dot(weighted, x) / _dot(weighted, multiples)
        return self._replace(scales=torch.where(scales > 0, scales, self.scales))


def storable(
    scales: Tensor, dtype: torch.dtype, rounding: Callable[[Tensor], Tensor] = torch.round
) -> Tensor:
    """Round scales to `SCALE_BITS`, and to positive numbers of a dtype."""
    unit = _power_of_two(scales) / 2 ** (SCALE_BITS - 1)
    limits = torch.finfo(dtype)
    # float16 needs its subnormal numbers, which a processor never flushes, as it computes in float32.
    least = limits.tiny * limits.eps if dtype == torch.float16 else limits.tiny
    unit = unit.clamp(min=least if dtype == torch.float16 else least / 2**SCALE_BITS)
    return (rounding(scales / unit) * unit).nan_to_num(least).clamp(min=least)


def search(
    x: Tensor, levels: Levels, dtype: torch.dtype, ranges: int, importance: Tensor | None = None
) -> Grid:
    """Return a grid on which Σ importance·(x − nearest)² is small, for each group.

    It tries so many ranges, from the whole of a group down, each with the scale that fits its integers best.
    """
    x = x.detach()
    unit = _power_of_two(x.abs().amax(-1, keepdim=True))  # dividing by it keeps the squares in range
    groups = (x / unit).flatten(0, -2)
    at_once = _ELEMENTS_AT_ONCE // x.shape[-1] if x.is_cpu else len(groups)
    pieces = groups.split(max(at_once // ranges, 1))
    weights: Sequence[Tensor | None] = [None] * len(pieces)
    if importance is not None:
        weights = importance.expand_as(x).flatten(0, -2).split(len(pieces[0]))
    grids = [_search(piece, levels, ranges, weight) for piece, weight in zip(pieces, weights, strict=True)]
    scales = torch.cat([grid.scales for grid in grids]).view_as(unit) * unit
    zero_points = torch.cat([grid.zero_points for grid in grids]).view_as(unit)

    # The ends of a grid must stay finite, even if its scale is rounded up.
    largest = torch.finfo(dtype).max / (1 + 2 ** (1 - SCALE_BITS))
    scales = scales.minimum(largest / zero_points.maximum(levels.top - zero_points))
    return Grid(storable(scales, dtype), zero_points, levels.top)


def _search(x: Tensor, levels: Levels, ranges: int, importance: Tensor | None) -> Grid:
    top = levels.top
    lowest, highest = x.amin(-1, keepdim=True).clamp(max=0), x.amax(-1, keepdim=True).clamp(min=0)
    if levels.zero_point is None:
        ideal = top * (lowest / (lowest - highest)).nan_to_num(0)
        zero_points = torch.stack([ideal.floor(), ideal.ceil()])
    else:
        zero_points = torch.full_like(lowest, levels.zero_point)[None]
    whole = torch.maximum(-lowest / zero_points.clamp(min=1), highest / (top - zero_points).clamp(min=1))
    shares = (top / (top + _CLIPPING)) ** torch.linspace(0, 1, ranges, dtype=x.dtype, device=x.device)
    scales = shares.view(-1, 1, 1, 1) * torch.where(whole > 0, whole, 1)
    tried = Grid(scales.flatten(0, 1), zero_points.repeat(ranges, 1, 1), top)

    # With its best scale ⟨x, k⟩/⟨k, k⟩, a candidate leaves the error ⟨x, x⟩ − ⟨x, k⟩²/⟨k, k⟩.
    multiples = tried.multiples(x)
    weighted = multiples if importance is None else multiples * importance
    overlap = _dot(weighted, x)
    fitted = (overlap / _dot(weighted, multiples)).nan_to_num(0)
    handicaps = 1 - _TIE * torch.arange(len(fitted), dtype=x.dtype, device=x.device).view(-1, 1, 1)
    best = (fitted * overlap * handicaps).max(0, keepdim=True).indices
    scales = torch.where(fitted > 0, fitted, tried.scales).gather(0, best)[0]
    grid = Grid(scales, tried.zero_points.gather(0, best)[0], top)
    for _ in range(_REFITS):
        grid = grid.refitted(x, importance)
    return grid


def recognise(x: Tensor, levels: Levels, dtype: torch.dtype, every: bool = False) -> tuple[Grid, Tensor]:
    """Return the coarsest grid on which each group lies exactly, and mark the groups that have one.

    A group's smallest nonzero size is j·s for some j, so it tries j = 1, 2, … for as long as the largest size
    stays within the range. With `every`, it gives up once some group is known to have no grid.
    """
    groups = x.detach().flatten(0, -2)
    sizes = groups.abs()
    largest = sizes.amax(-1, keepdim=True)
    smallest = torch.where(sizes > 0, sizes, largest).amin(-1, keepdim=True)
    # In 16 bits both sizes were rounded, each by up to one part in 2⁸.
    last_tries = (levels.top * (1 + 2**-6) * (smallest / largest)).flatten()
    is_found = (largest == 0).flatten()
    grid = Grid(torch.ones_like(largest), torch.full_like(largest, levels.zero_point or 0), levels.top)
    for multiple in range(1, levels.top + 1):
        is_open = ~is_found & (last_tries >= multiple)
        if not is_open.any() or (every and not (is_open | is_found).all()):
            break
        # The quotient is less than one unit in the last place from the scale.
        for rounding in (torch.floor, torch.ceil) if dtype.itemsize < 4 else (torch.round,):
            rows = (is_open & ~is_found).nonzero().flatten()
            tried = _placed(groups[rows], storable(smallest[rows] / multiple, dtype, rounding), levels)
            stored = (tried.exact_multiples(groups[rows], dtype) * tried.scales).to(dtype)
            is_found[rows] = (stored == groups[rows]).all(-1)
            grid.scales[rows], grid.zero_points[rows] = tried.scales, tried.zero_points
    shape = (*x.shape[:-1], 1)
    return Grid(grid.scales.view(shape), grid.zero_points.view(shape), levels.top), is_found.view(shape)


def _placed(x: Tensor, scales: Tensor, levels: Levels) -> Grid:
    """Return the grid with these scales that ends at x's end nearer to 0, whose k rounding cannot blur."""
    if levels.zero_point is not None:
        return Grid(scales, torch.full_like(scales, levels.zero_point), levels.top)
    below = (-x.amin(-1, keepdim=True) / scales).round().clamp(0, levels.top)
    above = (x.amax(-1, keepdim=True) / scales).round().clamp(0, levels.top)
    return Grid(scales, torch.where(below <= above, below, levels.top - above), levels.top)


def _power_of_two(x: Tensor) -> Tensor:
    """Return the largest power of two that is at most x, or 1 for 0."""
    return torch.where(x > 0, x / (2 * torch.frexp(x).mantissa), 1)


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(-1, keepdim=True)
