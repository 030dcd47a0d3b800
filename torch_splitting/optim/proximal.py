"""The base of optimizers whose step is an element-wise rule followed by a prox."""

import math
import warnings
from collections.abc import Collection, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_splitting._core import checks, shards
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.aids import AID_STATE
from torch_splitting.optim._step.batch import Job, State
from torch_splitting.optim._step.plan import Plan, insist_on_fused
from torch_splitting.optim._step.rule import Update
from torch_splitting.optim.base import BaseOptimizer, Check, Closure, Options, step_size
from torch_splitting.prox.base import as_prox

PROXIMAL_CHECKS: dict[str, Check] = {
    "lr": step_size,
    "prox": lambda name, value: None if value is None else as_prox(value, name),
    "momentum": checks.fraction,
    "weight_decay": checks.nonnegative,
    "maximize": checks.flag,
    "fused": lambda name, value: checks.choice(name, value, (None, True, False)),
}


class ProximalOptimizer(BaseOptimizer):
    """The base of `SDR`, `AdamSDR`, `InertialADMM`, `ProxSGD` and `RSG`, for annotations and `isinstance`.

    Its step is z ← prox(rule(z, grad, state)), fused where it can be. A subclass supplies the rule.
    """

    _option_checks: ClassVar[dict[str, Check]] = PROXIMAL_CHECKS
    _watched_options: ClassVar[tuple[str, ...]] = ("lr", "momentum")
    _plans: Sequence[Plan] = ()  # one for each group; a copy of the optimizer makes its own

    @torch.no_grad()
    def __getstate__(self) -> dict[str, Any]:
        for plan in self._plans:  # a copy will not know how the last step left the weights
            plan.follow_reloads()
        return super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._plans = ()  # what they remember of the weights is of another run

    def step(self, closure: Closure | None = None) -> Any:
        """Update the parameters that have a gradient, and return the closure's loss if there is one."""
        loss = self._evaluate(closure)
        if traced := self._step_eagerly(torch.compiler.is_compiling()):
            with torch.no_grad():
                for job in traced:
                    job()
            self._review()
        return loss

    def _update(self, options: Options) -> Update:
        """Return the rule and the coefficients of a group's next step."""
        raise NotImplementedError

    def _residuals(self, options: Options, old: State, new: State) -> dict[str, Tensor]:
        """Return one parameter's residuals, from its state and its value "z" around a step.

        Those whose name starts with an underscore go to `_finish` alone.
        """
        return {"fixed_point": new["z"] - old["z"]}

    def _measures(self, options: Options) -> bool:
        """Whether this step is to measure its residuals."""
        return self.watch

    def _finish(self, group: Group, options: Options, residuals: dict[str, float]) -> None:
        """Advance a group's counters, once the step has succeeded."""

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        if group["fused"]:
            options = self._options(group)
            insist_on_fused(options["prox"], self._update(options), group["params"])

    def _check_edits(self, group: Group, edits: Collection[str], options: Options) -> None:
        super()._check_edits(group, edits, options)
        prox = options["prox"]
        if "prox" in edits and prox is not None and prox.discrete and not options.get("feedback"):
            warnings.warn(
                f"{type(self).__name__} keeps no dense copy here, so {prox!r} rounds small steps away: give "
                "the grid itself to AdamSDR, SDR or InertialADMM",
                stacklevel=1,
            )

    def _required_state(self, options: Options) -> Collection[str]:
        return [key for key in self._update(options).rule.state if key not in AID_STATE]

    @torch._disable_dynamo
    def _step_eagerly(self, compiling: bool) -> list[Job]:
        """Plan, run and measure. Return the plain arithmetic that is left for `torch.compile` to fuse."""
        with torch.set_grad_enabled(False):
            plans = self._plan(compiling and not self.watch)
            if not self.state and _only_makes_state(plans):
                for plan in plans:
                    self.state.update(plan.new_state)
                    plan.cancel()
                return []
            for plan in plans:
                plan.prepare()
            before = {
                plan: _snapshot(plan) for plan in plans if plan.runs_user_code or self._measures(plan.options)
            }
            traced = _run(plans, before)
            measured = {
                plan: self._measure(plan, before[plan]) for plan in before if self._measures(plan.options)
            }
            for group, plan in zip(self.param_groups, plans, strict=True):
                self.state.update(plan.new_state)
                self._finish(group, plan.options, measured.get(plan, {}))
        if self.watch:
            keys = dict.fromkeys(key for norms in measured.values() for key in norms if key[0] != "_")
            self.residuals = {k: math.hypot(*(norms.get(k, 0) for norms in measured.values())) for k in keys}
        if not traced:
            self._review_eagerly()
        return traced

    def _review_eagerly(self) -> None:
        """Look at the weights once the step is over, and warn of any harm."""
        for group, plan in zip(self.param_groups, self._plans, strict=True):
            plan.review()
            while plan.notices:
                plan.notices.pop().warn(plan.prox, group)

    @torch._disable_dynamo
    def _review(self) -> None:
        self._review_eagerly()

    def _plan(self, trace: bool) -> Sequence[Plan]:
        """Bring each group's plan up to date. Whatever is refused is refused here, before any write."""
        if len(self._plans) != len(self.param_groups):
            self._plans = [Plan() for _ in self.param_groups]
        for group, plan in zip(self.param_groups, self._plans, strict=True):
            if edits := plan.edits(group):
                checked = plan.checked | self._checked(group, edits)
                options = self._derived(dict(checked))
                if edits != ["lr"]:
                    self._check_edits(group, edits, options)
                update = self._update(options)
                plan.revise(
                    group, checked, options, update._replace(ascends=True) if options["maximize"] else update
                )
            plan.bind(group["params"], self.state, trace)
        return self._plans

    def _measure(self, plan: Plan, snapshot: list[State]) -> dict[str, float]:
        """Return the norm of each residual over a group, and over all processes."""
        squares, residuals = [], {}
        for old, new in zip(snapshot, plan.tensors(), strict=True):
            old, new = (
                s | {"z": precision.load(s["param"], s.get(precision.COMPENSATION))} for s in (old, new)
            )
            residuals = self._residuals(plan.options, old, new)
            squares.append(torch.stack([residual.square().sum() for residual in residuals.values()]))
        if not squares:
            return {}
        return dict(zip(residuals, shards.total(squares, plan.params).sqrt().tolist(), strict=True))


def _only_makes_state(plans: Sequence[Plan]) -> bool:
    """Whether this is a step of size 0 on zero gradients, as torch.distributed.checkpoint takes to load."""
    params: list[Any] = [param for plan in plans for param in plan.params]
    if any(plan.options["lr"] for plan in plans) or any(param.is_meta for param in params):
        return False
    return not shards.total([shards.local(p.grad, p).to_dense().count_nonzero() for p in params], params)


def _snapshot(plan: Plan) -> list[State]:
    return [{key: tensor.clone() for key, tensor in live.items()} for live in plan.tensors()]


def _run(plans: Sequence[Plan], before: dict[Plan, list[State]]) -> list[Job]:
    """Run the plans. Only a prox that is user code can fail, so those go first, and can be undone."""
    risky = [plan for plan in before if plan.runs_user_code]
    try:
        for plan in risky:
            plan.run()
    except BaseException:
        for plan in risky:
            for live, saved in zip(plan.tensors(), before[plan], strict=True):
                torch._foreach_copy_(list(live.values()), list(saved.values()))
        raise
    return [job for plan in plans if not plan.runs_user_code for job in plan.run()]
