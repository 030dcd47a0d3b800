"""A given pattern of zeros."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting.prox._builtin import OnGroup, assign, blockwise_as_inner, builtin, of_inner
from torch_splitting.prox._metric import prox_in_metric
from torch_splitting.prox.base import Prox


@builtin
class FixedSupport(OnGroup):
    """Zero wherever a mask is False, with `inner` on the rest. `freeze_zeros` makes these.

    Attributes:
        masks: One boolean tensor, or one for each tensor of the parameter group.
        inner: An optional operator. Only for an element-wise one is the result exact.

    Examples:
        >>> FixedSupport(torch.tensor([True, False])).prox(torch.tensor([2.0, 3.0]), step=1.0)
        tensor([2., 0.])
    """

    masks: Tensor | Sequence[Tensor]
    inner: Prox | None = None
    joint = elementwise = True
    convex, indicator, axis_aligned = map(of_inner, ("convex", "indicator", "axis_aligned"))
    blockwise = blockwise_as_inner()

    def __post_init__(self) -> None:
        masks: Sequence[Any] = self.masks if isinstance(self.masks, list | tuple) else [self.masks]
        for mask in masks:
            if not (isinstance(mask, Tensor) and mask.dtype == torch.bool):
                raise TypeError(f"masks must be boolean tensors, got {getattr(mask, 'dtype', mask)!r}")
        if self.inner is not None and not (isinstance(self.inner, Prox) and self.inner.separable):
            raise ValueError(f"only an element-wise operator can act beside fixed zeros, got {self.inner!r}")
        assign(self, masks=tuple(mask.clone() for mask in masks))

    def check_group(self, xs: Sequence[Tensor]) -> None:
        expected, found = ([tuple(x.shape) for x in tensors] for tensors in (self.masks, xs))
        if expected != found:
            raise ValueError(f"masks of shapes {expected} do not fit tensors of shapes {found}")

    def prox_group(self, xs: Sequence[Tensor], step: float) -> list[Tensor]:
        self.check_group([checks.floating("x", x) for x in xs])
        step = checks.nonnegative("step", step)
        return self.masked(xs if self.inner is None else self.inner.prox_group(xs, step))

    def prox_in_metric(self, xs: Sequence[Tensor], steps: Sequence[Tensor]) -> list[Tensor]:
        return self.masked(xs if self.inner is None else prox_in_metric(self.inner, xs, steps))

    def masked(self, xs: Sequence[Tensor]) -> list[Tensor]:
        """Return the tensors with zeros wherever the masks ask for them."""
        # A product keeps NaN, and the sum turns −0 into 0. Bytes convert faster than booleans.
        return [
            (x * mask.view(torch.uint8)).add_(0.0) for x, mask in zip(xs, self._masks_for(xs), strict=True)
        ]

    def value_group(self, xs: Sequence[Tensor]) -> Tensor:
        pairs = list(zip(xs, self._masks_for(xs), strict=True))
        if any(x[~mask].any() for x, mask in pairs):
            return torch.tensor(math.inf, dtype=torch.float64)
        if self.inner is None:
            return torch.zeros((), dtype=torch.float64)
        return self.inner.value_group([x[mask] for x, mask in pairs])

    def _masks_for(self, xs: Sequence[Tensor]) -> list[Tensor]:
        """Return the masks on the devices of `xs`, where they stay: a checkpoint may load them elsewhere."""
        self.check_group([checks.floating("x", x) for x in xs])
        masks = [mask.to(x.device) for x, mask in zip(xs, self.masks, strict=True)]
        assign(self, masks=tuple(masks))
        return masks
