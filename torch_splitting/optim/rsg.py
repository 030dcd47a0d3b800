"""The randomized stochastic gradient method."""

from typing import Any, ClassVar

import torch
from torch.optim.optimizer import ParamsT

from torch_splitting.optim._random.optimizer import RANDOMIZED_CHECKS, RandomizedOptimizer
from torch_splitting.optim._step.batch import Job
from torch_splitting.optim._step.rule import Update
from torch_splitting.optim.base import Check, Options
from torch_splitting.optim.prox_sgd import ProxSGD
from torch_splitting.prox.base import ProxLike


class RSG(RandomizedOptimizer, ProxSGD):
    """Finds a nearly stationary point of a smooth nonconvex f, by stopping SGD at a random iteration.

    It draws R in 1, ..., N with P(R = k) ∝ 2γ_k − Lγ_k², and then takes R − 1 steps::

        x ← prox(x − γ_k·grad, step = γ_k)

    After them `stopped` is True and `step` changes nothing. The steps must be below 2/L. With no prox,
    no momentum and the theoretical step, E‖∇f(x_R)‖² is at most `StepPolicy.bound`.

    Args:
        params: The parameters, or groups of them. All groups share `steps`, `random_stop` and `seed`.
        lr: The first step γ_1. By default the policy's, which needs `steps`, `lipschitz` and `sigma`.
        prox: A regularizer: a `Prox`, a function `(x, step) -> Tensor`, or None.
        steps: The budget N. Without one the run never stops.
        policy: "constant", "rising" or "falling": see `StepPolicy`. The first group's gives P(R = k).
        lipschitz: L. `estimate_constants` finds it and σ from samples.
        sigma: σ, the root mean square of the norm of the gradient's noise.
        distance: D, a guess at √(2(f(x₁) − f*)/L).
        random_stop: False keeps the policy's steps and never stops.
        seed: The seed of R. By default it is drawn from torch's generator.
        momentum: As in `ProxSGD`.
        weight_decay: Adds weight_decay·x to the gradient.
        fused: None uses the extension where it applies, True insists on it, False is plain torch.
        maximize: Whether to maximise the loss. The regularizer is still minimised.

    Reference:
        Ghadimi and Lan, 2013, arXiv:1309.5549.

    Examples:
        >>> x = torch.ones(3, requires_grad=True)
        >>> optimizer = RSG([x], steps=400, lipschitz=1.0, sigma=0.2, seed=0)
        >>> while not optimizer.stopped:
        ...     optimizer.zero_grad()
        ...     ((x - 0.1 * torch.randn(3)).square().sum() / 2).backward()
        ...     optimizer.step()
        >>> bool(x.norm() < 0.2)
        True
    """

    _option_checks: ClassVar[dict[str, Check]] = ProxSGD._option_checks | RANDOMIZED_CHECKS

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        prox: ProxLike | None = None,
        *,
        steps: int | None = None,
        policy: str = "constant",
        lipschitz: float | None = None,
        sigma: float | None = None,
        distance: float = 1.0,
        random_stop: bool = True,
        seed: int | None = None,
        momentum: float = 0,
        weight_decay: float = 0,
        fused: bool | None = None,
        maximize: bool = False,
        **unknown: Any,
    ) -> None:
        defaults: Options = {"lr": lr, "prox": prox, "momentum": momentum, "weight_decay": weight_decay}
        defaults |= {"steps": steps, "policy": policy, "random_stop": random_stop, "seed": seed}
        defaults |= {"lipschitz": lipschitz, "sigma": sigma, "distance": distance, "fused": fused}
        super().__init__(params, defaults | {"maximize": maximize}, unknown)

    def _update(self, options: Options) -> Update:
        return super()._update(options | {"lr": self._step_size(options)})

    @torch._disable_dynamo
    def _step_eagerly(self, compiling: bool) -> list[Job]:
        if self.stopped:
            self.residuals = dict.fromkeys(self.residuals, 0.0)
            return []
        traced = super()._step_eagerly(compiling)
        self._count_step()
        return traced
