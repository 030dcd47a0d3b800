"""What the schedulers share: torch's protocol, and checkpoints as plain data."""

import inspect
from abc import abstractmethod
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, SequentialLR

from torch_splitting._core import checks
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim.base import unwrapped

FORMAT_VERSION = 1


class Scheduler(LRScheduler):
    """An `LRScheduler`, so that trainers and torch accept it, which leaves the step size alone."""

    def __init__(self, optimizer: Optimizer, last_epoch: int) -> None:
        if not isinstance(unwrapped(optimizer), Optimizer):
            raise TypeError(f"optimizer must be a torch optimizer, got {type(optimizer).__name__}")
        vars(self)["optimizer"] = optimizer
        self.last_epoch = checks.integer("last_epoch", last_epoch, minimum=-1) + 1

    @property
    def optimizer(self) -> Optimizer:
        # SequentialLR needs "initial_lr" in the groups, and looks here first. Setting it any earlier would
        # fix the step size for later schedulers, and add a key that older distributed checkpoints lack.
        optimizer, frame = vars(self)["optimizer"], inspect.currentframe()
        if frame and frame.f_back and frame.f_back.f_code is SequentialLR.__init__.__code__:
            for group in optimizer.param_groups:
                group.setdefault("initial_lr", float(group["lr"]))
        return optimizer

    @optimizer.setter
    def optimizer(self, optimizer: Optimizer) -> None:
        vars(self)["optimizer"] = optimizer

    # Accelerate counts accumulated batches here, and stops stepping a scheduler once they pass total_steps.
    _step_count = property(lambda self: 0, lambda self, count: None)  # type: ignore[assignment]

    @abstractmethod
    def _checked(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Validate the settings that a checkpoint holds."""

    @abstractmethod
    def _origin(self, group: Group) -> Any:
        """Return what the schedule of a group is computed from, as plain data."""

    @abstractmethod
    def _check_origin(self, index: int, group: Group, origin: Any) -> None:
        """Refuse a loaded origin that does not fit its group."""

    @abstractmethod
    def _write(self, group: Group, origin: Any) -> None:
        """Set a group's option for the current step."""

    def step(self, epoch: int | None = None) -> None:
        """Advance by one step, or go to step `epoch`. Call it after `optimizer.step()`."""
        self._update_lr(epoch)

    def _update_lr(self, epoch: int | None = None) -> None:
        self.last_epoch = self.last_epoch + 1 if epoch is None else checks.integer("epoch", epoch, minimum=0)
        for group in self.optimizer.param_groups:
            self._write(group, self._origin(group))

    def get_lr(self) -> list[Any]:
        return [group["lr"] for group in self.optimizer.param_groups]

    get_last_lr = get_lr

    def state_dict(self) -> dict[str, Any]:
        """Return the position in the schedule and its settings, as plain data."""
        return {
            "format": (type(self).__name__, FORMAT_VERSION),
            "last_epoch": self.last_epoch,
            "settings": {name: getattr(self, name) for name in inspect.signature(self._checked).parameters},
            "groups": tuple(map(self._origin, self.optimizer.param_groups)),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`, settings included. A refused load changes nothing."""
        current, groups = self.state_dict(), self.optimizer.param_groups
        if state_dict.keys() != current.keys() or tuple(state_dict["format"]) != current["format"]:
            found = state_dict.get("format", sorted(state_dict))
            raise ValueError(f"expected a state of format {current['format']}, got {found}")
        origins = state_dict["groups"]
        if len(origins) != len(groups):
            raise ValueError(f"the state has {len(origins)} parameter groups, the optimizer {len(groups)}")
        last_epoch = checks.integer("last_epoch", state_dict["last_epoch"], minimum=-1)
        settings = self._checked(**state_dict["settings"])
        for index, (group, origin) in enumerate(zip(groups, origins, strict=True)):
            self._check_origin(index, group, origin)
        vars(self).update(settings, last_epoch=last_epoch)
        if last_epoch >= 0:  # or else it is waiting for its turn in a SequentialLR
            for group, origin in zip(groups, origins, strict=True):
                self._write(group, origin)
