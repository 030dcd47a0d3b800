"""SARAH and SPIDER: each estimate corrects the one before it."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_splitting._core import checks
from torch_splitting.estimators._anchored import Anchored
from torch_splitting.estimators.base import Proposal


class SARAH(Anchored):
    """Stochastic recursive gradient, for f the mean loss over a data set and f_B that over a batch.

        g_k = ∇f_B(x_k) − ∇f_B(x_{k−1}) + g_{k−1}

    Once a period, a full pass restarts it at g = ∇f(x). The estimate is biased, and its error depends on the
    lengths of the steps, not on the distance from an anchor. A constant step converges: below 1/(2L) under
    gradient descent, for L the smoothness of a batch's loss. It stores two copies of the parameters, and
    takes the arguments of `SVRG`.

    Reference:
        Nguyen, Liu, Scheinberg and Takáč, "SARAH: a novel method for machine learning problems using
        stochastic recursive gradient", 2017.

    Examples:
        >>> model = torch.nn.Linear(1, 1)
        >>> batches = torch.randn(100, 1).split(10)
        >>> sarah = SARAH(model, lambda batch: model(batch).square().mean(), batches)
        >>> losses = [sarah.backward(batch) for batch in batches[:2]]
        >>> sarah.gradient_evaluations  # a full pass, then one batch at two points
        120
    """

    _RECURSIVE = True


class SPIDER(SARAH):
    """The recursion of `SARAH`, restarted from a random subset S, with steps of bounded length.

        g_k = ∇f_B(x_k) − ∇f_B(x_{k−1}) + g_{k−1},  restarted at ∇f_S(x)
        .grad = g_k · min(1, max_norm/‖g_k‖)

    For a gradient norm of ε, the paper takes |S| of order σ²/ε², `max_norm` = 2ε and a step of at most
    1/(2L). With neither option this is SARAH.

    Args:
        model: The module whose trainable parameters get gradients. Under DDP, the wrapper.
        loss_fn: Returns the mean loss of a batch.
        loader: The data that S is drawn from. With an `anchor_size` it may be an endless stream.
        anchor_size: The number of samples in S, over all processes. By default, all of them.
        max_norm: The bound on the norm of `.grad`. The recursion goes on from the unbounded estimate.
        **options: `period`, `seed`, `size_fn` and `scaler`, as for `SVRG`.

    Reference:
        Fang, Li, Lin and Zhang, "SPIDER: near-optimal non-convex optimization via stochastic path-integrated
        differential estimator", 2018.

    Examples:
        >>> model = torch.nn.Linear(1, 1, bias=False)
        >>> batches = torch.ones(100, 1).split(10)
        >>> spider = SPIDER(model, lambda batch: model(batch).mean(), batches, anchor_size=30, max_norm=0.5)
        >>> loss = spider.backward(batches[0])
        >>> model.weight.grad, spider.gradient_evaluations
        (tensor([[0.5000]]), 30)
    """

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any], Tensor],
        loader: Iterable[Any],
        *,
        anchor_size: int | None = None,
        max_norm: float | None = None,
        **options: Any,
    ) -> None:
        self.anchor_size = (
            None if anchor_size is None else checks.integer("anchor_size", anchor_size, minimum=1)
        )
        self.max_norm = None if max_norm is None else checks.positive("max_norm", max_norm)
        super().__init__(model, loss_fn, loader, **options)

    def _pass_size(self) -> int | None:
        return self.anchor_size

    def _propose(self, batch: Any) -> Proposal:
        proposal = super()._propose(batch)
        if self.max_norm is None:
            return proposal
        factor = (self.max_norm / torch.linalg.vector_norm(proposal.gradient)).clamp(max=1)
        return proposal._replace(gradient=proposal.gradient * factor)
