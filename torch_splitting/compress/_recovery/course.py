"""The state of a recovery, and the file from which it resumes."""

import math
import pickle
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_splitting.compress._files import replacing
from torch_splitting.optim import AdamSDR

FORMAT = ("torch_splitting.compress.recover", 1)
WARM_UP = 10  # steps; Adam's first moves are full steps in every weight, whatever its gradient


@dataclass
class Course:
    """How far a recovery has come.

    Attributes:
        lr: The step size, before its warm-up and decay.
        step: The steps that have been taken.
        errors: The held-out error after some numbers of steps.
        best_step: The one at which it was least.
    """

    lr: float
    step: int = 0
    errors: dict[int, float] = field(default_factory=dict)
    best_step: int = 0

    def step_size(self, steps: int) -> float:
        """Return that of the next step. It rises at first, and then falls linearly towards 0."""
        warm_up = min(WARM_UP, math.ceil(steps / 4))
        return self.lr * min((self.step + 1) / warm_up, 1) * (1 - self.step / steps)


def save(
    path: Path, course: Course, params: dict[str, Tensor], best: dict[str, Tensor], optimizer: AdamSDR
) -> None:
    """Write a checkpoint, which appears whole or not at all."""
    state = {
        "format": FORMAT,
        "course": vars(course),
        "params": {name: x.detach() for name, x in params.items()},
        "best": best,
        "optimizer": optimizer.state_dict(),
    }
    with replacing(path) as draft:
        torch.save(state, draft)


def load(path: Path, params: dict[str, Tensor]) -> dict[str, Any]:
    """Return a checkpoint, if it is of a model with these parameters and their zeros."""
    advice = "delete it, or name another file"
    try:
        state = torch.load(path, "cpu", weights_only=True)
    except (
        EOFError,
        IndexError,
        KeyError,
        OSError,
        RuntimeError,
        ValueError,
        pickle.UnpicklingError,
    ) as error:
        raise ValueError(f"{path} cannot be read as a checkpoint of recover: {advice}") from error
    if not isinstance(state, dict) or state.get("format") != FORMAT:
        raise ValueError(f"{path} is no checkpoint of recover in format {FORMAT[1]}: {advice}")
    for name in sorted(params.keys() | state["best"].keys()):
        if not _has_the_same_limit(params.get(name), state["best"].get(name)):
            raise ValueError(f"{path} is of another model, as {name} shows: {advice}")
    return state


def _has_the_same_limit(own: Tensor | None, stored: Tensor | None) -> bool:
    """Whether two tensors have one shape and the same zeros. Rounding to 16 bits may have made a few more."""
    if own is None or stored is None or own.shape != stored.shape:
        return False
    return int(((own.cpu() == 0) != (stored == 0)).sum()) <= 1e-3 * own.numel()
