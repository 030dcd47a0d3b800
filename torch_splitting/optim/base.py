"""What every optimizer shares: checked options, safe checkpoints and reports for the monitor."""

import functools
import math
import warnings
from collections.abc import Callable, Collection
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import (
    Optimizer,
    ParamsT,
    _global_optimizer_post_hooks,
    _global_optimizer_pre_hooks,
)

from torch_splitting._core import checks, names, shards
from torch_splitting._core.numerics import widen
from torch_splitting.optim import _checkpoint, _foreign, _parts
from torch_splitting.optim._checkpoint import FORMAT_VERSION, Group
from torch_splitting.optim._step.prox_stage import taking_part
from torch_splitting.prox.base import Prox, fits

Check = Callable[[str, Any], Any]
Closure = Callable[[], Any]
Options = dict[str, Any]


def step_size(name: str, value: Any) -> float:
    """Check a step size. A schedule that ends at 0 may miss it by a rounding error."""
    return 0.0 if -1e-12 < checks.real(name, value) < 0 else checks.nonnegative(name, value)


class BaseOptimizer(Optimizer):
    """The base of every optimizer in the library.

    A subclass lists its options in `_option_checks`, and looks at its groups at every step,
    since schedulers and users write to them. It keeps counters as plain data in the groups,
    and tensors shaped like the parameter in `state`: copies and checkpoints then need nothing more.

    Attributes:
        watch: Set it to have the following steps measure their residuals, which costs time.
        residuals: The norms that the last watched step measured, by name, over all groups.
    """

    _option_checks: ClassVar[dict[str, Check]]
    _watched_options: ClassVar[tuple[str, ...]] = ("lr",)
    _partitioned = False  # whether ZeroRedundancyOptimizer shares the groups among processes

    def __init__(self, params: ParamsT, defaults: Options, unknown: Collection[str] = ()) -> None:
        for name in unknown:
            advice = _foreign.advice(name, self._option_checks) or f"its options are {', '.join(defaults)}"
            raise TypeError(f"{type(self).__name__} takes no {name}: {advice}")
        self._partitioned = (wrapper := _parts.zero_wrapper()) is not None and wrapper.world_size > 1
        self._told: set[str] = set()
        self.watch = False
        self.residuals: dict[str, float] = {}
        self._options(defaults)
        ours = (cls for cls in type(self).__mro__ if cls.__module__.startswith("torch_splitting."))
        super().__init__(
            params, defaults | {"algorithm": next(ours).__name__, "format_version": FORMAT_VERSION}
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"watch": self.watch, "residuals": self.residuals}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._told = {name for group in self.param_groups for name in group}
        for holder in (self.defaults, *self.param_groups):
            holder |= _checkpoint.later_options(self._option_checks) | holder

    @staticmethod
    def profile_hook_step(func: Any) -> Any:
        """Wrap `step` as torch does, but only while it is observed: that costs as much as a small step."""
        observed = Optimizer.profile_hook_step(func)

        @functools.wraps(func)
        def step(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
            traced = torch.compiler.is_compiling() or torch.autograd._profiler_enabled()
            if not torch.compiler.is_compiling() and torch.cuda.is_initialized():
                _refuse_capture(self)
            hooked = traced or self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks
            direct = not (hooked or _global_optimizer_pre_hooks or _global_optimizer_post_hooks)
            return (func if direct else observed)(self, *args, **kwargs)

        return step

    def add_param_group(self, param_group: Group) -> None:
        """Add a group of parameters, or refuse it and change nothing."""
        group = dict(param_group) if isinstance(param_group, dict) else param_group
        super().add_param_group(group)
        self.param_groups.pop()
        for param in group["params"]:
            _check_param(param)
        if len(set(group["params"])) < len(group["params"]):
            raise ValueError("params lists the same tensor twice: list it once, as model.parameters() does")
        self._check_group(group)
        param_group.update(group)  # as in torch, the caller's dictionary is the live group
        self.param_groups.append(param_group)

    def state_dict(self) -> dict[str, Any]:
        """Return the state and the options as tensors and plain data, safe for `weights_only=True`."""

        def encode(_: Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
            groups = [_checkpoint.encode_group(group) for group in packed["param_groups"]]
            return packed | {"param_groups": groups, "format_version": FORMAT_VERSION}

        with self.register_state_dict_post_hook(encode, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the state and the options, or refuse the checkpoint and change nothing.

        `fused`, and any option that is user code, stay as this optimizer has them.
        """
        groups: list[Group] = []
        state: dict[Tensor, Any] = {}

        # torch would round the state to the parameters' dtype, so it is handed none. As hooks, these
        # two run after the user's own pre-hooks and before their post-hooks.
        def decode(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            self._decode(saved, groups, state)
            return saved | {"state": {}}

        def install(_: Optimizer) -> None:
            self.state.update(state)
            for live, group in zip(self.param_groups, groups, strict=True):
                live.update(group)

        if not isinstance(state_dict, dict):
            raise TypeError(f"state_dict must be a dict, got {type(state_dict).__name__}")
        with (
            self.register_load_state_dict_pre_hook(decode),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _decode(self, saved: dict[str, Any], groups: list[Group], state: dict[Tensor, Any]) -> None:
        if missing := [key for key in ("state", "param_groups") if key not in saved]:
            raise ValueError(f"state_dict is not an optimizer's: it lacks {' and '.join(missing)}")
        if "format_version" in saved:
            _checkpoint.check_version(saved)
        if len(saved["param_groups"]) != len(self.param_groups):
            counts = (
                f"{len(saved['param_groups'])} parameter groups, and the optimizer {len(self.param_groups)}"
            )
            raise ValueError(f"the checkpoint has {counts}")
        for packed, current in zip(saved["param_groups"], self.param_groups, strict=True):
            groups.append(group := _checkpoint.decode_group(packed, current, self._option_checks))
            self._check_group(group)
            required = self._required_state(self._options(group))
            for key, param in zip(packed["params"], group["params"], strict=True):
                if key in saved["state"]:
                    state[param] = _checkpoint.decode_state(saved["state"][key], param, required)

    @torch.no_grad()
    def regularizer_value(self) -> float:
        """Return h at the parameters, summed over the groups. A plain function as a prox gives NaN."""
        total = 0.0
        for group in self.param_groups:
            if (operator := self._operator(self._options(group))) is not None:
                total += operator_value(
                    operator, taking_part(operator, group["params"], self.state.__contains__)
                )
        return total

    def hyperparameters(self, group: Group) -> dict[str, float]:
        """Return the settings of a group that are worth watching, as they are now."""
        return {name: float(group[name]) for name in self._watched_options}

    def _options(self, group: Group) -> Options:
        """Return a group's options, checked and in their canonical form."""
        return self._derived(self._checked(group, self._option_checks))

    def _checked(self, group: Group, names: Collection[str]) -> Options:
        """Check each option among these entries of a group by itself."""
        table = self._option_checks
        return {name: table[name](name, group[name]) for name in names if name in table}

    def _derived(self, options: Options) -> Options:
        """Check the options against each other, and add what follows from them."""
        return options

    def _operator(self, options: Options) -> Prox | None:
        """Return the regularizer or the constraint of a group."""
        return options.get("prox")

    def _check_group(self, group: Group) -> None:
        """Refuse a group that is being added or loaded."""
        options = self._options(group)
        self._check_edits(group, group, options)
        if (operator := self._operator(options)) is not None:
            _check_fit(operator, group)

    def _check_edits(self, group: Group, edits: Collection[str], options: Options) -> None:
        """Warn of entries that this optimizer would ignore, and refuse what a wrapper would spoil."""
        for name in [name for name in edits if name not in self._option_checks and name not in self._told]:
            if _is_set(value := group.get(name)):
                if advice := _foreign.advice(str(name), self._option_checks):
                    warnings.warn(f"{type(self).__name__} ignores {name}={value!r}: {advice}", stacklevel=1)
                self._told.add(name)
        operator = self._operator(options)
        per_tensor = None if operator is None or operator.elementwise else type(operator).__name__
        per_group = self._couples_group(options) or (per_tensor if operator and operator.joint else None)
        _parts.check_whole(group["params"], self._partitioned, per_tensor, per_group)

    def _couples_group(self, options: Options) -> str | None:
        """Name the option, if any, by which a step depends on a sum over the whole group."""
        return None

    def _required_state(self, options: Options) -> Collection[str]:
        """Return the state that a parameter must have in a checkpoint, if it has any."""
        return ()

    def _evaluate(self, closure: Closure | None) -> Any:
        """Run the closure, if there is one, and return its loss."""
        if closure is None:
            return None
        with torch.enable_grad():
            return closure()


def unwrapped(optimizer: Any) -> Any:
    """Return the optimizer inside the wrappers of Accelerate, Lightning and their kind."""
    inner = getattr(optimizer, "optimizer", None)
    return unwrapped(inner) if isinstance(inner, Optimizer) else optimizer


def ignores_prox(optimizer: Any) -> str | None:
    """Say so if an optimizer, or the one that it wraps, holds a prox that it does not apply."""
    for group in optimizer.param_groups:
        ours = group.get("algorithm", "FrankWolfe") != "FrankWolfe"  # under ZeRO, only the groups tell
        if group.get("prox") is not None and not (ours or "prox" in unwrapped(optimizer).defaults):
            kind = type(unwrapped(optimizer)).__name__
            return f"{kind} ignores prox={group['prox']!r}, so nothing would be pruned: use AdamSDR or SDR"
    return None


def _refuse_capture(optimizer: Optimizer) -> None:
    if torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            f"a CUDA graph cannot capture {type(optimizer).__name__}.step(), whose step size and counters "
            "it would freeze: capture the forward and backward passes alone"
        )


def _is_set(value: Any) -> bool:
    return value is not None and not (isinstance(value, int | float) and value == 0)


def _check_fit(operator: Prox, group: Group) -> None:
    """Refuse a group that does not fit its operator, and name the tensor to blame."""
    try:
        operator.check_group(group["params"])
    except ValueError as error:
        if not (unfit := [param for param in group["params"] if not fits(operator, param)]):
            raise
        advice = "give the operator to param_groups(select='layers'), or use its exclude"
        raise ValueError(f"{error}. It does not fit {names.of(unfit, group)}: {advice}") from error


def _check_param(param: Tensor) -> None:
    try:
        if checks.floating("params", param).dtype.itemsize < 2:
            raise TypeError(f"params must have at least 16 bits, got dtype {param.dtype}")
    except TypeError as error:
        if param.requires_grad:
            raise
        advice = "If it is frozen, pass [p for p in model.parameters() if p.requires_grad]"
        raise TypeError(f"{error}. {advice}") from None
    if param.layout is not torch.strided:
        raise TypeError(f"params must be dense tensors, got layout {param.layout}")
    if is_lazy(param) or not param.numel():
        return
    if any(size > 1 and stride == 0 for size, stride in zip(param.shape, param.stride(), strict=True)):
        raise ValueError(f"params must not be expanded, got strides {param.stride()}: clone the tensor")


def operator_value(operator: Prox, params: list[Tensor]) -> float:
    """Return h of a parameter group, whose tensors may be sharded."""
    if not any(map(shards.is_sharded, params)):
        return float(operator.value_group(params))
    if operator.separable:
        return float(shards.total([widen(operator.value(shards.local(p))) for p in params], params))
    pieces = [params] if operator.joint else [[param] for param in params]
    wholes = ([shards.whole(p) for p in piece] for piece in pieces)
    return math.fsum(float(operator.value_group(whole)) for whole in wholes)
