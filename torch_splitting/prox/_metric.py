"""The prox in a diagonal metric, as `AdamSDR` takes it, and the limit on how far a penalty moves a weight.

An operator that is `blockwise` takes a step of its own for each element or group. Any other takes one for
each tensor, or for the parameter group if it is joint. This module asks only the traits.
"""

from collections.abc import Sequence

from torch import Tensor

from torch_splitting._native import Kernel
from torch_splitting.prox._builtin import is_builtin
from torch_splitting.prox.base import Prox
from torch_splitting.prox.formulas import InMetric


def limited_kernel(prox: Prox, lr: float) -> Kernel | None:
    """Return the fused formula of an operator, whose penalty moves a weight by at most `lr`, or None."""
    kernel = prox.metric_kernel(lr) if is_builtin(prox) else None
    return None if kernel is None else InMetric.of(kernel)._replace(limit=lr).put_into(kernel)


def coarsened(prox: Prox, squares: Sequence[Tensor]) -> list[Tensor]:
    """Average mean squares over each part of a group that has to share one step. They broadcast back."""
    if prox.axis_aligned:
        return list(squares)
    if prox.blockwise:
        return prox.block_means(squares)
    if not prox.joint:
        return [x.sum() / max(x.numel(), 1) for x in squares]
    total = sum((x.sum().to(squares[0]) for x in squares), squares[0].new_zeros(()))
    mean = total / max(sum(x.numel() for x in squares), 1)
    return [mean.to(x) for x in squares]


def prox_in_metric(prox: Prox, xs: Sequence[Tensor], steps: Sequence[Tensor]) -> list[Tensor]:
    """Return the prox of a group with steps above 0 that are as coarse as `coarsened` makes them."""
    if prox.axis_aligned:  # the stationary points are the same in every metric
        return prox.prox_group(xs, 1.0)
    if prox.blockwise:
        return prox.prox_in_metric(xs, steps)
    if prox.joint:
        return prox.prox_group(xs, float(steps[0]))
    return [prox.prox(x, float(step)) for x, step in zip(xs, steps, strict=True)]
