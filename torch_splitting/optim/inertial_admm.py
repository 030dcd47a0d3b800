"""Inertial proximal ADMM, linearised for use with minibatch gradients."""

from collections.abc import Callable, Collection
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_splitting._core import checks, shards
from torch_splitting.optim import _adaptation
from torch_splitting.optim._adaptation import ADAPTABLE
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.aids import AID_CHECKS, check_aids, seen_by_rule, with_aids, with_dense_copy
from torch_splitting.optim._step.batch import Job, State
from torch_splitting.optim._step.rule import Rule, Update, averaged, flush
from torch_splitting.optim.base import Check, Options
from torch_splitting.optim.proximal import PROXIMAL_CHECKS, ProximalOptimizer
from torch_splitting.prox.base import ProxLike

Schedule = float | Callable[[int], float]


# The state holds z + u in place of u: that sum is known before the prox, so one pass does the step.
def _admm(
    z: Tensor, grad: Tensor, average: Tensor, x: Tensor, move: Tensor, z_plus_u: Tensor, *coefficients: float
) -> None:
    descent, decay, beta, rest, inertia, pull, rescale, blend = coefficients
    u = z_plus_u.sub_(z).mul_(rescale)
    average.copy_(averaged(average, grad, z, decay, beta, rest))
    move.copy_(flush(move.mul_(inertia).sub_(descent * average).add_((z - u).sub_(x).mul_(pull))))
    z_plus_u = u.add_(x.add_(move))
    z.add_((z_plus_u - z).mul_(blend))


RULE = Rule("admm", _admm, state=("average", "x", "move", "z_plus_u"), starts_at_z=("x", "z_plus_u"))
_RANGES: dict[str, Check] = {"rho": checks.positive, "inertia": checks.fraction, "mu": checks.nonnegative}


def _schedule(name: str, value: Any) -> Schedule:
    return value if callable(value) else _RANGES[name](name, value)


def _adaptive(name: str, value: Any) -> tuple[str, ...]:
    if isinstance(value, bool):
        return ADAPTABLE if value else ()
    names = value if isinstance(value, tuple | list) else [value]
    return tuple(checks.choice(name, each, ADAPTABLE) for each in names)


def _adapts(options: Options) -> bool:
    return bool(options["adaptive"]) and (options["step"] + 1) % _adaptation.PERIOD == 0


def _record(keys: Collection[str]) -> Check:
    return lambda name, value: {key: checks.finite(name, value.get(key)) for key in keys}


class InertialADMM(ProximalOptimizer):
    """Minimises f(x) + g(z) subject to x = z, with f smooth and g given by its prox.

    With m the moving average of the gradients at z, η the step size and u the scaled dual::

        x ← (x + α·(x − x_prev) − η·m + ηρ·(z − u)) / (1 + ηρ)
        z ← prox((ρ·(x + u) + μ·z) / (ρ + μ), step = 1/(ρ + μ))
        u ← u + x − z

    The parameters hold z, and u is rescaled whenever ρ changes. For an L-smooth f, η·L < 1 is
    stable as long as ρ is not below μ; if it is, z trails x and the gradient comes too late. Inertia
    is not momentum: above α ≈ 1/2 the coordinates that the prox pins are unstable.

    Its residuals are "primal", ‖x − z‖, and "dual", the norm of m plus the subgradient of g that the
    prox produced. That equals ρ·(z − z_prev) plus the proximal and inertial terms, and vanishes at a
    solution.

    Args:
        params: The parameters, or groups of them. Every option can be set for each group.
        lr: The step size η.
        prox: The regularizer g: a `Prox`, a function `(x, step) -> Tensor`, or None.
        rho: The penalty ρ: a number, or a function of the number of steps taken.
        inertia: α, likewise.
        mu: The proximal weight μ, likewise.
        momentum: The weight of the past in m.
        weight_decay: Adds weight_decay·z to the gradient.
        adaptive: Which of "rho", "inertia" and "mu" adapt, starting from the values above; True is all.
            ρ balances the residuals. When x turns back, α is cut and μ raised, and both fade to 0.
        fused: None uses the extension where it applies, True insists on it, False is plain torch.
        precondition: Divides each gradient by its root mean square plus `eps`, as RMSprop does. Steps
            near 0.02 then suit. The prox must be None, a box or a sparsity constraint such as `TopK`.
        eps: Gradients well below it are scaled alike, and not blown up.
        feedback: The share of what a projection removes that is given back at the next step. Near 1,
            pruned weights gather gradient and can return. The prox must be None or a set.
        regrowth: With feedback, the share of its gradient that a pruned weight gathers. Below 1, fewer
            return on noise alone. The prox must then be as for `precondition`.
        maximize: Whether to maximise the loss. The regularizer is still minimised.

    Reference:
        Xue, Sun and Huo, 2024, doi:10.12677/pm.2024.149322.

    Examples:
        >>> from torch_splitting import L1
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = InertialADMM([w], prox=L1(0.5), inertia=lambda step: 0.1 / (1 + step) ** 2)
        >>> for _ in range(400):
        ...     optimizer.zero_grad()
        ...     ((w - torch.tensor([2.0, 0.3])).square().sum() / 2).backward()
        ...     optimizer.step()
        >>> w.detach()
        tensor([1.5000, 0.0000])
    """

    _option_checks: ClassVar[dict[str, Check]] = {
        **PROXIMAL_CHECKS,
        **AID_CHECKS,
        **dict.fromkeys(ADAPTABLE, _schedule),
        "adaptive": _adaptive,
        "step": lambda name, value: checks.integer(name, value, minimum=0),
        "factors": _record(_adaptation.START),
        "last_used": _record(ADAPTABLE),
    }

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.5,
        prox: ProxLike | None = None,
        *,
        rho: Schedule = 1.0,
        inertia: Schedule = 0.1,
        mu: Schedule = 0.01,
        momentum: float = 0.9,
        weight_decay: float = 0,
        adaptive: bool | str | tuple[str, ...] = False,
        fused: bool | None = None,
        precondition: bool = False,
        eps: float = 1e-2,
        feedback: float = 0,
        regrowth: float = 1,
        maximize: bool = False,
        **unknown: Any,
    ) -> None:
        options: Options = {"lr": lr, "prox": prox, "rho": rho, "inertia": inertia, "mu": mu}
        options |= {"momentum": momentum, "weight_decay": weight_decay, "adaptive": adaptive, "fused": fused}
        options |= {"precondition": precondition, "eps": eps, "feedback": feedback, "regrowth": regrowth}
        progress = {"step": 0, "factors": dict(_adaptation.START), "last_used": dict.fromkeys(ADAPTABLE, 0.0)}
        super().__init__(params, options | progress | {"maximize": maximize}, unknown)

    def hyperparameters(self, group: Group) -> dict[str, float]:
        values = group["last_used"] if group["step"] else self._options(group)
        return super().hyperparameters(group) | {name: values[name] for name in ADAPTABLE}

    def _derived(self, options: Options) -> Options:
        check_aids(with_dense_copy(options))
        for name, check in _RANGES.items():
            if callable(options[name]):
                options[name] = check(name, options[name](options["step"]))
            if name in options["adaptive"]:
                options[name] *= options["factors"][name]
        options["rescale"] = options["last_used"]["rho"] / options["rho"] if options["step"] else 1.0
        return options

    def _update(self, options: Options) -> Update:
        lr, rho, mu, beta = options["lr"], options["rho"], options["mu"], options["momentum"]
        damping = 1 / (1 + lr * rho)
        averaging = lr * damping, options["weight_decay"], beta, 1 - beta
        splitting = options["inertia"] * damping, lr * rho * damping, options["rescale"], rho / (rho + mu)
        return with_aids(Update(RULE, averaging + splitting, 1 / (rho + mu)), options)

    @torch._disable_dynamo
    def _step_eagerly(self, compiling: bool) -> list[Job]:
        # An adaptive run measures some steps eagerly, and the switch would recompile the others.
        return super()._step_eagerly(compiling and not any(group["adaptive"] for group in self.param_groups))

    def _residuals(self, options: Options, old: State, new: State) -> dict[str, Tensor]:
        z, last = seen_by_rule(new, options), seen_by_rule(old, options)
        subgradient = options["rho"] * (new["z_plus_u"] - z) - options["mu"] * (z - last)
        residuals = {"primal": new["x"] - z, "dual": new["average"] + subgradient}
        if _adapts(options):  # "_turn" is the larger if the two moves point apart
            residuals |= {"_turn": new["move"] - old["move"], "_advance": new["move"] + old["move"]}
        return residuals

    def _couples_group(self, options: Options) -> str | None:
        return "adaptive" if options["adaptive"] else None

    def _measures(self, options: Options) -> bool:
        return self.watch or _adapts(options)

    def _finish(self, group: Group, options: Options, residuals: dict[str, float]) -> None:
        if options["rescale"] != 1:  # the rule has rescaled u only where there was a gradient
            for param in group["params"]:
                if param.grad is None and (state := self.state.get(param)):
                    state = {key: shards.local(tensor) for key, tensor in state.items()}
                    state["z"] = precision.load(shards.local(param), state.get(precision.COMPENSATION))
                    z = seen_by_rule(state, options)
                    state["z_plus_u"].sub_(z).mul_(options["rescale"]).add_(z)
        if "_turn" in residuals:
            group["factors"] = _adaptation.revise(
                options["factors"], residuals, options["lr"], options["step"]
            )
        group["last_used"] = {name: options[name] for name in ADAPTABLE}
        group["step"] = options["step"] + 1
