"""Douglas-Rachford splitting in Adam's metric."""

import functools
import math
from collections.abc import Collection
from typing import Any, ClassVar

from torch.optim.optimizer import ParamsT

from torch_splitting._core import checks
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim._step.adam import MOMENTS, adam_rule
from torch_splitting.optim._step.aids import AID_CHECKS, check_aids, with_dense_copy
from torch_splitting.optim._step.rule import AGE, Update
from torch_splitting.optim.base import Check, Options
from torch_splitting.optim.proximal import PROXIMAL_CHECKS, ProximalOptimizer
from torch_splitting.prox.base import Prox, ProxLike


def _betas(name: str, value: Any) -> tuple[float, float]:
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise TypeError(f"{name} must be two numbers, got {value!r}")
    return checks.fraction(f"{name}[0]", value[0]), checks.fraction(f"{name}[1]", value[1])


def _prox(name: str, value: Any) -> Prox | None:
    if isinstance(value, tuple | list):
        raise TypeError(f"AdamSDR's third argument is prox, and not betas: write betas={value!r}")
    return PROXIMAL_CHECKS[name](name, value)


def _eps(name: str, value: Any) -> float:
    if checks.real(name, value) == 0:
        raise ValueError("eps must be above 0, or a zero gradient would give 0/0: write eps=1e-15")
    return checks.positive(name, value)


class AdamSDR(ProximalOptimizer):
    """Minimises f(z) + h(z) by Douglas-Rachford splitting in the metric of Adam, with AdamW's weight decay.

    With g and s the moving averages of the gradients and of their squares, corrected for their start as in
    Adam, g' the last value of g, and d = √s + eps::

        v ← (1 − lr·weight_decay)·z − lr·(2g − g')/d
        z ← argmin h(z) + Σ dᵢ(zᵢ − vᵢ)²/(2·lr)

    The prox is taken in the metric d, so without weight decay the fixed points are the minimisers of f + h,
    whatever d is. A group norm gets one d for each group. Other operators that are not element-wise, and
    user code, get one for each tensor, or for the parameter group if they are joint. However small d is, a
    penalty takes a weight at most `lr` beyond the way from z to v, as it would under Adam if it were in the
    loss. As with Adam, lower `lr` towards the end of a run. Its residual, "fixed_point", is how far z moved.

    Args:
        params: The parameters, or groups of them. Every option can be set for each group.
        lr: The step size, as in `torch.optim.AdamW`.
        prox: The regularizer h: a `Prox`, a function `(x, step) -> Tensor`, or None.
        betas: The weights of the past in g and in s.
        eps: Added to √s.
        weight_decay: Decoupled, as in AdamW.
        maximize: Whether to maximise the loss. The regularizer is still minimised.
        fused: None uses the extension where it applies, True insists on it, False is plain torch.
        feedback: The share of what the prox removes that is given back at the next step. At 1, v is a dense
            copy in which pruned weights go on learning. The prox must be a box, a sparsity constraint or a
            grid. Under `Quantized`, 0 stands for 1.
        regrowth: With feedback, the share of its move that a pruned weight makes.
        amsgrad: Whether d comes from the largest s so far, as in AdamW.
        foreach: Taken as AdamW takes it, and of no effect: `fused` chooses the implementation.
        capturable: Must be False, since a step cannot be captured in a CUDA graph.
        differentiable: Must be False, since autograd cannot follow a step.

    References:
        Li et al., 2024, doi:10.12677/orf.2024.146516. Loshchilov and Hutter, 2019, arXiv:1711.05101.

    Examples:
        >>> from torch_splitting import L1
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = AdamSDR([w], lr=0.05, prox=L1(0.5))
        >>> for _ in range(400):
        ...     optimizer.zero_grad()
        ...     ((w - torch.tensor([2.0, 0.3])).square().sum() / 2).backward()
        ...     optimizer.step()
        >>> w.detach()
        tensor([1.5000, 0.0000])
    """

    _option_checks: ClassVar[dict[str, Check]] = {
        **{name: check for name, check in PROXIMAL_CHECKS.items() if name != "momentum"},
        **{name: AID_CHECKS[name] for name in ("feedback", "regrowth")},
        "prox": _prox,
        "eps": _eps,
        "betas": _betas,
        "amsgrad": checks.flag,
    }
    _watched_options = ("lr",)

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        prox: ProxLike | None = None,
        *,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0,
        maximize: bool = False,
        fused: bool | None = None,
        feedback: float = 0,
        regrowth: float = 1,
        amsgrad: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        **unknown: Any,
    ) -> None:
        checks.choice("foreach", foreach, (None, True, False))
        for name, asked in ("capturable", capturable), ("differentiable", differentiable):
            if checks.flag(name, asked):
                unknown[name] = asked  # which is refused, with what to write instead
        defaults: Options = {"lr": lr, "prox": prox, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        defaults |= {"maximize": maximize, "fused": fused, "feedback": feedback, "regrowth": regrowth}
        defaults |= {"amsgrad": amsgrad}
        super().__init__(params, defaults | self._more_defaults(), unknown)

    def _more_defaults(self) -> Options:
        return {}

    def _derived(self, options: Options) -> Options:
        check_aids(with_dense_copy(options) | {"precondition": False})
        if options["feedback"] and (prox := options["prox"]) is not None and not prox.axis_aligned:
            raise ValueError(
                f"feedback={options['feedback']} would change the solution under {prox!r}: "
                "it takes no prox, a box or a sparsity constraint"
            )
        return options

    def _update(self, options: Options) -> Update:
        lr, (beta, square_beta) = options["lr"], options["betas"]
        numbers = lr * options["weight_decay"], beta, 1 - beta, square_beta, 1 - square_beta, options["eps"]
        by_age = functools.partial(self._corrections, lr, beta, square_beta)
        dense = bool(options["feedback"]) and options["prox"] is not None
        aids = (options["feedback"], options["regrowth"]) if dense else ()
        return Update(adam_rule(amsgrad=options["amsgrad"], dense=dense), aids + numbers, lr, by_age=by_age)

    @staticmethod
    def _corrections(lr: float, beta: float, square_beta: float, age: int) -> tuple[float, ...]:
        """Return the weights of the new and the last average in lr·(2g − g'), and the scale of √s."""
        behind = lr / (1 - beta**age) if age else 0.0
        return 2 * lr / (1 - beta ** (age + 1)), behind, 1 / math.sqrt(1 - square_beta ** (age + 1))

    def _finish(self, group: Group, options: Options, residuals: dict[str, float]) -> None:
        for param in group["params"]:
            if param.grad is not None:
                self.state[param][AGE] += 1

    def _required_state(self, options: Options) -> Collection[str]:
        return (*MOMENTS, AGE)
