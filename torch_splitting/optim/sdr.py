"""Stochastic Douglas-Rachford splitting."""

from collections.abc import Collection
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_splitting._core import checks
from torch_splitting.optim import _parts
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim._step.aids import AID_CHECKS, check_aids, seen_by_rule, with_aids, with_dense_copy
from torch_splitting.optim._step.batch import State
from torch_splitting.optim._step.rule import Rule, Update, averaged
from torch_splitting.optim.base import Check, Closure, Options, step_size
from torch_splitting.optim.proximal import PROXIMAL_CHECKS, ProximalOptimizer
from torch_splitting.prox.base import ProxLike


def _reflect(z: Tensor, last: Tensor, average: Tensor, gamma: float) -> None:
    z.add_(last.sub_(average, alpha=2).mul_(gamma))
    last.copy_(average)


def _at_z(z: Tensor, grad: Tensor, last: Tensor, gamma: float, *weights: float) -> None:
    _reflect(z, last, averaged(last, grad, z, *weights), gamma)


def _at_x(z: Tensor, grad: Tensor, last: Tensor, x: Tensor, gamma: float, *weights: float) -> None:
    average = averaged(last, grad, x, *weights)
    x.copy_(z + gamma * (last - average))
    _reflect(z, last, average, gamma)


RULES = {
    "z": Rule("sdr_at_z", _at_z, state=("average",)),
    "x": Rule("sdr_at_x", _at_x, state=("average", "x"), starts_at_z=("x",)),
}
_DEFAULT_GAMMA = 0.5  # known by its identity, so that a caller's own 0.5 counts as given


class SDR(ProximalOptimizer):
    """Minimises f(z) + h(z), with f smooth and h given by its prox, by Douglas-Rachford splitting.

    With g the moving average of the gradients, and g' its value one step earlier::

        g ← β·g' + (1 − β)·grad
        x ← z + γ·(g' − g)
        z ← prox(z + γ·(g' − 2g), step = γ)

    This is the paper's Algorithm 1 with its third sequence, y = z + γ·g, eliminated, which keeps it
    right when a scheduler changes γ. The parameters hold z, the sparse or feasible sequence.

    For an L-smooth f and β = 0 it is stable when γ·L < 1/2; averaging allows larger steps. Its
    residual, "fixed_point", is ‖z − x‖.

    Args:
        params: The parameters, or groups of them. Every option can be set for each group.
        gamma: The step size γ. Groups keep it under "lr", where schedulers find it.
        prox: The regularizer h: a `Prox`, a function `(x, step) -> Tensor`, or None.
        momentum: β. Since g is a mean and not a sum, γ compares with lr/(1 − β) of `torch.optim.SGD`.
        weight_decay: Adds weight_decay times the parameter to the gradient.
        gradient_at: "z" takes the gradient where the parameters are. "x" is the paper to the letter:
            it needs `step(closure)`, and runs the closure with the parameters at x.
        fused: None uses the extension where it applies, True insists on it, False is plain torch.
        precondition: Divides each gradient by its root mean square plus `eps`, as RMSprop does. Steps
            near 0.02 then suit. The prox must be None, a box or a sparsity constraint such as `TopK`.
        eps: Gradients well below it are scaled alike, and not blown up.
        feedback: The share of what a projection removes that is given back at the next step. Near 1,
            pruned weights gather gradient and can return. The prox must be None or a set. Under `Quantized`,
            0 stands for 1.
        regrowth: With feedback, the share of its gradient that a pruned weight gathers. Below 1, fewer
            return on noise alone. The prox must then be as for `precondition`.
        lr: Another spelling of `gamma`.
        maximize: Whether to maximise the loss. The regularizer is still minimised.

    Reference:
        Li et al., 2024, doi:10.12677/orf.2024.146516.

    Examples:
        >>> from torch_splitting import L1
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = SDR([w], gamma=0.5, prox=L1(0.5))
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     ((w - torch.tensor([2.0, 0.3])).square().sum() / 2).backward()
        ...     optimizer.step()
        >>> w.detach()
        tensor([1.5000, 0.0000])
    """

    _option_checks: ClassVar[dict[str, Check]] = {
        **PROXIMAL_CHECKS,
        **AID_CHECKS,
        "lr": lambda _, value: step_size("gamma (or lr)", value),
        "gradient_at": lambda name, value: checks.choice(name, value, RULES),
    }

    def __init__(
        self,
        params: ParamsT,
        gamma: float = _DEFAULT_GAMMA,
        prox: ProxLike | None = None,
        *,
        momentum: float = 0.9,
        weight_decay: float = 0,
        gradient_at: Literal["z", "x"] = "z",
        fused: bool | None = None,
        precondition: bool = False,
        eps: float = 1e-2,
        feedback: float = 0,
        regrowth: float = 1,
        lr: float | None = None,
        maximize: bool = False,
        **unknown: Any,
    ) -> None:
        if lr is not None and gamma is not _DEFAULT_GAMMA:
            raise _both_spellings(gamma, lr)
        if (wrapper := _parts.zero_wrapper()) is not None:  # it would write gamma over lr before each step
            for holder in (wrapper.defaults, *wrapper.param_groups, *params):
                if "gamma" in holder:
                    holder.setdefault("lr", holder.pop("gamma"))
        defaults: Options = {"lr": gamma if lr is None else lr, "prox": prox, "momentum": momentum}
        defaults |= {"weight_decay": weight_decay, "gradient_at": gradient_at, "fused": fused}
        defaults |= {"precondition": precondition, "eps": eps, "feedback": feedback, "regrowth": regrowth}
        super().__init__(params, defaults | {"maximize": maximize}, unknown)

    def add_param_group(self, param_group: Group) -> None:
        if isinstance(param_group, dict) and {"gamma", "lr"} <= param_group.keys():
            raise _both_spellings(param_group["gamma"], param_group["lr"])
        super().add_param_group(param_group)
        param_group.pop("gamma", None)

    def _checked(self, group: Group, names: Collection[str]) -> Options:
        if "gamma" in group:  # from a new group, or assigned to a live one
            group["lr"], names = group.pop("gamma"), [*names, "lr"]
        return super()._checked(group, names)

    def _derived(self, options: Options) -> Options:
        check_aids(with_dense_copy(options))
        if options["gradient_at"] == "x" and (options["precondition"] or options["feedback"]):
            raise ValueError('gradient_at="x" is the paper\'s method, and takes no precondition or feedback')
        return options

    def _update(self, options: Options) -> Update:
        gamma, beta = options["lr"], options["momentum"]
        coefficients = gamma, options["weight_decay"], beta, 1 - beta
        return with_aids(Update(RULES[options["gradient_at"]], coefficients, gamma), options)

    def _residuals(self, options: Options, old: State, new: State) -> dict[str, Tensor]:
        moved = seen_by_rule(new, options) - seen_by_rule(old, options)
        return {"fixed_point": moved - options["lr"] * (old["average"] - new["average"])}

    @torch._disable_dynamo
    def _evaluate(self, closure: Closure | None) -> Any:
        groups = [group for group in self.param_groups if group["gradient_at"] == "x"]
        if not groups:
            return super()._evaluate(closure)
        # torch.distributed.checkpoint creates the state by a first step of size 0, with no closure.
        if closure is None and (self.state or any(self._options(g)["lr"] for g in groups)):
            raise ValueError('gradient_at="x" needs step(closure), to take the gradient at x')
        moved = [
            p for group in groups for p in group["params"] if p.requires_grad and "x" in self.state.get(p, ())
        ]
        with torch.no_grad():
            zs = [param.clone() for param in moved]
            try:
                for param in moved:
                    param.copy_(self.state[param]["x"])
                return super()._evaluate(closure)
            finally:
                for param, z in zip(moved, zs, strict=True):
                    param.copy_(z)


def _both_spellings(gamma: Any, lr: Any) -> ValueError:
    return ValueError(
        f"gamma and lr are two spellings of one option: give one, got gamma={gamma!r}, lr={lr!r}"
    )
