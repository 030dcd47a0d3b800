"""Proximal stochastic gradient descent."""

from collections.abc import Collection
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_splitting.optim._step.rule import Rule, Update, decayed, flush
from torch_splitting.optim.base import Options
from torch_splitting.optim.proximal import ProximalOptimizer
from torch_splitting.prox.base import ProxLike


def _descent(z: Tensor, grad: Tensor, lr: float, decay: float) -> None:
    z.sub_(lr * decayed(grad, decay, z))


def _heavy_ball(z: Tensor, grad: Tensor, velocity: Tensor, lr: float, decay: float, beta: float) -> None:
    velocity.copy_(flush(velocity.mul_(beta).add_(decayed(grad, decay, z))))
    z.sub_(lr * velocity)


DESCENT = Rule("descent", _descent)
HEAVY_BALL = Rule("heavy_ball", _heavy_ball, state=("momentum_buffer",))


class ProxSGD(ProximalOptimizer):
    """Minimises f(z) + h(z) by a step of `torch.optim.SGD` followed by the prox of h.

    With β the momentum::

        v ← β·v + grad
        z ← prox(z − lr·v, step = lr/(1 − β))

    The velocity settles at grad/(1 − β), so the prox takes that longer step too; otherwise momentum
    would weaken the regularizer. For an L-smooth convex f and β = 0 it converges when lr < 2/L. Its
    residual, "fixed_point", is how far z moved.

    Args:
        params: The parameters, or groups of them. Every option can be set for each group.
        lr: The step size.
        prox: The regularizer h: a `Prox`, a function `(x, step) -> Tensor`, or None.
        momentum: β, as in `torch.optim.SGD`. At 0 the optimizer keeps no state.
        weight_decay: Adds weight_decay·z to the gradient.
        fused: None uses the extension where it applies, True insists on it, False is plain torch.
        maximize: Whether to maximise the loss. The regularizer is still minimised.

    Reference:
        Parikh and Boyd, Proximal Algorithms, 2014.

    Examples:
        >>> from torch_splitting import L1
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ProxSGD([w], lr=1.0, prox=L1(0.5))
        >>> ((w - torch.tensor([2.0, 0.3])).square().sum() / 2).backward()
        >>> optimizer.step()
        >>> w.detach()
        tensor([1.5000, 0.0000])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        prox: ProxLike | None = None,
        *,
        momentum: float = 0,
        weight_decay: float = 0,
        fused: bool | None = None,
        maximize: bool = False,
        **unknown: Any,
    ) -> None:
        defaults: Options = {"lr": lr, "prox": prox, "momentum": momentum, "weight_decay": weight_decay}
        super().__init__(params, defaults | {"fused": fused, "maximize": maximize}, unknown)

    def _update(self, options: Options) -> Update:
        lr, decay, beta = options["lr"], options["weight_decay"], options["momentum"]
        if beta == 0:
            return Update(DESCENT, (lr, decay), lr, rests=decay == 0)
        return Update(HEAVY_BALL, (lr, decay, beta), lr / (1 - beta))

    def _required_state(self, options: Options) -> Collection[str]:
        return ()  # a scheduler may have switched momentum on since the last step
