"""The optimizer that `sparse_optimizer` returns."""

import warnings
from collections.abc import Collection
from typing import Any, ClassVar

from torch import Tensor

from torch_splitting._core import checks
from torch_splitting.optim import AdamSDR
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim.base import Check, Options
from torch_splitting.prox import Prox
from torch_splitting.sparsity import _course, _resuming
from torch_splitting.sparsity._ending import Ending
from torch_splitting.sparsity._thawing import Thawing


def _start(name: str, value: Any) -> float:
    if checks.finite(name, value) > 1:
        raise ValueError(f"{name} must be 1 or less, got {value!r}")
    return float(value)


class RampedAdamSDR(AdamSDR):
    """`AdamSDR` that ramps its sparsity in and schedules its step size. `_course.py` describes its groups."""

    _option_checks: ClassVar[dict[str, Check]] = AdamSDR._option_checks | {
        "total_steps": lambda name, value: checks.integer(name, value, minimum=1),
        "ramp": lambda name, value: checks.fraction(name, value, closed=True),
        "schedule": lambda name, value: checks.choice(name, value, (False, True, _course.WARM_UP_ONLY)),
        "start": _start,
        "peak": lambda name, value: value if value is None else checks.nonnegative(name, value),
        "step": lambda name, value: checks.integer(name, value, minimum=0),
    }
    # `sparse_optimizer` sets these three. A copy of the optimizer has no model, and does without them.
    _thawing: Thawing | None = None
    _resume: str | None = None
    _given: Collection[str] = ()

    _ending: Ending | None = None

    def __init__(self, params: Any, lr: float, course: Options, **options: Any) -> None:
        self._course = course
        self._written: dict[int, float] = {}  # the "lr" left in each group, by the group's id
        super().__init__(params, lr, **options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._written = {}
        for group in self.param_groups:
            self._take_up_schedule(group)

    @property
    def target_step(self) -> int:
        """The number of steps after which the sparsity is at its target, and the weights are on any grid."""
        ramps = [group for group in self.param_groups if _course.has_target(group["prox"])]
        return max(map(_course.target_step, ramps), default=0)

    def add_param_group(self, param_group: Group) -> None:
        """Add a group of parameters, which joins the run where it is. Its `lr` is its peak."""
        if self.param_groups and isinstance(param_group, dict):
            for name in ("step", "total_steps", "schedule"):
                param_group.setdefault(name, self.param_groups[0][name])
        super().add_param_group(param_group)
        param_group["peak"] = float(param_group["lr"])
        self._take_up_schedule(param_group)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run, with the layers that it had thawed. A refused checkpoint changes nothing."""
        groups = self.param_groups
        if self._thawing is not None and isinstance(state_dict, dict):
            self.param_groups = self._thawing.arranged_like(state_dict.get("param_groups", []), self)
        try:
            super().load_state_dict(state_dict)
        except BaseException:
            self.param_groups = groups
            raise
        for group in self.param_groups:
            self._take_up_schedule(group)
        if self._thawing is not None:
            self._thawing.follow(self.param_groups)

    def hyperparameters(self, group: Group) -> dict[str, float]:
        """Return the size of the last step, or under a scheduler that of the next."""
        if not group["schedule"] or ("initial_lr" in group and group["peak"] is not None):
            return {"lr": float(group["lr"])}
        peak = group["lr"] if group["peak"] is None else group["peak"]
        return {"lr": float(peak) * _course.share_of_peak(group, max(group["step"] - 1, 0))}

    def _take_up_schedule(self, group: Group) -> None:
        """Show the next step size in a group that holds its peak, as a new one or one of version 0.1 does."""
        if group["step"] and _course.follows_own_schedule(group) and "initial_lr" not in group:
            self._written[id(group)] = _course.scheduled_lr(group)
            if group["lr"] == group["peak"]:
                group["lr"] = self._written[id(group)]

    def _more_defaults(self) -> Options:
        return vars(self).pop("_course") | {"start": 0.0, "peak": None, "step": 0}

    def _decode(self, saved: dict[str, Any], groups: list[Group], state: dict[Tensor, Any]) -> None:
        super()._decode(saved, groups, state)
        _resuming.reconcile(groups, self.param_groups, state, self._resume, self._given)

    def _checked(self, group: Group, names: Collection[str]) -> Options:
        facts = {"has_scheduler": "initial_lr" in group, "written": self._written.get(id(group))}
        return super()._checked(group, names) | facts

    def _derived(self, options: Options) -> Options:
        options |= _course.pace(options, options["written"], options["has_scheduler"])._asdict()
        options["target"] = options["prox"]
        options["prox"] = _course.operator_at(options, options["step"] + 1)
        return super()._derived(options)

    def _operator(self, options: Options) -> Prox | None:
        """Return the operator that was last applied."""
        return _course.operator_at(options | {"prox": options["target"]}, options["step"])

    def _check_group(self, group: Group) -> None:
        super()._check_group(group | {"step": group["total_steps"]})

    def _finish(self, group: Group, options: Options, residuals: dict[str, float]) -> None:
        super()._finish(group, options, residuals)
        group |= {"step": options["step"] + 1, "schedule": options["schedule"], "peak": options["peak"]}
        if _course.follows_own_schedule(group):
            group["lr"] = self._written[id(group)] = _course.scheduled_lr(group)

    def _review_eagerly(self) -> None:
        super()._review_eagerly()
        options = self._plans[0].options
        if self._thawing is not None:
            self._thawing.admit(self)
        if self._ending is None:
            self._ending = Ending(self)
        self._ending.after_step(self, options["lr"])
        if options["lr"] == 0 and options["step"] == options["total_steps"]:
            warnings.warn(
                f"the run has passed total_steps={options['total_steps']}, so its step size stays at 0. To "
                "go on, load its state_dict() into a sparse_optimizer with more total_steps",
                stacklevel=1,
            )
