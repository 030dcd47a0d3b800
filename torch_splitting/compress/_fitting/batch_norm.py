"""Moves the running statistics of a BatchNorm as far as pruning has moved those of its inputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_splitting._core.numerics import precise

# A channel with less than this share of its variance left is mostly noise, which is not to be amplified.
_LEAST_VARIANCE = 0.01


class Moments(NamedTuple):
    """The mean and the variance of each channel, on the CPU, over so many elements."""

    mean: Tensor
    variance: Tensor
    elements: int

    @classmethod
    def of(cls, x: Tensor) -> "Moments":
        """Return those of an activation."""
        others = [0, *range(2, x.dim())]
        mean = precise(x).mean(others, keepdim=True)
        variance = (x - mean).square_().mean(others)  # torch.var_mean takes several times as long
        return cls(mean.flatten().cpu(), variance.cpu(), x.numel())

    @classmethod
    def pooled(cls, parts: Sequence["Moments"]) -> "Moments":
        """Return those of several activations together."""
        means = torch.stack([part.mean for part in parts])
        variances = torch.stack([part.variance for part in parts])
        counts = means.new_tensor([part.elements for part in parts])
        shares = counts / counts.sum()
        mean = shares @ means
        return cls(mean, shares @ (variances + (means - mean) ** 2), sum(part.elements for part in parts))


def corrected(norm: Any, pruned: Moments, dense: Moments) -> tuple[Tensor, Tensor]:
    """Return the running mean and variance that normalise the pruned inputs as the old ones did the dense."""
    running_mean, running_variance = norm.running_mean.cpu(), precise(norm.running_var.cpu())
    ratio = (pruned.variance + norm.eps) / (dense.variance + norm.eps)
    ratio = torch.where(ratio > _LEAST_VARIANCE, ratio, 1)
    variance = ((running_variance + norm.eps) * ratio - norm.eps).clamp(min=0)
    mean = pruned.mean + (running_mean - dense.mean) * ratio.sqrt()
    return mean, variance
