"""The conditional gradient method."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_splitting._core import checks, shards
from torch_splitting._core.checks import loss_value
from torch_splitting._core.random_state import rewinder
from torch_splitting._core.shards import in_process_group, mean_over_processes
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.precision import COMPENSATION
from torch_splitting.optim._step.rule import flush
from torch_splitting.optim.base import BaseOptimizer, Check, Closure, Options, step_size
from torch_splitting.optim.step_rules import STEP_RULES, backtrack, check_armijo, rule_step
from torch_splitting.prox._builtin import sheltered
from torch_splitting.prox.base import Set

AVERAGE = "gradient_average"
_SHORTEST_SEARCH = 1e-9


def _constraint(name: str, value: Any) -> Set | None:
    if value is not None and not isinstance(value, Set):
        raise TypeError(f"{name} must be a Set with a linear oracle, or None, got {value!r}")
    if value is not None and not value.bounded:
        raise ValueError(f"{name} must be a bounded set with a linear oracle (lmo), and {value!r} has none")
    return value


def _momentum(name: str, value: Any) -> float | str:
    return (
        checks.choice(name, value, ("growing",)) if isinstance(value, str) else checks.fraction(name, value)
    )


@dataclass
class _Move:
    """One parameter's line from x to the oracle's point s. The tensors are local shards."""

    param: Tensor
    state: dict[str, Tensor]
    x: Tensor
    gradient: Tensor
    vertex: Tensor

    def measure(self) -> Tensor:
        """Return the gap ⟨x − s, gradient⟩ and ‖x − s‖²."""
        back = self.x - self.vertex
        return torch.stack([(back * self.gradient).sum(), back.square_().sum()])

    def at(self, step: float) -> Tensor:
        """Return x + step·(s − x)."""
        return flush(torch.lerp(self.x, self.vertex, step))


class FrankWolfe(BaseOptimizer):
    """Minimises f over a convex set by moving towards the set's best point for the linearised f.

    With m the gradient, or its moving average, each tensor takes the step::

        s = constraint.lmo(m)
        x ← x + λ(s − x),   λ = min(1, lr·rule)

    So x stays feasible without a projection, and a step adds one vertex: one nonzero in an `L1Ball`, rank
    one in a `NuclearBall`. For a convex f the gap ⟨x − s, ∇f(x)⟩ is at least f(x) − f*. It is the residual
    "gap", and `gap()` computes it on demand. The rules, for step k = 0, 1, ...::

        "classic"    2/(k + 2): for a convex L-smooth f, f − f* ≤ 2L·diameter²/(k + 2)
        "harmonic"   1/(k + 1)
        "constant"   1, so that λ = lr
        "short"      min(1, gap/(L‖s − x‖²))
        "armijo"     the first of 1, β, β², ... that lowers the loss by δ·λ·gap; needs `step(closure)`

    A step that finds a tensor outside its set projects it and does nothing else. It looks at the first
    step, after a checkpoint is loaded, and when a group's constraint is replaced.

    Args:
        params: The parameters, or groups of them. Every option can be set for each group.
        constraint: A bounded `Set`, which each tensor must lie in. None leaves a group free, as for biases:
            then s = x − m, which is gradient descent with the step λ.
        lr: The factor that a scheduler drives. By default 1.
        step_rule: One of the five above. By default "classic", or "constant" if there is an `lr`.
        momentum: For minibatches, the weight of the past in m. "growing" is 1 − 4/(k + 8)^⅔, which
            averages the noise away. The first 1/(1 − momentum) steps use the plain mean.
        lipschitz: L, for the short step.
        shrink: Armijo's β. All "armijo" groups share one search, with the settings of the first.
        sufficient_decrease: Armijo's δ.
        distributed: Whether the search averages the loss over the processes of `torch.distributed`, if
            there are several, so that they all accept the same step.
        maximize: Whether to maximise the loss. The regularizer is still minimised.

    Reference:
        Yu and Wang, 2020, doi:10.12677/aam.2020.99192.

    Examples:
        >>> from torch_splitting import L1Ball
        >>> w = torch.zeros(3, requires_grad=True)
        >>> optimizer = FrankWolfe([w], L1Ball(1.0))
        >>> for _ in range(10):
        ...     optimizer.zero_grad()
        ...     (w - torch.tensor([3.0, 0.5, -1.0])).square().sum().backward()
        ...     optimizer.step()
        >>> w.detach(), optimizer.gap()
        (tensor([1., 0., 0.]), 0.0)
    """

    _option_checks: ClassVar[dict[str, Check]] = {
        "lr": step_size,
        "constraint": _constraint,
        "step_rule": lambda name, value: checks.choice(name, value, STEP_RULES),
        "momentum": _momentum,
        "maximize": checks.flag,
        "lipschitz": checks.positive,
        "shrink": checks.real,
        "sufficient_decrease": checks.real,
        "distributed": checks.flag,
        "iteration": lambda name, value: checks.integer(name, value, minimum=0),
    }
    _watched_options = ("lr", "step_size")

    def __init__(
        self,
        params: ParamsT,
        constraint: Set | None,
        lr: float | None = None,
        *,
        step_rule: str | None = None,
        momentum: float | str = 0.0,
        lipschitz: float = 1.0,
        shrink: float = 0.5,
        sufficient_decrease: float = 0.1,
        distributed: bool = True,
        maximize: bool = False,
        **unknown: Any,
    ) -> None:
        if step_rule == "constant" and lr is None:
            raise ValueError("step_rule='constant' needs lr, the constant, got lr=None")
        if step_rule is None:
            step_rule = "classic" if lr is None else "constant"
        defaults: Options = {"lr": 1.0 if lr is None else lr, "constraint": constraint, "momentum": momentum}
        defaults |= {"step_rule": step_rule, "lipschitz": lipschitz, "iteration": 0, "step_size": 0.0}
        defaults |= {"shrink": shrink, "sufficient_decrease": sufficient_decrease, "distributed": distributed}
        super().__init__(params, defaults | {"maximize": maximize}, unknown)
        self._inside: dict[Tensor, Set] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._inside = {}

    def add_param_group(self, param_group: Group) -> None:
        """Add a group. A `prox` of None or a bounded set, as `param_groups` gives, is its constraint."""
        if isinstance(param_group, dict) and "prox" in param_group and "constraint" not in param_group:
            prox = param_group["prox"]
            if prox is None or (isinstance(prox, Set) and prox.bounded):
                param_group["constraint"], param_group["prox"] = prox, None
        super().add_param_group(param_group)

    @torch._disable_dynamo
    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Update the parameters that have a gradient, and return the closure's loss if there is one."""
        groups = [self._options(group) for group in self.param_groups]
        searching = [i for i, o in enumerate(groups) if o["step_rule"] == "armijo" and o["lr"] > 0]
        if searching and closure is None:
            raise TypeError("step_rule='armijo' needs step(closure), to evaluate the loss along the line")
        if len({groups[i]["maximize"] for i in searching}) > 1:
            raise ValueError(
                "the groups with step_rule='armijo' share one search, and must agree on maximize"
            )
        rewind = rewinder(p for g in self.param_groups for p in g["params"]) if searching else None
        loss = self._evaluate(closure)
        if self._enter(groups):
            self.residuals = {}
            return loss

        moves = [self._moves(g, o, _past_weight(o)) for g, o in zip(self.param_groups, groups, strict=True)]
        measures = [
            _measure(group) if self.watch or options["step_rule"] in ("armijo", "short") else (0.0, 0.0)
            for group, options in zip(moves, groups, strict=True)
        ]
        steps = [
            min(1.0, o["lr"] * rule_step(o["step_rule"], o["iteration"], gap, o["lipschitz"] * squared))
            for o, (gap, squared) in zip(groups, measures, strict=True)
        ]
        if closure is not None and rewind is not None:
            lines = [(moves[i], steps[i]) for i in searching]
            promise = sum(steps[i] * measures[i][0] for i in searching)
            share = self._search(lambda: (rewind(), closure())[1], loss, lines, promise, groups[searching[0]])
            steps = [step * share if i in searching else step for i, step in enumerate(steps)]

        for group, options, group_moves, step in zip(self.param_groups, groups, moves, steps, strict=True):
            for move in group_moves:
                self._store(move.param, move.state, move.at(step))
            # A step of size 0 is no iteration: torch.distributed.checkpoint takes one to save or load.
            if group_moves and options["lr"] > 0:
                group["iteration"], group["step_size"] = options["iteration"] + 1, step
        if self.watch:
            gaps = (gap for (gap, _), o in zip(measures, groups, strict=True) if o["constraint"] is not None)
            self.residuals = {"gap": sum(gaps, 0.0)}
        return loss

    @torch.no_grad()
    def gap(self) -> float:
        """Return Σ⟨x − s, grad⟩ over the constrained tensors, from `.grad` as it is, with no averaging.

        Call it between `backward` and `step`. For a convex f, its full gradient, a feasible x and no free
        group, it is at least f(x) − f*.
        """
        groups = [(group, self._options(group)) for group in self.param_groups]
        moves = [m for g, o in groups if o["constraint"] is not None for m in self._moves(g, o, None)]
        if not moves:
            raise RuntimeError("gap() needs the gradient of a constrained parameter: call backward() first")
        return _measure(moves)[0]

    def _derived(self, options: Options) -> Options:
        check_armijo(options["shrink"], options["sufficient_decrease"])
        return options

    def _operator(self, options: Options) -> Set | None:
        return options["constraint"]

    def _couples_group(self, options: Options) -> str | None:
        return f"step_rule={options['step_rule']!r}" if options["step_rule"] in ("short", "armijo") else None

    def _read(self, param: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Return a parameter's state, as a dictionary that is not yet the optimizer's, and its true value."""
        state = dict(self.state.get(param, {}))
        if precision.is_compensated(param) and COMPENSATION not in state:
            state[COMPENSATION] = precision.zeros(param)
        return state, precision.load(shards.local(param), shards.local(state.get(COMPENSATION)))

    def _store(self, param: Tensor, state: dict[str, Tensor], value: Tensor) -> None:
        precision.store(shards.local(param), shards.local(state.get(COMPENSATION)), value)
        if shards.is_sharded(param):
            torch.autograd.graph.increment_version(param)
        self.state[param] = state

    def _enter(self, groups: list[Options]) -> bool:
        """Project the tensors that lie outside their sets, and return whether there were any."""
        checked, outside = {}, []
        for group, options in zip(self.param_groups, groups, strict=True):
            constraint = options["constraint"]
            for param in group["params"] if constraint is not None and options["lr"] > 0 else ():
                if param.grad is not None and self._inside.get(param) is not constraint:
                    state, x = self._read(param)
                    checked[param], whole = constraint, shards.gather(x, param)
                    if not constraint.contains(whole) and whole.isfinite().all():
                        nearest = _fitted(
                            constraint.project(sheltered(constraint, whole)), param, constraint, "project"
                        )
                        outside.append((param, state, nearest))
        for param, state, nearest in outside:
            self._store(param, state, nearest)
        self._inside.update(checked)
        return bool(outside)

    def _moves(self, group: Group, options: Options, past: float | None) -> list[_Move]:
        """Ask the oracle about each parameter that has a gradient. Nothing is changed yet."""
        moves, constraint = [], options["constraint"]
        for param in group["params"]:
            if param.grad is None:
                continue
            state, x = self._read(param)
            gradient = shards.local(param.grad, param).to_dense().to(x.dtype)
            gradient = -gradient if options["maximize"] else gradient
            if past is not None:
                old, state[AVERAGE] = state.get(AVERAGE), precision.zeros(param)
                if old is not None and past > 0:
                    gradient = flush(torch.lerp(gradient, shards.local(old), past))
                shards.local(state[AVERAGE]).copy_(gradient)
            if constraint is None:
                vertex = x - gradient
            else:
                direction = sheltered(constraint, shards.gather(gradient, param))
                vertex = _fitted(constraint.lmo(direction), param, constraint, "lmo")
            moves.append(_Move(param, state, x, gradient, vertex.to(x)))
        return moves

    def _search(
        self,
        closure: Closure,
        loss: Any,
        lines: list[tuple[list[_Move], float]],
        promise: float,
        options: Options,
    ) -> float:
        """Return the share of their steps that the searching groups take together. Leave all as it was."""
        params = [param for group in self.param_groups for param in group["params"]]

        def agreed(loss: Any) -> float:
            value = -loss_value(loss) if options["maximize"] else loss_value(loss)
            shared = options["distributed"] and in_process_group()
            return mean_over_processes([value], params[0].device)[0] if shared else value

        value = agreed(loss)
        if not promise > 0:
            return 0.0
        grads = [param.grad for param in params]
        starts = [(move, step, shards.local(move.param).clone()) for moves, step in lines for move in moves]

        def accepts(share: float) -> bool:
            for move, step, start in starts:
                trial = torch.lerp(
                    start if start.dtype == move.x.dtype else move.x, move.vertex, share * step
                )
                shards.local(move.param).copy_(trial)
            for param in params:
                param.grad = None  # or the closure would zero or add to the real one
            return value - agreed(self._evaluate(closure)) >= options["sufficient_decrease"] * share * promise

        try:
            return backtrack(accepts, options["shrink"], _SHORTEST_SEARCH)
        finally:
            for move, _, start in starts:
                shards.local(move.param).copy_(start)
            for param, grad in zip(params, grads, strict=True):
                param.grad = grad


def _past_weight(options: Options) -> float | None:
    """Return the weight of the old average in the new one, or None if there is no averaging."""
    momentum, k = options["momentum"], options["iteration"]
    if momentum == 0:
        return None
    return min(1 - 4 / (k + 8) ** (2 / 3) if momentum == "growing" else momentum, k / (k + 1))


def _measure(moves: Sequence[_Move]) -> tuple[float, float]:
    """Return the gap and ‖x − s‖², over tensors and processes."""
    if not moves:
        return 0.0, 0.0
    gap, squared = shards.total([move.measure() for move in moves], [move.param for move in moves]).tolist()
    return gap, squared


def _fitted(result: Any, param: Tensor, constraint: Set, method: str) -> Tensor:
    """Return this process's shard of what a set returned for the whole parameter."""
    if not isinstance(result, Tensor) or result.shape != param.shape:
        got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else repr(result)
        raise ValueError(f"{method} of {constraint!r} returned {got} for shape {tuple(param.shape)}")
    return shards.scatter(result, param)
