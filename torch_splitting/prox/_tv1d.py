"""The exact prox of the 1-D total variation. csrc/cpu/total_variation.cpp explains the method."""

import math
from collections import deque
from itertools import accumulate

import torch
from torch import Tensor

from torch_splitting import _native


@torch._disable_dynamo
def denoise_rows(x: Tensor, threshold: float) -> Tensor:
    """Solve along the last dimension. The method is sequential, so it runs on the CPU."""
    if threshold == 0 or x.numel() == 0:
        return x
    rows = x.detach().cpu().contiguous()
    if _native.accepts(rows) and (kernel := _native.operator("total_variation")):
        z = torch.empty_like(rows)
        kernel(rows, threshold, z)
    else:
        solved = [_solve(row, threshold) for row in rows.view(-1, x.shape[-1]).tolist()]
        z = torch.tensor(solved, dtype=x.dtype, device="cpu").view(x.shape)
    z = z.to(x.device)
    if x.requires_grad and torch.is_grad_enabled():
        z = z + _mean_over_runs(x - x.detach(), z)  # adds 0, and with it the Jacobian
    return z


def _mean_over_runs(x: Tensor, z: Tensor) -> Tensor:
    """Average `x` over each run of equal elements in the rows of `z`."""
    run = (z.diff(prepend=z[..., :1]) != 0).cumsum(-1)
    return torch.zeros_like(x).scatter_reduce(-1, run, x, "mean", include_self=False).gather(-1, run)


def _solve(row: list[float], threshold: float) -> list[float]:
    if not all(map(math.isfinite, row)):
        return [math.nan] * len(row)
    down = 2.0**-500 if max(map(abs, row)) > 2.0**500 else 1.0
    threshold *= down
    mean = sum(value * down for value in row) / len(row)
    data = [value * down - mean for value in row]
    if all(abs(partial) <= threshold for partial in accumulate(data[:-1])):
        return [mean / down] * len(row)
    level, clips = _forward(data, threshold)
    levels = [level]
    for low, high in reversed(clips):
        level = low if level < low else high if level > high else level
        levels.append(level)
    return [(level + mean) / down for level in reversed(levels)]


def _forward(data: list[float], threshold: float) -> tuple[float, list[tuple[float, float]]]:
    """Return the last element of the answer, and the interval that holds each earlier one."""
    knots: deque[tuple[float, float, float]] = deque()  # position, then change of slope and of intercept

    def from_left(intercept: float, target: float) -> float:
        slope = 1.0
        while knots and slope * knots[0][0] + intercept < target:
            _, more_slope, more_intercept = knots.popleft()
            slope, intercept = slope + more_slope, intercept + more_intercept
        knots.appendleft(((target - intercept) / slope, slope, intercept - target))
        return knots[0][0]

    def from_right(intercept: float, target: float) -> float:
        slope = 1.0
        while len(knots) > 1 and slope * knots[-1][0] + intercept > target:
            _, less_slope, less_intercept = knots.pop()
            slope, intercept = slope - less_slope, intercept - less_intercept
        knots.append(((target - intercept) / slope, -slope, target - intercept))
        return knots[-1][0]

    clips, edge = [], 0.0
    for value in data[:-1]:
        clips.append((from_left(-value - edge, -threshold), from_right(edge - value, threshold)))
        edge = threshold
    return from_left(-data[-1] - edge, 0.0), clips
