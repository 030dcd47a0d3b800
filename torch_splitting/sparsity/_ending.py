"""Tells the user when a run of `sparse_optimizer` ends short of its target, or is about to."""

import contextlib
import logging
import warnings
import weakref
from collections.abc import Container

from torch import Tensor
from torch.optim import Optimizer

from torch_splitting._core import shards
from torch_splitting.optim._checkpoint import Group
from torch_splitting.prox._ramp import grid_of
from torch_splitting.sparsity import _course, _trainers
from torch_splitting.sparsity.target import meets_target

# A step size below this share of its highest is taken as the end of a decay. It is under 0.1, the factor of
# a step decay, and above 0.05, the last step of a linear decay over 20 steps.
_SPENT = 0.08
_NEARLY_THERE = 0.99  # of the target; a ramp as long as the run has come further when the step size is spent

_COUNT_STEPS = (
    "total_steps counts the optimizer's steps, which under gradient accumulation are not the batches"
)
_WAIT = "Choose the best checkpoint, and stop early, only once target_reached(optimizer) is True"


class Ending:
    """Watches one run. It holds the groups and not the optimizer, so that it can outlive that."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._groups: list[Group] = []
        self._trained: Container[Tensor] = ()
        self._highest_lr = 0.0
        self._foretold = False
        self._told = False
        self._has_looked_for_trainer = False
        weakref.finalize(optimizer, self._at_exit)

    def after_step(self, optimizer: Optimizer, lr: float) -> None:
        """Take note of a step of this size."""
        self._groups, self._trained, self._told = optimizer.param_groups, optimizer.state, False
        if not self._has_looked_for_trainer:
            self._has_looked_for_trainer = True
            _trainers.attach(self)
        self._highest_lr = max(self._highest_lr, lr)
        if lr < _SPENT * self._highest_lr and self._progress() < _NEARLY_THERE:
            self._foretell(f"the step size has fallen to {lr / self._highest_lr:.0%} of its highest")

    def is_ramping(self) -> bool:
        """Whether the last step was short of the target."""
        return self._groups[0]["step"] < self._target_step()

    def expect(self, steps: float) -> None:
        """Take note of the number of steps that a trainer will have taken in the end."""
        if 0 < steps < self._target_step():
            self._foretell(f"the trainer will stop after {steps} steps")

    def conclude(self, early_best: str | None = None) -> None:
        """Warn, as a trainer stops, of weights short of the target or of a best checkpoint that is."""
        self._has_looked_for_trainer = False
        message = self._shortfall()
        if message is None and early_best is not None:
            message = f"the best checkpoint, {early_best}, is from before the sparsity was reached. {_WAIT}"
        if message is not None:
            self._told = True
            warnings.warn(message, stacklevel=1)

    def _ramps(self) -> list[Group]:
        return [group for group in self._groups if _course.has_target(group["prox"])]

    def _target_step(self) -> int:
        return max(map(_course.target_step, self._ramps()), default=0)

    def _progress(self) -> float:
        return min((_course.overall_progress(group) for group in self._ramps()), default=1.0)

    def _foretell(self, sign: str) -> None:
        if not self._foretold:
            self._foretold = True
            ramp = f"step {self._target_step()} of total_steps={self._groups[0]['total_steps']}"
            warnings.warn(f"{sign}, but the sparsity is reached only at {ramp}. {_COUNT_STEPS}", stacklevel=1)

    def _shortfall(self) -> str | None:
        """Say how the weights fall short of the target, if they do."""
        short = [group for group in self._ramps() if not meets_target(group, self._trained)]
        if not short:
            return None
        if any(grid_of(group["prox"]) is not None for group in short):
            return f"the model is short of its target, and not on its grid. {self._cause()}"
        params = [param for group in short for param in group["params"]]
        zeros = shards.total([(shards.local(param) == 0).sum() for param in params], params)
        share = int(zeros) / sum(param.numel() for param in params)
        return f"the model is short of its target sparsity, with {share:.1%} zeros. {self._cause()}"

    def _cause(self) -> str:
        if self.is_ramping():
            steps = f"step {self._groups[0]['step']}, and the ramp ends at step {self._target_step()}"
            return f"The run ended at {steps}. {_COUNT_STEPS}. {_WAIT}"
        return (
            "Denser weights were loaded, as by load_best_model_at_end, or a layer was frozen in mid-ramp. "
            f"{_WAIT}. Hugging Face's Trainer does so with eval_delay=optimizer.target_step"
        )

    def _at_exit(self) -> None:
        """Speak for a loop of the user's own. A warning could not be traced or caught here, so it logs."""
        if self._told or not self._groups:
            return
        message = None
        if any(shards.is_sharded(param) for group in self._groups for param in group["params"]):
            message = self._cause() if self.is_ramping() else None  # the other processes may be gone
        else:
            with contextlib.suppress(RuntimeError, ValueError):  # the model may have been moved or cut
                message = self._shortfall()
        if message is not None:
            logging.getLogger("torch_splitting").warning("sparse_optimizer: %s", message)
