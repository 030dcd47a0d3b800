"""The course of a run of `sparse_optimizer`: each step's size and sparsity, from a parameter group's entries.

Beside the options of `AdamSDR`, such a group holds these:

- "step" counts the steps taken, of "total_steps".
- "prox" is the target. The ramp reaches it after the share "ramp" of the run, from the share "start" of it.
  A grid hardens along a line, over that share or `HARDENING`, whichever is larger.
- "lr" is the size of the next step. Before the first it is the "peak", for a scheduler to start from.
- "schedule" is True while the step size warms up to the peak and falls to 0, `WARM_UP_ONLY` if it stays at
  the peak, and False once a scheduler or the user has taken it over.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torch_splitting._core import shards
from torch_splitting.prox import Prox
from torch_splitting.prox._ramp import grid_of, limit_of, present_sparsity, ramped, top_k_of
from torch_splitting.prox.topk import Limit

WARM_UP_ONLY = "warm-up"
HARDENING = 0.9  # the share of the run over which a grid hardens; the rest settles the weights on it

Entries = Mapping[str, Any]


class Pace(NamedTuple):
    """The size of a step, and the "schedule" and the "peak" that hold from it on."""

    lr: float
    schedule: bool | str
    peak: float | None


def share_of_peak(group: Entries, step: int) -> float:
    """Return the step size at a step, counted from 0, as a share of the peak."""
    total = group["total_steps"]
    # A twentieth of a short run. In a long one, Adam's averages have settled well before that.
    warm_up_steps = max(1, min(total / 20, 50 + total / 100))
    warm_up = min(1, (step + 1) / warm_up_steps)
    if group["schedule"] == WARM_UP_ONLY or group["peak"] is None:
        return warm_up
    return warm_up * max(0, 1 - step / total)


def scheduled_lr(group: Entries) -> float:
    """Return the size of the next step, for a group that follows its own schedule."""
    return group["peak"] * share_of_peak(group, group["step"])


def follows_own_schedule(group: Entries) -> bool:
    """Whether the optimizer sets this group's step size."""
    return bool(group["schedule"]) and group["peak"] is not None


def pace(group: Entries, written: float | None, has_scheduler: bool) -> Pace:
    """Return the pace of the next step. `written` is the "lr" that the optimizer left there, if any."""
    lr, schedule, peak, step = group["lr"], group["schedule"], group["peak"], group["step"]
    if not schedule:
        return Pace(lr, False, peak)
    if peak is None:  # a checkpoint of version 0.1, whose warm-up went on under a scheduler
        warm_up = share_of_peak(group, step)
        return Pace(lr * warm_up, warm_up < 1, None)
    if has_scheduler:
        return Pace(lr, False, peak)
    if step == 0 and lr != peak:  # the user has set the peak, and will do the lowering
        return Pace(lr * share_of_peak({**group, "schedule": WARM_UP_ONLY}, 0), WARM_UP_ONLY, lr)
    if step == 0 or written is None or lr == written:
        return Pace(scheduled_lr(group), schedule, peak)
    if lr < written:  # the rest of the schedule is lowered in proportion
        return Pace(lr, schedule, peak * lr / written)
    return Pace(lr, False, peak)


def has_ramp(prox: Prox | None) -> bool:
    """Whether an operator asks for a share of zeros, or for an N:M pattern."""
    limit = limit_of(prox)
    return limit is not None and not (isinstance(limit, Limit) and limit.sparsity is None)


def has_target(prox: Prox | None) -> bool:
    """Whether an operator comes in over the run: as a share of zeros, an N:M pattern or a grid."""
    return has_ramp(prox) or grid_of(prox) is not None


def target_step(group: Entries) -> int:
    """Return the number of steps after which the ramp is over, and any grid is hard."""
    if grid_of(group["prox"]) is not None:
        return math.ceil(round(_hardening_steps(group), 9))
    return 1 if group["start"] == 1 else math.ceil(round(_ramp_steps(group), 9))


def progress(group: Entries, step: int) -> float:
    """Return the share of the target that step number `step`, from 1, enforces. It rises along a cubic."""
    left = max(1 - step / _ramp_steps(group), 0)
    return max(1 - (1 - group["start"]) * left**3, 0.0)


def overall_progress(group: Entries) -> float:
    """Return how far the last step has come: with its grid if it has one, which is the last to arrive."""
    if grid_of(group["prox"]) is None:
        return progress(group, group["step"])
    return min(group["step"] / _hardening_steps(group), 1.0)


def operator_at(group: Entries, step: int) -> Prox | None:
    """Return the operator of step number `step`, from 1. One with no target is left as it is."""
    prox = group["prox"]
    grid = grid_of(prox)
    if grid is not None and step < target_step(group):
        prox = dataclasses.replace(prox, grid=dataclasses.replace(grid, fade=step / _hardening_steps(group)))
    if not has_ramp(prox) or progress(group, step) == 1:
        return prox
    sparsity = getattr(limit_of(prox), "sparsity", None)
    return ramped(prox, [], (None, sparsity), progress(group, step))


def progress_made(prox: Prox, params: list[Tensor]) -> float:
    """Return the share of the way to a target that the weights have come already."""
    if not has_ramp(prox):
        return 1.0
    limit = top_k_of(prox)
    if limit is None:
        return float(all(limit_of(prox).contains(shards.whole(param)) for param in params))
    return min(present_sparsity(prox, params) / limit.sparsity, 1.0) if limit.sparsity else 1.0


def ramp_from(group: Entries, made: float, ramp: float) -> dict[str, float]:
    """Return the "ramp" and the "start" that lead from the progress `made` now to the target.

    The ramp keeps its end, unless that would leave it less than half of its share `ramp` of the steps left.
    """
    step, total = group["step"], group["total_steps"]
    end = min(max(group["ramp"] * total, step + ramp * (total - step) / 2), total)
    left = 1 - step / max(end, 1)
    # The cubic that passes through this point may have started below 0.
    start = 1 - (1 - made) / left**3 if left > 0 else made
    return {"ramp": end / total, "start": start}


def _ramp_steps(group: Entries) -> float:
    return max(group["ramp"] * group["total_steps"], 1)


def _hardening_steps(group: Entries) -> float:
    return max(HARDENING * group["total_steps"], _ramp_steps(group))
