"""Estimates of the constants that the step policies of RSG and RSGF need."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_splitting._core import checks
from torch_splitting._core.checks import loss_value
from torch_splitting._core.flat import FlatParameters
from torch_splitting._core.random_state import rewinder
from torch_splitting.optim._random.oracle import flat_gradient, sampled_losses, variables
from torch_splitting.optim.base import Closure


class Constants(NamedTuple):
    """L, σ and D, named as `RSG`, `RSGF`, `StepPolicy` and `two_phase` take them: pass `**_asdict()`."""

    lipschitz: float
    sigma: float
    distance: float


def estimate_constants(
    params: Iterable[Tensor],
    loss_fn: Callable[..., Any],
    data: Iterable[Any] | None = None,
    *,
    samples: int = 32,
    iterations: int = 10,
    lower_bound: float = 0.0,
    radius: float | None = None,
    zeroth_order: bool = False,
) -> Constants:
    """Estimate L, σ and D at the current parameters, which are left as they were, as is `.grad`.

    σ² is the sample variance of the gradients. L is the largest curvature of the mean loss, by a power
    iteration on differences of gradients over the same samples. It is local and approached from below, so
    allow a margin where the curvature grows along the way. D is √(2(mean loss − lower_bound)/L).

    Args:
        params: The tensors to optimize.
        loss_fn: `loss_fn(batch)` returns a batch's loss. Without `data` it takes no argument, and draws
            its noise from the global generator of torch, NumPy or Python.
        data: The batches, of the size that training will use.
        samples: How many batches to use. They are held in memory.
        iterations: The steps of the power iteration. Each takes one gradient for each sample.
        lower_bound: A lower bound on the loss, for D.
        radius: The length of the differences. By default eps^¼ of the dtype, times the largest parameter
            if that is above 1. A loss with kinks needs a length that spans many of them.
        zeroth_order: Use values alone, at two evaluations for each variable in place of a gradient.

    Examples:
        >>> x = torch.ones(2, requires_grad=True)
        >>> loss_fn = lambda: (torch.tensor([4.0, 1.0]) * x**2).sum() / 2 + torch.randn(2) @ x / 10
        >>> constants = estimate_constants([x], loss_fn, samples=100)
        >>> round(constants.lipschitz, 1), round(constants.sigma, 1)
        (4.0, 0.1)
    """
    samples = checks.integer("samples", samples, minimum=2)
    iterations = checks.integer("iterations", iterations, minimum=1)
    lower_bound = checks.finite("lower_bound", lower_bound)
    flat = variables(params, "estimate_constants", differentiated=not zeroth_order)
    closures = list(itertools.islice(sampled_losses(loss_fn, data), samples))
    start, rewind = flat.read(), rewinder(flat.params)
    if radius is None:
        radius = max(torch.finfo(p.dtype).eps for p in flat.params) ** 0.25 * max(1, start.abs().max().item())
    radius = checks.positive("radius", radius)
    gradient = functools.partial(_differences, radius) if zeroth_order else flat_gradient

    def moments(x: Tensor) -> tuple[float, Tensor, float]:
        """Return the mean loss, the mean gradient and the gradient's variance, by Welford's method."""
        flat.write(x)
        rewind()
        loss, mean, squares = 0.0, torch.zeros_like(x), 0.0
        for count, closure in enumerate(closures, 1):
            value, sample = gradient(flat, closure)
            deviation = sample - mean
            mean += deviation / count
            squares += float(vector_norm(deviation)) ** 2 * (count - 1) / count
            loss += value / samples
        if not math.isfinite(loss + squares):
            raise ValueError("the loss or its gradient is NaN or infinite at or near the parameters")
        return loss, mean, squares / (samples - 1)

    try:
        loss, center, variance = moments(start)
        if loss <= lower_bound:
            raise ValueError(f"lower_bound must be below the mean loss, {loss:.6g}, got {lower_bound!r}")
        direction = torch.randn(start.shape, generator=torch.Generator().manual_seed(1309)).to(start)
        for _ in range(iterations):
            direction = moments(start + radius * direction / vector_norm(direction))[1] - center
            if (lipschitz := float(vector_norm(direction)) / radius) == 0:
                raise ValueError(
                    "the loss has no curvature at these parameters, so L cannot be estimated here"
                )
    finally:
        flat.write(start)
    return Constants(lipschitz, math.sqrt(variance), math.sqrt(2 * (loss - lower_bound) / lipschitz))


@torch.no_grad()
def _differences(radius: float, flat: FlatParameters, closure: Closure) -> tuple[float, Tensor]:
    """Return the loss and its central differences along each axis, all with the same random numbers."""
    x, rewind = flat.read(), rewinder(flat.params)

    def value(index: int, offset: float) -> float:
        moved = x.clone()
        moved[index] += offset
        flat.write(moved)
        rewind()
        return loss_value(closure())

    slopes = [(value(i, radius) - value(i, -radius)) / (2 * radius) for i in range(len(x))]
    return value(0, 0.0), x.new_tensor(slopes)
