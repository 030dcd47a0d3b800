"""What `sparse_optimizer` does with a checkpoint whose run was planned otherwise than its own."""

import warnings
from collections.abc import Collection
from typing import Any

from torch import Tensor

from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim._step.rule import DENSE
from torch_splitting.prox import Coupled, NMSparsity, Prox, Rounded
from torch_splitting.prox._ramp import grid_of, limit_of
from torch_splitting.sparsity import _course

CHOICES = (None, "checkpoint", "arguments")


def reconcile(
    saved: list[Group],
    asked: list[Group],
    state: dict[Tensor, dict[str, Any]],
    resume: str | None,
    given: Collection[str],
) -> None:
    """Change the `saved` groups and their state to follow the `asked` ones, or else say that they do not.

    Args:
        saved: The groups of a checkpoint that is about to be loaded.
        asked: Those of the optimizer.
        state: The checkpoint's state.
        resume: As in `sparse_optimizer`.
        given: Those of "lr" and "weight_decay" that the user chose, and did not leave to the defaults.
    """
    step, total = saved[0]["step"], saved[0]["total_steps"]
    is_extended = total <= step < asked[0]["total_steps"]
    if resume == "arguments" or (resume is None and is_extended):
        for old, new in zip(saved, asked, strict=True):
            _replan(old, new, state, given)
        return
    is_retargeted = any(_is_retargeted(old, new) for old, new in zip(saved, asked, strict=True))
    if resume is None and (is_retargeted or total != asked[0]["total_steps"]):
        warnings.warn(
            f"the checkpoint is at step {step} of a run to {_describe(saved[0])}, and goes on with that. For "
            f'{_describe(asked[0])}, give sparse_optimizer resume="arguments". total_steps counts the steps '
            'taken so far too. resume="checkpoint" silences this warning',
            stacklevel=1,
        )


def _replan(old: Group, new: Group, state: dict[Tensor, dict[str, Any]], given: Collection[str]) -> None:
    made = _course.progress(old, old["step"])
    if _is_retargeted(old, new):
        made = _share_of_new_target(old["prox"], made, new["prox"])
        old["prox"] = new["prox"]
        for param in old["params"]:  # the copy restarts at the weights, so that the new cut makes none jump
            state.get(param, {}).pop(DENSE, None)
    elif (old["total_steps"], old["ramp"]) == (new["total_steps"], new["ramp"]) and not given:
        return
    old |= {"total_steps": new["total_steps"], "ramp": new["ramp"]}
    old |= _course.ramp_from(old, made, new["ramp"])
    if "weight_decay" in given:
        old["weight_decay"] = new["weight_decay"]
    if _course.follows_own_schedule(old):
        if "lr" in given:
            old["peak"] = new["peak"]
        old["lr"] = _course.scheduled_lr(old) if old["step"] else old["peak"]


def _share_of_new_target(old: Prox, made: float, new: Prox) -> float:
    """Return how far towards a new target a run has come, given its progress towards the old one."""
    old_limit, new_limit = limit_of(old), limit_of(new)
    if new_limit is None or _zeros(old) == _zeros(new):  # only the grid is another
        return made
    if isinstance(new_limit, NMSparsity) or _is_on_channels(old) != _is_on_channels(new):
        return 0.0
    if isinstance(old_limit, NMSparsity):  # a pattern that is fading in has no zeros yet
        zeros = 1 - old_limit.n / old_limit.m if made == 1 else 0.0
    else:
        zeros = old_limit.sparsity * made
    return min(zeros / new_limit.sparsity, 1.0) if new_limit.sparsity else 1.0


def _is_retargeted(old: Group, new: Group) -> bool:
    if _course.has_ramp(old["prox"]) != _course.has_ramp(new["prox"]):  # the zeros were frozen
        return False
    if _course.has_ramp(old["prox"]) and _zeros(old["prox"]) != _zeros(new["prox"]):
        return True
    return grid_of(old["prox"]) != grid_of(new["prox"])


def _is_on_channels(prox: Prox) -> bool:
    return isinstance(prox.inner if isinstance(prox, Rounded) else prox, Coupled)


def _zeros(prox: Prox) -> str:
    """Describe the zeros that an operator asks for."""
    if not _course.has_ramp(prox):
        return "fixed zeros"
    limit = limit_of(prox)
    if isinstance(limit, NMSparsity):
        return f'pattern="{limit.n}:{limit.m}"'
    return f"sparsity={limit.sparsity}" + (" of the channels" if _is_on_channels(prox) else "")


def _describe(group: Group) -> str:
    grid = grid_of(group["prox"])
    bits = "" if grid is None else f" and {grid!r}"
    return f"{_zeros(group['prox'])}{bits} in total_steps={group['total_steps']}"
