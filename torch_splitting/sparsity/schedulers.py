"""Schedules for the sparsity of a top-k constraint, for momentum and for weight decay.

Like torch's schedulers, these note what they start from in the parameter groups. So making one anew
on a half-trained optimizer loses nothing, and the two may be loaded in either order.
"""

import dataclasses
import warnings
from abc import abstractmethod
from typing import Any, ClassVar, Literal

import torch
from torch.optim import Optimizer

from torch_splitting._core import checks
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim.base import ignores_prox, unwrapped
from torch_splitting.prox._ramp import Target, present_sparsity, ramped, top_k_of
from torch_splitting.sparsity._scheduler import Scheduler

# The optimizer may be ahead of its ramp by the ramp's whole length, but within these bounds. The first allows
# for a trainer's order of calls, and the second gives the warning early in a long run.
_LEAST_LAG, _MOST_LAG = 3, 100


class SparsityScheduler(Scheduler):
    """Ramp each group's `TopK` or `GroupTopK` in, also inside a combinator.

    With t rising from 0 at the first optimizer step to 1 at step number `total_steps`, the sparsity
    is initial + (target − initial)·(1 − (1 − t)^power). From that step on, the operator is exactly the one
    asked for. It warns once if the optimizer steps and it does not.

    Args:
        optimizer: An optimizer with a top-k as the `prox` of at least one group.
        total_steps: The number of the first optimizer step at the target. Leave some training after it.
        start_step: How many steps pass before t leaves 0.
        power: 3 removes weights fast while many are spare, and slowly at the end. 1 is linear.
        initial: The sparsity to start from. "model" is the one that each group has now, so that a pruned
            model does not turn dense again.
        last_epoch: As in torch: when resuming without `load_state_dict`, the index of the last step taken.

    Reference:
        M. Zhu and S. Gupta, "To prune, or not to prune", 2017.

    Examples:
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
    initial: float | str = 0.0
    _lag: int | None = 0  # how far the optimizer is ahead, or None once that has been reported

    def __init__(
        self,
        optimizer: Optimizer,
        total_steps: int,
        *,
        start_step: int = 0,
        power: float = 3,
        initial: float | Literal["model"] = 0.0,
        last_epoch: int = -1,
    ) -> None:
        super().__init__(optimizer, last_epoch)
        vars(self).update(self._checked(total_steps, start_step, power))
        if isinstance(initial, str):
            self.initial = checks.choice("initial", initial, ("model",))
        else:
            self.initial = checks.fraction("initial", initial)
        if reason := ignores_prox(optimizer):
            raise TypeError(reason)
        if not any(top_k_of(group.get("prox")) for group in optimizer.param_groups):
            found = [group.get("prox") for group in optimizer.param_groups]
            raise ValueError(f"no parameter group has a TopK or a GroupTopK to ramp: their prox are {found}")
        for group in optimizer.param_groups:
            self._write(group, self._origin(group, anew=last_epoch == -1))
        inner = unwrapped(optimizer)
        if hasattr(inner, "_optimizer_step_post_hooks"):
            if hasattr(inner, "_ramp_hook"):  # that of a ramp which this one replaces
                inner._ramp_hook.remove()
            inner._ramp_hook = inner.register_step_post_hook(self._notice_step)

    @property
    def progress(self) -> float:
        """The share of the target sparsity that the next optimizer step enforces."""
        left = self.total_steps - 1 - self.last_epoch
        if left <= 0:
            return 1.0
        if self.last_epoch <= self.start_step:
            return 0.0
        return 1 - (left / (self.total_steps - 1 - self.start_step)) ** self.power

    def step(self, epoch: int | None = None) -> None:
        super().step(epoch)
        if self._lag:
            self._lag -= 1

    @torch._disable_dynamo
    def _notice_step(self, *_: Any) -> None:
        if self._lag is None or self.last_epoch < 0 or self.progress == 1:
            return
        self._lag += 1
        tolerated = min(max(self.total_steps, _LEAST_LAG), _MOST_LAG)
        if self._lag > tolerated and any(map(self._origin, self.optimizer.param_groups)):
            lag, self._lag = self._lag, None
            warnings.warn(
                f"the optimizer is {lag} steps ahead of its SparsityScheduler, at {self.progress:.0%} "
                'of its target. Call its step() after each optimizer.step() (in Lightning, set "interval": '
                '"step"), unless you mean total_steps to count epochs',
                stacklevel=1,
            )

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

    def _origin(self, group: Group, anew: bool = False) -> Target | None:
        """Return a group's target. An operator that this class did not write is a new target."""
        limit = top_k_of(group.get("prox"))
        if limit is None:
            return None
        written, target = group.get("sparsity_ramp", ((), None))
        if tuple(written) != (limit.k, limit.sparsity):
            target = limit.k, limit.sparsity
        elif not (anew and self.initial):
            return target
        start = present_sparsity(group["prox"], group["params"]) if self.initial == "model" else self.initial
        return (*target[:2], start) if start else target[:2]

    def _check_origin(self, index: int, group: Group, origin: Target | None) -> None:
        if origin is None:
            return
        limit = top_k_of(group.get("prox"))
        if limit is None:
            raise ValueError(f"the state ramps group {index}, whose prox {group.get('prox')!r} has no top-k")
        dataclasses.replace(limit, k=origin[0], sparsity=origin[1])  # which checks them

    def _write(self, group: Group, origin: Target | None) -> None:
        if origin is not None:
            group["prox"] = ramped(group["prox"], group["params"], origin, self.progress)
            limit = top_k_of(group["prox"])
            group["sparsity_ramp"] = ((limit.k, limit.sparsity), tuple(origin))


class _Follower(Scheduler):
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
        last_epoch: As in torch.

    Examples:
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

    def __init__(self, optimizer: Optimizer, *, floor: float = 0.002, last_epoch: int = -1) -> None:
        super().__init__(optimizer, last_epoch)
        inner = unwrapped(optimizer)
        if optimizer.param_groups[0].get("algorithm") not in ("SDR", "InertialADMM"):
            raise TypeError(
                f"MomentumScheduler needs SDR or InertialADMM, got {type(inner).__name__}. The momentum of "
                "ProxSGD and torch's SGD is a heavy ball, which must not rise, and AdamSDR has betas instead"
            )
        vars(self).update(self._checked(floor))
        self._update_lr(self.last_epoch)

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
        last_epoch: As in torch.

    Examples:
        >>> from torch_splitting import SDR
        >>> optimizer = SDR([torch.ones(8, requires_grad=True)], gamma=0.5, weight_decay=0.04)
        >>> scheduler = WeightDecayScheduler(optimizer)
        >>> optimizer.param_groups[0]["lr"] = 0.125
        >>> scheduler.step()
        >>> optimizer.param_groups[0]["weight_decay"]
        0.01
    """

    _option = "weight_decay"

    def __init__(self, optimizer: Optimizer, *, last_epoch: int = -1) -> None:
        super().__init__(optimizer, last_epoch)
        if "weight_decay" not in optimizer.param_groups[0]:
            raise TypeError(
                f"WeightDecayScheduler needs a weight_decay, which {type(optimizer).__name__} lacks"
            )
        self._update_lr(self.last_epoch)

    def _checked(self) -> dict[str, Any]:
        return {}

    def _follow(self, first: float, share: float) -> float:
        return first * share
