"""SVRG and SCSG: corrections against an anchor that stays put between passes."""

import math
import random
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor, nn

from torch_splitting._core import checks
from torch_splitting.estimators._anchored import Anchored


class SVRG(Anchored):
    """Stochastic variance-reduced gradient, for f the mean loss over a data set and f_B that over a batch.

        g = ∇f_B(x) − ∇f_B(x̃) + ∇f(x̃)

    The anchor x̃ moves to x, and a full pass computes ∇f there, once a period. The estimate is unbiased and
    its variance vanishes at the solution, so a constant step converges: below 1/(4L) under gradient descent,
    for L the smoothness of a batch's loss. It stores two copies of the parameters.

    Args:
        model: The module whose trainable parameters get gradients. Under DDP, the wrapper.
        loss_fn: Returns the mean loss of a batch.
        loader: The data of a full pass: the training loader, or another over the same samples.
        period: The steps from one pass to the next. By default, enough to use as many samples as the pass.
        seed: Fixes the order of the samples in the passes.
        size_fn: Returns the number of samples in a batch. By default, the first dimension of its tensors.
        scaler: The `GradScaler` of a float16 run.

    Reference:
        Johnson and Zhang, "Accelerating stochastic gradient descent using predictive variance reduction",
        2013.

    Examples:
        >>> model = torch.nn.Linear(1, 1, bias=False)
        >>> loader = torch.utils.data.DataLoader(torch.arange(9.0), batch_size=2, shuffle=True)
        >>> svrg = SVRG(model, lambda batch: (model.weight - batch).square().mean(), loader)
        >>> optimizer = torch.optim.SGD(model.parameters(), lr=0.2)
        >>> for epoch in range(8):
        ...     for batch in loader:
        ...         loss = svrg.backward(batch)
        ...         optimizer.step()
        >>> round(model.weight.item(), 4)
        4.0
    """


class SCSG(Anchored):
    """Stochastically controlled stochastic gradient: SVRG whose anchor gradient comes from a random subset S.

        g = ∇f_B(x) − ∇f_B(x̃) + ∇f_S(x̃)

    Each anchor lasts a random, geometrically distributed number of steps. Training starts without a full
    pass. The error of ∇f_S limits the accuracy, so by default S grows until it is the whole data set. Steps
    are as for `SVRG`.

    Args:
        model: The module whose trainable parameters get gradients. Under DDP, the wrapper.
        loss_fn: Returns the mean loss of a batch.
        loader: The data that S is drawn from. From a stream, S is the first batches, so it must shuffle.
        anchor_size: The number of samples in the first S, over all processes.
        growth: The factor by which each S is larger than the last; 1 keeps its size.
        **options: `period`, `seed`, `size_fn` and `scaler`, as for `SVRG`. The period is a mean here.

    Reference:
        Lei and Jordan, "Less than a single pass: stochastically controlled stochastic gradient", 2017.

    Examples:
        >>> model = torch.nn.Linear(1, 1)
        >>> loader = torch.utils.data.DataLoader(torch.randn(1000, 1), batch_size=10, shuffle=True)
        >>> scsg = SCSG(model, lambda batch: model(batch).square().mean(), loader, anchor_size=50)
        >>> loss = scsg.backward(next(iter(loader)))
        >>> scsg.gradient_evaluations
        50
    """

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any], Tensor],
        loader: Iterable[Any],
        *,
        anchor_size: int = 1024,
        growth: float = 1.25,
        **options: Any,
    ) -> None:
        self.anchor_size = checks.integer("anchor_size", anchor_size, minimum=1)
        self.growth = checks.finite("growth", growth)
        if self.growth < 1:
            raise ValueError(f"growth must be 1 or more, got {growth!r}")
        super().__init__(model, loss_fn, loader, **options)

    def _pass_size(self) -> int:
        exponent = min(self._counters["refreshes"] * math.log(self.growth), 30)  # e³⁰ outgrows any data set
        return round(self.anchor_size * math.exp(exponent))

    def _lifetime(self) -> float:
        # An exponential lifetime, rounded up to whole steps, is geometric.
        return random.Random(f"{self.seed}/lifetime/{self._counters['refreshes']}").expovariate(1.0)
