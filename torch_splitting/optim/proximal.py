"""The base of optimizers whose step is an element-wise rule followed by a prox."""

import math
from collections.abc import Collection
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_splitting._core import checks, shards
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.aids import AID_STATE
from torch_splitting.optim._step.batch import Batch
from torch_splitting.optim._step.plan import GroupStep, State, insist_on_fused
from torch_splitting.optim._step.rule import Update
from torch_splitting.optim.base import BaseOptimizer, Check, Closure, Options, step_size
from torch_splitting.prox.base import as_prox

PROXIMAL_CHECKS: dict[str, Check] = {
    "lr": step_size,
    "prox": lambda name, value: None if value is None else as_prox(value, name),
    "momentum": checks.fraction,
    "weight_decay": checks.nonnegative,
    "fused": lambda name, value: checks.choice(name, value, (None, True, False)),
}


class ProximalOptimizer(BaseOptimizer):
    """Runs z ← prox(rule(z, grad, state)), fused where it can be. A subclass supplies `_update`."""

    _option_checks: ClassVar[dict[str, Check]] = PROXIMAL_CHECKS
    _watched_options: ClassVar[tuple[str, ...]] = ("lr", "momentum")

    def step(self, closure: Closure | None = None) -> Any:
        """Update the parameters that have a gradient, and return the closure's loss if there is one."""
        loss = self._evaluate(closure)
        if batches := self._step_eagerly(torch.compiler.is_compiling()):
            _run_traced(batches)
        return loss

    def _update(self, options: Options) -> Update:
        """Return the rule and the coefficients of a group's next step."""
        raise NotImplementedError

    def _residuals(self, options: Options, old: State, new: State) -> dict[str, Tensor]:
        """Return one parameter's residuals, from its state and its value "z" around a step.

        Those whose name starts with an underscore go to `_finish` alone.
        """
        return {"fixed_point": new["z"] - old["z"]}

    def _needs_residuals(self, options: Options) -> bool:
        """Whether the algorithm itself wants this step's residuals."""
        return False

    def _finish(self, group: Group, options: Options, residuals: dict[str, float]) -> None:
        """Advance a group's counters, once the step has succeeded."""

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        if group["fused"]:
            insist_on_fused(self._options(group)["prox"], group["params"])

    def _required_state(self, options: Options) -> Collection[str]:
        return [key for key in self._update(options).rule.state if key not in AID_STATE]

    @torch._disable_dynamo
    @torch.no_grad()
    def _step_eagerly(self, compiling: bool) -> list[Batch]:
        """Take the step, but for the plain arithmetic that `torch.compile` can fuse, which is returned."""
        groups = [(group, self._options(group)) for group in self.param_groups]
        steps = [GroupStep(group, options, self._update(options), self.state) for group, options in groups]
        watched = [step for step in steps if self.watch or self._needs_residuals(step.options)]
        snapshots = {step: step.snapshot() for step in steps if step.runs_user_code or step in watched}
        if snapshots:
            _run_user_code(snapshots)
        traced: list[Batch] = []
        for step in steps:
            if compiling and step not in watched:
                traced += step.set_aside_for_tracing()
            if not step.runs_user_code:
                step.run()
            if step.new_state:
                self.state.update(step.new_state)

        measured = {step: self._measure(step, snapshots[step]) for step in watched} if watched else {}
        if self.watch:
            names = dict.fromkeys(name for norms in measured.values() for name in norms if name[0] != "_")
            self.residuals = {n: math.hypot(*(norms.get(n, 0) for norms in measured.values())) for n in names}
        for step in steps:
            self._finish(step.group, step.options, measured.get(step, {}))
        return traced

    def _measure(self, step: GroupStep, snapshot: list[State]) -> dict[str, float]:
        """Return the norm of each residual over a group, and over all processes."""
        squares, residuals = [], {}
        for old, new in zip(snapshot, step.tensors(), strict=True):
            old, new = (
                s | {"z": precision.load(s["param"], s.get(precision.COMPENSATION))} for s in (old, new)
            )
            residuals = self._residuals(step.options, old, new)
            squares.append(torch.stack([residual.square().sum() for residual in residuals.values()]))
        if not squares:
            return {}
        return dict(zip(residuals, shards.total(squares, step.params).sqrt().tolist(), strict=True))


def _run_user_code(snapshots: dict[GroupStep, list[State]]) -> None:
    """Run the groups whose prox is user code. Nothing else can fail, so they go first, and can be undone."""
    risky = [step for step in snapshots if step.runs_user_code]
    try:
        for step in risky:
            step.run()
    except BaseException:
        for step in risky:
            step.restore(snapshots[step])
        raise


def _run_traced(batches: list[Batch]) -> None:
    with torch.no_grad():
        for batch in batches:
            batch.run_traced()
