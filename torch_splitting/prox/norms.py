"""Convex penalties: ℓ₁, squared ℓ₂, their sum, weighted ℓ₁ and the group lasso."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.devices import moved
from torch_splitting._native import Kernel
from torch_splitting.prox._builtin import assign, builtin, guarded, is_builtin
from torch_splitting.prox._fusable import Fusable
from torch_splitting.prox.formulas import InMetric, slice_means, slice_norms


def soft_threshold(x: Tensor, threshold: float | Tensor) -> Tensor:
    """Move each element towards 0 by `threshold`, and stop there. NaN stays NaN.

    Args:
        x: The tensor to shrink, which is left alone.
        threshold: A number, or a tensor that broadcasts to the shape of `x`. Not negative.

    Examples:
        >>> soft_threshold(torch.tensor([-2.0, 0.3, 1.0]), 0.5)
        tensor([-1.5000,  0.0000,  0.5000])
    """
    if not isinstance(threshold, Tensor):
        return L1(checks.nonnegative("threshold", threshold)).prox(x, 1.0)
    checks.broadcasts("threshold", threshold, checks.floating("x", x))
    if not (threshold >= 0).all():
        raise ValueError(f"threshold must be 0 or more, got {threshold.min().item()}")
    threshold = threshold.to(x)
    return x - x.clamp(-threshold, threshold)


class _Convex(Fusable):
    convex = True


@builtin
class L1(_Convex):
    """h(x) = l1·‖x‖₁, the lasso penalty.

    Examples:
        >>> L1(0.5).prox(torch.tensor([-2.0, 0.3]), step=1.0)
        tensor([-1.5000,  0.0000])
    """

    l1: float

    def __post_init__(self) -> None:
        assign(self, l1=checks.nonnegative("l1", self.l1))

    def kernel(self, step: float) -> Kernel:
        return Kernel("elastic_net", (step * self.l1, 1.0))

    def metric_kernel(self, step: float) -> Kernel:
        return InMetric(step * self.l1).around("l1")

    @guarded
    def value(self, x: Tensor) -> Tensor:
        return self.l1 * x.abs().sum()


@builtin
class L2(_Convex):
    """h(x) = (l2/2)·‖x‖², the ridge penalty.

    Examples:
        >>> L2(1.0).prox(torch.tensor([-2.0, 0.5]), step=1.0)
        tensor([-1.0000,  0.2500])
    """

    l2: float

    def __post_init__(self) -> None:
        assign(self, l2=checks.nonnegative("l2", self.l2))

    def kernel(self, step: float) -> Kernel:
        return Kernel("elastic_net", (0.0, 1 / (1 + step * self.l2)))

    def metric_kernel(self, step: float) -> Kernel:
        return InMetric(0.0, ridge=step * self.l2).around("l1")

    @guarded
    def value(self, x: Tensor) -> Tensor:
        return self.l2 / 2 * x.square().sum()


@builtin
class L1L2(_Convex):
    """h(x) = l1·‖x‖₁ + (l2/2)·‖x‖², the elastic net.

    Examples:
        >>> L1L2(l1=0.5, l2=1.0).prox(torch.tensor([-2.0, 0.3]), step=1.0)
        tensor([-0.7500,  0.0000])
    """

    l1: float
    l2: float

    def __post_init__(self) -> None:
        assign(self, l1=checks.nonnegative("l1", self.l1), l2=checks.nonnegative("l2", self.l2))

    def kernel(self, step: float) -> Kernel:
        return Kernel("elastic_net", (step * self.l1, 1 / (1 + step * self.l2)))

    def metric_kernel(self, step: float) -> Kernel:
        return InMetric(step * self.l1, ridge=step * self.l2).around("l1")

    @guarded
    def value(self, x: Tensor) -> Tensor:
        return self.l1 * x.abs().sum() + self.l2 / 2 * x.square().sum()


@builtin
class WeightedL1(_Convex):
    """h(x) = Σ weights_i·|x_i|, with `weights` broadcast to the shape of x.

    Examples:
        >>> WeightedL1(torch.tensor([0.0, 2.0])).prox(torch.ones(2), step=1.0)
        tensor([1., 0.])
    """

    weights: Tensor
    elementwise = True
    separable = False  # a piece of x would need its own piece of the weights

    def __post_init__(self) -> None:
        assign(self, weights=checks.tensor_copy("weights", self.weights))
        if (self.weights < 0).any():
            raise ValueError(f"weights must be 0 or more, got {self.weights.min().item()}")

    def check(self, x: Tensor) -> None:
        checks.broadcasts("weights", self.weights, x)

    def kernel(self, step: float) -> Kernel:
        return Kernel("weighted_l1", (step,), weights=self.weights)

    def metric_kernel(self, step: float) -> Kernel:
        return InMetric(step).around("weighted_l1")._replace(weights=self.weights)

    @guarded
    def value(self, x: Tensor) -> Tensor:
        return (moved(self.weights, x.device, x.dtype) * x.abs()).sum()


@builtin
class GroupLasso(_Convex):
    """h(x) = weight · Σ_i ‖slice i along dim‖₂, so `dim=0` zeroes output units or filters.

    Examples:
        >>> GroupLasso(1.0).prox(torch.tensor([[3.0, 4.0], [0.3, 0.4]]), step=1.0)
        tensor([[2.4000, 3.2000],
                [0.0000, 0.0000]])
    """

    weight: float
    dim: int = 0
    separable = False

    def __post_init__(self) -> None:
        assign(self, weight=checks.nonnegative("weight", self.weight), dim=checks.integer("dim", self.dim))

    @property
    def slice_dim(self) -> int | None:
        return self.dim if is_builtin(self) else None  # a subclass may weight the slices

    def check(self, x: Tensor) -> None:
        checks.has_dim(self, self.dim, x)

    def kernel(self, step: float) -> Kernel:
        return Kernel("group_lasso", (step * self.weight,), dim=self.dim)

    def metric_kernel(self, step: float) -> Kernel:
        return InMetric(step * self.weight).around("group_lasso")._replace(dim=self.dim)

    def block_means(self, xs: Sequence[Tensor]) -> list[Tensor]:
        return [slice_means(x, self.dim) for x in xs]

    @guarded
    def value(self, x: Tensor) -> Tensor:
        return self.weight * torch.sum(slice_norms(x, self.dim))
