"""What RSG and RSGF share: a step policy, a private seed and the random stopping index."""

import hashlib
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch.optim.optimizer import ParamsT

from torch_splitting._core import checks
from torch_splitting._core.shards import in_process_group
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim.base import BaseOptimizer, Check, Options, step_size
from torch_splitting.optim.step_policy import POLICIES, StepPolicy


def optional(check: Callable[..., Any], **limits: Any) -> Check:
    """Return a check that lets None pass too."""
    return lambda name, value: None if value is None else check(name, value, **limits)


RANDOMIZED_CHECKS: dict[str, Check] = {
    "lr": optional(step_size),
    "steps": optional(checks.integer, minimum=1),
    "policy": lambda name, value: checks.choice(name, value, POLICIES),
    "lipschitz": optional(checks.positive),
    "sigma": optional(checks.nonnegative),
    "distance": checks.positive,
    "random_stop": checks.flag,
    "seed": checks.integer,
    "iteration": lambda name, value: checks.integer(name, value, minimum=0),
    "stop_index": optional(checks.integer, minimum=1),
}


def derive_seed(*keys: object) -> int:
    """Return a seed for one purpose, unrelated to any other and to `torch.manual_seed` of the same number."""
    return int.from_bytes(hashlib.blake2b(repr(keys).encode(), digest_size=7).digest())


def choose_seed(seed: Any) -> int:
    """Return the seed. None draws one, as a sampler does, or is 0 where processes have to agree."""
    if seed is not None:
        return checks.integer("seed", seed)
    return 0 if in_process_group() else int(torch.randint(2**62, (), device="cpu"))


class RandomizedOptimizer(BaseOptimizer):
    """An optimizer that stops at x_R. Its step k is the group's "lr" times the policy's γ_k/γ_1."""

    # One run has one budget, one seed and one stopping index, so every group holds the same.
    _run_options: ClassVar[tuple[str, ...]] = ("steps", "random_stop", "seed")
    _planned = False  # until the constructor has seen every group

    def __init__(self, params: ParamsT, defaults: Options, unknown: Options) -> None:
        counters = {"seed": choose_seed(defaults["seed"]), "iteration": 0, "stop_index": None}
        BaseOptimizer.__init__(self, params, defaults | counters, unknown)
        for group in self.param_groups:
            self._complete(group)
        first = self._options(self.param_groups[0])
        if first["steps"] is not None and first["random_stop"]:
            # Every constant step gives the uniform distribution, whatever the constants.
            policy = self._policy(first) or StepPolicy(first["steps"], lipschitz=1.0, sigma=0.0)
            self._set_counter("stop_index", policy.draw_stop_index(derive_seed(first["seed"], "stop")))
        self._planned = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._planned = True

    @property
    def stop_index(self) -> int | None:
        """R, or None if the run does not stop by itself. x_R follows R − 1 updates."""
        return self.param_groups[0]["stop_index"]

    @property
    def stopped(self) -> bool:
        """Whether the parameters hold x_R. From then on `step` changes nothing."""
        return self.stop_index is not None and self.param_groups[0]["iteration"] >= self.stop_index - 1

    def add_param_group(self, param_group: Group) -> None:
        """Add a group of parameters to the run, or refuse it and change nothing."""
        if not (self.param_groups and isinstance(param_group, dict)):
            return super().add_param_group(param_group)
        first = self.param_groups[0]
        for name in self._run_options:
            if param_group.get(name, first[name]) != first[name]:
                values = f"{first[name]!r} and {param_group[name]!r}"
                raise ValueError(f"{name} belongs to the whole run, so groups cannot differ: got {values}")
        group = param_group | {name: first[name] for name in (*self._run_options, "iteration", "stop_index")}
        super().add_param_group(group)
        if self._planned:
            self._complete(group)
        param_group.update(group)
        self.param_groups[-1] = param_group
        return None

    def hyperparameters(self, group: Group) -> dict[str, float]:
        return super().hyperparameters(group) | {"step_size": self._step_size(self._options(group))}

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        missing = [name for name in ("steps", "lipschitz", "sigma") if group[name] is None]
        if missing and group["policy"] != "constant":
            raise ValueError(f"policy={group['policy']!r} needs {', '.join(missing)}, got None")
        if missing and group["lr"] is None:
            raise ValueError(f"give lr, or else {', '.join(missing)} for the theoretical step: got None")

    def _dimension(self) -> int | None:
        """Return the n that a zeroth-order step depends on."""
        return None

    def _policy(self, options: Options) -> StepPolicy | None:
        constants = {name: options[name] for name in ("steps", "lipschitz", "sigma", "distance", "policy")}
        return None if None in constants.values() else StepPolicy(**constants, dimension=self._dimension())

    def _complete(self, group: Group) -> None:
        """Fill in the options that were left to the theory."""
        if group["lr"] is None and (policy := self._policy(self._options(group))):
            group["lr"] = policy.step_size(1)

    def _step_size(self, options: Options) -> float:
        if options["policy"] == "constant" or (policy := self._policy(options)) is None:
            return options["lr"]
        return (
            options["lr"]
            * policy.step_size(min(options["iteration"] + 1, policy.steps))
            / policy.step_size(1)
        )

    def _moves(self) -> bool:
        return any(group["lr"] > 0 for group in self.param_groups)

    def _count_step(self) -> None:
        # A step of size 0 is no iteration: torch.distributed.checkpoint takes one when it saves or loads.
        if self._moves():
            self._set_counter("iteration", self.param_groups[0]["iteration"] + 1)

    def _set_counter(self, name: str, value: int) -> None:
        for group in self.param_groups:
            group[name] = value
