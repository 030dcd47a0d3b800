"""The randomized stochastic gradient-free method."""

import math
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_splitting._core import checks, shards
from torch_splitting._core.checks import loss_value
from torch_splitting._core.random_state import rewinder
from torch_splitting._core.shards import in_process_group, mean_over_processes
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim._random.optimizer import (
    RANDOMIZED_CHECKS,
    RandomizedOptimizer,
    derive_seed,
    optional,
)
from torch_splitting.optim._random.oracle import is_frozen
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.damage import EmptyTensors
from torch_splitting.optim._step.precision import COMPENSATION
from torch_splitting.optim._step.prox_stage import apply_prox_, taking_part
from torch_splitting.optim._step.tiles import slices
from torch_splitting.optim.base import Check, Closure, Options
from torch_splitting.optim.proximal import PROXIMAL_CHECKS
from torch_splitting.prox._builtin import is_builtin
from torch_splitting.prox.base import Prox, ProxLike

# A direction is drawn this many elements at a time: on the CPU, few enough to stay in cache.
_CHUNK_CPU = 1 << 16
_CHUNK_ELSEWHERE = 1 << 24


class _Variable(NamedTuple):
    param: Tensor
    compensation: Tensor | None
    group: int
    smoothing: float


class RSGF(RandomizedOptimizer):
    """Minimises a smooth f from noisy values alone, by differences along random directions.

    With u ~ N(0, I), μ the smoothing and the same sample ξ in both evaluations::

        G = (F(x + μu, ξ) − F(x, ξ))/μ · u
        x ← prox(x − γ_k·G, step = γ_k)

    In n variables the steps must be below 1/(2(n + 4)L). Given a budget N, it stops at x_R as `RSG` does,
    with P(R = k) ∝ γ_k − 2L(n + 4)γ_k².

    `step` needs a closure that returns the loss and does not call `backward`. Before each evaluation it
    rewinds the global generators of torch, NumPy and Python, so dropout and simulated noise repeat; fetch a
    batch outside the closure. The parameters move in place and u is drawn again from its seed whenever it
    is needed, so no copy of either is held. Its residual, "gradient_norm", is the root mean square of the
    difference quotients, whose square has the mean ‖∇F‖².

    Args:
        params: The parameters, or groups of them; plain tensors need no `requires_grad`. All groups share
            `steps`, `random_stop`, `seed`, `directions`, `difference` and `distributed`.
        lr: The first step γ_1. By default the policy's, which needs `steps`, `lipschitz` and `sigma`.
        prox: A regularizer: a `Prox`, a function `(x, step) -> Tensor`, or None.
        smoothing: μ. By default 1e-3 with an `lr`, and else the policy's, but no less than √eps.
        directions: How many directions a step averages. The step may grow nearly in proportion.
        difference: "forward" takes directions + 1 evaluations. "central" takes twice as many as there are
            directions, at x ± μu, and its noise does not grow with the curvature.
        steps: The budget N. Without one the run never stops.
        policy: "constant", "rising" or "falling": see `StepPolicy`.
        lipschitz: L, for the gradient of each F(·, ξ).
        sigma: σ, the root mean square of the norm of ∇F − ∇f.
        distance: D, a guess at √(2(f(x₁) − f*)/L).
        random_stop: False keeps the policy's steps and never stops.
        seed: The seed of R and of the directions. By default it is drawn from torch's generator.
        distributed: Whether to average the differences over the processes of `torch.distributed`, if there
            are several, which keeps replicas with the same seed equal.
        maximize: Whether to maximise the loss. The regularizer is still minimised.

    Reference:
        Ghadimi and Lan, 2013, arXiv:1309.5549.

    Examples:
        >>> x = torch.zeros(2)
        >>> optimizer = RSGF([x], lr=0.1, difference="central", seed=0)
        >>> for _ in range(100):
        ...     loss = optimizer.step(lambda: (x[0].item() - 1) ** 2 + (x[1].item() + 2) ** 2)
        >>> x.round(decimals=2)
        tensor([ 1., -2.])
    """

    _option_checks: ClassVar[dict[str, Check]] = RANDOMIZED_CHECKS | {
        "prox": PROXIMAL_CHECKS["prox"],
        "maximize": checks.flag,
        "smoothing": optional(checks.positive),
        "directions": lambda name, value: checks.integer(name, value, minimum=1),
        "difference": lambda name, value: checks.choice(name, value, ("forward", "central")),
        "distributed": checks.flag,
    }
    _run_options = (*RandomizedOptimizer._run_options, "directions", "difference", "distributed")
    _watched_options = ("lr", "smoothing")

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        prox: ProxLike | None = None,
        *,
        smoothing: float | None = None,
        directions: int = 1,
        difference: str = "forward",
        steps: int | None = None,
        policy: str = "constant",
        lipschitz: float | None = None,
        sigma: float | None = None,
        distance: float = 1.0,
        random_stop: bool = True,
        seed: int | None = None,
        distributed: bool = True,
        maximize: bool = False,
        **unknown: Any,
    ) -> None:
        defaults: Options = {"lr": lr, "prox": prox, "seed": seed, "distributed": distributed}
        defaults |= {"smoothing": smoothing, "directions": directions, "difference": difference}
        defaults |= {"steps": steps, "policy": policy, "random_stop": random_stop}
        defaults |= {"lipschitz": lipschitz, "sigma": sigma, "distance": distance}
        super().__init__(params, defaults | {"maximize": maximize}, unknown)

    @torch._disable_dynamo
    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Update the parameters. Return the loss at x, or with central differences its mean around x."""
        groups = [self._options(group) for group in self.param_groups]
        if closure is None and self._moves():
            raise TypeError("RSGF.step needs a closure that returns the loss")
        variables = self._variables(groups)
        if closure is None or self.stopped or not self._moves():
            loss, self.residuals = None if closure is None else _call(closure), {}
        else:
            watched = self._watch_penalties(groups)
            loss = self._step_or_undo(closure, variables, groups)
            self._count_step()
            for group, prox, empty_tensors in watched:
                for notice in empty_tensors.after(prox):
                    notice.warn(prox, group)
        for variable in variables:
            state = self.state[variable.param]  # even if empty: a distributed checkpoint wants every entry
            if variable.compensation is not None:
                state[COMPENSATION] = variable.compensation
        return loss

    def _watch_penalties(self, groups: list[Options]) -> list[tuple[Group, Prox, EmptyTensors]]:
        """Look at each group that has an operator, so as to name the tensors that the step empties."""
        watchers = vars(self).setdefault("_empty_tensors", {})  # a copy of the optimizer makes its own
        watched = []
        for index, (group, options) in enumerate(zip(self.param_groups, groups, strict=True)):
            if options["prox"] is not None:
                empty_tensors = watchers.setdefault(index, EmptyTensors())
                empty_tensors.before(options["prox"], group["params"])
                watched.append((group, options["prox"], empty_tensors))
        return watched

    def _step_or_undo(self, closure: Closure, variables: list[_Variable], groups: list[Options]) -> Any:
        # A prox cannot be undone from a seed, so one that may raise costs a copy.
        risky = any(options["prox"] is not None and not is_builtin(options["prox"]) for options in groups)
        saved = [(t, t.clone()) for variable in variables for t in variable[:2] if risky and t is not None]
        try:
            loss = self._descend(closure, variables, groups)
            for index, (group, options) in enumerate(zip(self.param_groups, groups, strict=True)):
                if options["prox"] is not None:
                    active = {v.param: v.compensation for v in variables if v.group == index}
                    members = taking_part(options["prox"], group["params"], active.__contains__)
                    apply_prox_(options["prox"], self._step_size(options), members, active)
        except BaseException:
            for tensor, value in saved:
                tensor.copy_(value)
            raise
        return loss

    def _descend(self, closure: Closure, variables: list[_Variable], groups: list[Options]) -> Any:
        run = groups[0]
        seeds = [derive_seed(run["seed"], run["iteration"], j) for j in range(run["directions"])]
        sides = (1, -1) if run["difference"] == "central" else (1,)
        rewind = rewinder(variable.param for variable in variables)
        loss = _call(closure) if len(sides) == 1 else None
        center = None if len(sides) == 2 else loss_value(loss)
        values: list[float] = []
        current, offset = seeds[0], 0  # the parameters are at x + offset·μu, for the u of this seed

        def move(seed: int, side: int) -> None:
            nonlocal current, offset
            if seed != current:
                move(current, 0)
            _shift(variables, seed, [side - offset] * len(groups))
            current, offset = seed, side

        try:
            for seed in seeds:
                for side in sides:
                    move(seed, side)
                    rewind()
                    values.append(loss_value(last := _call(closure)))
            if center is None:
                changes = [
                    (ahead - behind) / 2 for ahead, behind in zip(values[::2], values[1::2], strict=True)
                ]
                mean = sum(values) / len(values)
                loss = last.new_tensor(mean) if isinstance(last, Tensor) else mean
            else:
                changes = [value - center for value in values]
            if run["distributed"] and in_process_group():
                changes = mean_over_processes(changes, self.param_groups[0]["params"][0].device)
        except BaseException:
            move(current, 0)
            raise

        signs = [-1 if options["maximize"] else 1 for options in groups]
        rates = [
            s * self._step_size(o) / (len(seeds) * o["smoothing"] ** 2)
            for s, o in zip(signs, groups, strict=True)
        ]
        for seed, change in zip(reversed(seeds), reversed(changes), strict=True):
            _shift(variables, seed, [-offset - rate * change for rate in rates])  # the way back comes free
            offset = 0
        if self.watch:
            self.residuals = {
                "gradient_norm": math.hypot(*changes) / math.sqrt(len(seeds)) / run["smoothing"]
            }
        return loss

    def _variables(self, groups: list[Options]) -> list[_Variable]:
        variables = []
        for index, (group, options) in enumerate(zip(self.param_groups, groups, strict=True)):
            if options["prox"] is not None:
                options["prox"].check_group(group["params"])
            for param in group["params"]:
                if not is_frozen(param):
                    compensation = None
                    if precision.is_compensated(param):
                        compensation = self.state.get(param, {}).get(COMPENSATION)
                        compensation = precision.zeros(param) if compensation is None else compensation
                    variables.append(_Variable(param, compensation, index, options["smoothing"]))
        return variables

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        if any(map(shards.is_sharded, group["params"])):
            raise TypeError(
                "RSGF does not take DTensor parameters: between forward passes FSDP may keep a gathered "
                "copy, which would hide the perturbation"
            )
        if self._planned and group["lr"] is None:
            raise ValueError(
                "a group added to RSGF needs its own lr: the theoretical step depends on them all"
            )

    def _couples_group(self, options: Options) -> str | None:
        return "RSGF"

    def _dimension(self) -> int:
        return sum(p.numel() for group in self.param_groups for p in group["params"] if not is_frozen(p))

    def _complete(self, group: Group) -> None:
        if group["smoothing"] is None:
            policy = self._policy(self._options(group)) if group["lr"] is None else None
            eps = max((torch.finfo(precision.state_dtype(p)).eps for p in group["params"]), default=0.0)
            group["smoothing"] = 1e-3 if policy is None else max(policy.smoothing, math.sqrt(eps))
        super()._complete(group)


def _call(closure: Closure) -> Any:
    try:
        return closure()
    except RuntimeError as error:
        if "does not require grad" in str(error):
            error.add_note("RSGF builds no graph: its closure must return the loss and not call backward()")
        raise


def _shift(variables: Sequence[_Variable], seed: int, amounts: Sequence[float]) -> None:
    """Add μu, times each group's amount, to the parameters, for the u that the seed stands for."""
    if not any(amounts):
        return
    generators: dict[torch.device, torch.Generator] = {}
    for param, compensation, group, smoothing in variables:
        if (device := param.device) not in generators:
            generators[device] = torch.Generator(device).manual_seed(derive_seed(seed, len(generators)))
        dtype = precision.state_dtype(param)
        # An amount that overflows the dtype would raise midway. Divergence must show as it does in torch.
        amount = amounts[group] * math.inf if abs(amounts[group]) > torch.finfo(dtype).max else amounts[group]
        for piece, remainder in _chunks(param, compensation):
            move = torch.empty(piece.shape, dtype=dtype, device=device)
            move.normal_(0, smoothing, generator=generators[device])
            if remainder is None:
                piece.add_(move, alpha=amount)
            else:
                precision.store(piece, remainder, precision.load(piece, remainder).add_(move, alpha=amount))


def _chunks(param: Tensor, compensation: Tensor | None) -> Iterator[tuple[Tensor, Tensor | None]]:
    limit = _CHUNK_CPU if param.is_cpu else _CHUNK_ELSEWHERE
    return zip_longest(slices(param, limit), () if compensation is None else slices(compensation, limit))
