"""Schedules for the sparsity of a top-k constraint, for momentum and for weight decay.

Like torch's schedulers, these note what they start from in the parameter groups. So making one anew
on a half-trained optimizer loses nothing, and the two may be loaded in either order.
"""

import dataclasses
import inspect
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torch_splitting._core import checks
from torch_splitting.optim import SDR, InertialADMM
from torch_splitting.optim.base import unwrapped
from torch_splitting.prox import GroupTopK, Tied, TopK

FORMAT_VERSION = 1

Group = dict[str, Any]
Limit = tuple[int | None, float | None]  # the k and the sparsity of a top-k, one of them None


class _Scheduler(LRScheduler):
    """An `LRScheduler`, so that trainers accept it, which leaves the step size alone."""

    _step_count = 0  # Accelerate adds to it

    def __init__(self, optimizer: Optimizer) -> None:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must be a torch optimizer, got {type(optimizer).__name__}")
        self.optimizer = optimizer
        self.last_epoch = 0

    @abstractmethod
    def _origin(self, group: Group) -> Any:
        """Return what the schedule of a group is computed from, as plain data."""

    @abstractmethod
    def _write(self, group: Group, origin: Any) -> None:
        """Set a group's option for the current step."""

    def step(self) -> None:  # type: ignore[override]
        """Advance by one step. Call it after `optimizer.step()`."""
        self.last_epoch += 1
        self._update()

    def _update(self) -> None:
        for group in self.optimizer.param_groups:
            self._write(group, self._origin(group))

    def get_last_lr(self) -> list[Any]:
        return [group["lr"] for group in self.optimizer.param_groups]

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
        last_epoch = checks.integer("last_epoch", state_dict["last_epoch"], minimum=0)
        settings = self._checked(**state_dict["settings"])
        for index, (group, origin) in enumerate(zip(groups, origins, strict=True)):
            self._check_origin(index, group, origin)
        vars(self).update(settings, last_epoch=last_epoch)
        for group, origin in zip(groups, origins, strict=True):
            self._write(group, origin)

    @abstractmethod
    def _checked(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Validate the constructor's arguments."""

    @abstractmethod
    def _check_origin(self, index: int, group: Group, origin: Any) -> None:
        """Refuse a loaded origin that does not fit its group."""


class SparsityScheduler(_Scheduler):
    """Ramp each group's `TopK` or `GroupTopK` in from dense, also inside a combinator.

    With t rising from 0 at the first optimizer step to 1 at step number `total_steps`, the sparsity
    is target·(1 − (1 − t)^power). From that step on, the operator is exactly the one asked for.

    Args:
        optimizer: An optimizer with a top-k as the `prox` of at least one group.
        total_steps: The number of the first optimizer step at the target. Leave some training after it.
        start_step: How many steps pass before t leaves 0.
        power: 3 removes weights fast while many are spare, and slowly at the end. 1 is linear.

    Reference:
        M. Zhu and S. Gupta, "To prune, or not to prune", 2017.

    Example:
        >>> from torch_splitting import SDR, TopK
        >>> optimizer = SDR([torch.ones(8, requires_grad=True)], prox=TopK(sparsity=0.5))
        >>> scheduler = SparsityScheduler(optimizer, total_steps=3)
        >>> for _ in range(4):
        ...     print(optimizer.param_groups[0]["prox"].sparsity)
        ...     optimizer.step()
        ...     scheduler.step()
        0.0
        0.4375
        0.5
        0.5
    """

    total_steps: int
    start_step: int
    power: float

    def __init__(
        self, optimizer: Optimizer, total_steps: int, *, start_step: int = 0, power: float = 3
    ) -> None:
        super().__init__(optimizer)
        vars(self).update(self._checked(total_steps, start_step, power))
        if not any(map(self._origin, optimizer.param_groups)):
            found = [group.get("prox") for group in optimizer.param_groups]
            raise ValueError(f"no parameter group has a TopK or a GroupTopK to ramp: their prox are {found}")
        self._update()

    @property
    def progress(self) -> float:
        """The share of the target sparsity that the next optimizer step enforces."""
        left = self.total_steps - 1 - self.last_epoch
        if left <= 0 or self.last_epoch <= self.start_step:
            return float(left <= 0)
        return 1 - (left / (self.total_steps - 1 - self.start_step)) ** self.power

    def _checked(self, total_steps: int, start_step: int, power: float) -> dict[str, Any]:
        total_steps = checks.integer("total_steps", total_steps, minimum=1)
        start_step = checks.integer("start_step", start_step, minimum=0)
        if start_step >= total_steps:
            raise ValueError(f"start_step must be below total_steps={total_steps}, got {start_step}")
        return {
            "total_steps": total_steps,
            "start_step": start_step,
            "power": checks.positive("power", power),
        }

    def _origin(self, group: Group) -> Limit | None:
        """Return a group's target. An operator that this class did not write is a new target."""
        if (top := _top_k(group.get("prox"))) is None:
            return None
        written, target = group.get("sparsity_ramp", ((), None))
        return target if tuple(written) == (top.k, top.sparsity) else (top.k, top.sparsity)

    def _check_origin(self, index: int, group: Group, origin: Limit | None) -> None:
        if origin is not None:
            if (top := _top_k(group.get("prox"))) is None:
                raise ValueError(
                    f"the state ramps group {index}, whose prox {group.get('prox')!r} has no top-k"
                )
            dataclasses.replace(top, k=origin[0], sparsity=origin[1])

    def _write(self, group: Group, origin: Limit | None) -> None:
        if origin is not None:
            group["prox"] = self._ramped(group["prox"], group["params"], origin)
            top = _top_k(group["prox"])
            group["sparsity_ramp"] = ((top.k, top.sparsity), tuple(origin))

    def _ramped(self, prox: Any, xs: Sequence[Tensor], target: Limit) -> Any:
        if prox is not _top_k(prox):
            inner = self._ramped(prox.inner, prox.outline(xs) if isinstance(prox, Tied) else xs, target)
            return prox if inner is prox.inner else dataclasses.replace(prox, inner=inner)
        k, sparsity = target
        if sparsity is not None:
            sparsity *= self.progress
        elif k is not None:
            sizes = [x.shape[prox.dim] if isinstance(prox, GroupTopK) else x.numel() for x in xs]
            total = sum(sizes) if prox.joint else max(sizes, default=0)
            k += round(max(total - k, 0) * (1 - self.progress))
        same = (k, sparsity) == (prox.k, prox.sparsity)
        return prox if same else dataclasses.replace(prox, k=k, sparsity=sparsity)


def _top_k(prox: Any) -> Any:
    """Return the top-k that an operator is or wraps, or None."""
    while prox is not None and not isinstance(prox, TopK | GroupTopK):
        prox = getattr(prox, "inner", None) if dataclasses.is_dataclass(prox) else None
    return prox


class _Follower(_Scheduler):
    """Sets an option from its first value, and from the share of its highest that the step size has."""

    _option: ClassVar[str]

    @abstractmethod
    def _follow(self, first: float, share: float) -> float:
        """Return the option's value while the step size is below its highest."""

    def _origin(self, group: Group) -> tuple[float, float, float]:
        """Return the option's first value, the group's highest step size and its present one."""
        first, peak = group.get(f"{self._option}_ramp", (group[self._option], 0.0))
        return first, max(peak, float(group["lr"])), float(group["lr"])

    def _check_origin(self, index: int, group: Group, origin: tuple[float, float, float]) -> None:
        first, peak, lr = origin
        checks.nonnegative(self._option, first)
        checks.nonnegative("lr", min(peak, lr))

    def _write(self, group: Group, origin: tuple[float, float, float]) -> None:
        first, peak, lr = origin
        group[f"{self._option}_ramp"] = (first, peak)
        group[self._option] = first if lr >= peak else self._follow(first, max(lr / peak, 0.0))


class MomentumScheduler(_Follower):
    """Raise momentum as the step size falls, so that ℓ₁ and its kin settle on exact zeros.

    A weight stays at zero only while its averaged gradient is within the penalty's reach. A falling
    step does not help, as it scales the noise and the threshold alike; a longer average does. So

        1 − momentum = (1 − initial momentum) · max(lr / the highest lr so far, floor).

    Call `step()` after that of the step size's scheduler.

    Args:
        optimizer: `SDR` or `InertialADMM`, whose momentum is the weight of a moving average.
        floor: The least share of its first value to which 1 − momentum falls.

    Example:
        >>> from torch_splitting import L1, SDR
        >>> optimizer = SDR([torch.ones(8, requires_grad=True)], gamma=0.5, prox=L1(1e-4), momentum=0.9)
        >>> scheduler = MomentumScheduler(optimizer)
        >>> optimizer.param_groups[0]["lr"] = 0.05
        >>> scheduler.step()
        >>> round(optimizer.param_groups[0]["momentum"], 6)
        0.99
    """

    _option = "momentum"
    floor: float

    def __init__(self, optimizer: Optimizer, *, floor: float = 0.002) -> None:
        super().__init__(optimizer)
        inner = unwrapped(optimizer)
        if not isinstance(inner, SDR | InertialADMM):
            raise TypeError(
                f"MomentumScheduler needs SDR or InertialADMM, got {type(inner).__name__}. The momentum of "
                "ProxSGD and torch's SGD is a heavy ball: raising it would undo the decay of the step"
            )
        vars(self).update(self._checked(floor))
        self._update()

    def _checked(self, floor: float) -> dict[str, Any]:
        return {"floor": checks.fraction("floor", checks.positive("floor", floor), closed=True)}

    def _check_origin(self, index: int, group: Group, origin: tuple[float, float, float]) -> None:
        checks.fraction("momentum", origin[0])
        super()._check_origin(index, group, origin)

    def _follow(self, first: float, share: float) -> float:
        return 1 - (1 - first) * max(share, self.floor)


class WeightDecayScheduler(_Follower):
    """Lower weight decay in proportion to the step size, for very sparse networks.

    Decay clears the way for pruning early on. Late in a run it only keeps the few weights that are left
    from growing as large as they need to be. Call `step()` after that of the step size's scheduler.

    Args:
        optimizer: Any optimizer with a `weight_decay`.

    Example:
        >>> from torch_splitting import SDR
        >>> optimizer = SDR([torch.ones(8, requires_grad=True)], gamma=0.5, weight_decay=0.04)
        >>> scheduler = WeightDecayScheduler(optimizer)
        >>> optimizer.param_groups[0]["lr"] = 0.125
        >>> scheduler.step()
        >>> optimizer.param_groups[0]["weight_decay"]
        0.01
    """

    _option = "weight_decay"

    def __init__(self, optimizer: Optimizer) -> None:
        super().__init__(optimizer)
        if "weight_decay" not in optimizer.defaults:
            raise TypeError(
                f"WeightDecayScheduler needs a weight_decay, which {type(optimizer).__name__} lacks"
            )
        self._update()

    def _checked(self) -> dict[str, Any]:
        return {}

    def _follow(self, first: float, share: float) -> float:
        return first * share
