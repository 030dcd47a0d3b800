"""What keeps a weight-normalised layer finite while its direction turns sparse."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting.prox._builtin import assign, blockwise_as_inner, builtin, of_inner
from torch_splitting.prox._metric import coarsened, prox_in_metric
from torch_splitting.prox.base import Prox, as_prox


@builtin
class NonzeroSlices(Prox):
    """`inner`, except that some tensors keep the largest element of each slice. `param_groups` makes these.

    Weight normalisation divides each slice of a weight by its norm, so an empty slice would give 0/0. Around
    a `TopK`, the kept elements count towards k, and the result is the exact projection.

    Attributes:
        inner: The operator for the parameter group.
        dims: For each tensor of the group, the dimensions that a slice spans, or () to leave it to `inner`.

    Examples:
        >>> from torch_splitting import TopK
        >>> NonzeroSlices(TopK(2), dims=[(1,)]).prox(torch.tensor([[4.0, 3.0], [1.0, 2.0]]), step=1.0)
        tensor([[4., 0.],
                [0., 2.]])
    """

    inner: Prox
    dims: Sequence[Sequence[int]]
    joint = True
    indicator, axis_aligned, finite = map(of_inner, ("indicator", "axis_aligned", "finite"))
    discrete = of_inner("discrete")
    blockwise = blockwise_as_inner()

    def __post_init__(self) -> None:
        if not (isinstance(self.dims, Sequence) and all(isinstance(each, Sequence) for each in self.dims)):
            raise TypeError(f"dims must hold a sequence of dimensions for each tensor, got {self.dims!r}")
        dims = tuple(tuple(checks.integer("dims", d, minimum=0) for d in each) for each in self.dims)
        assign(self, inner=as_prox(self.inner, "inner"), dims=dims)

    def check_group(self, xs: Sequence[Tensor]) -> None:
        fits = (all(d < x.dim() for d in dims) for x, dims in zip(xs, self.dims, strict=True))
        if len(xs) != len(self.dims) or not all(fits):
            raise ValueError(f"dims {self.dims} do not fit tensors of shapes {[tuple(x.shape) for x in xs]}")
        self.inner.check_group(xs)

    def prox(self, x: Tensor, step: float) -> Tensor:
        return self.prox_group([x], step)[0]

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(x)

    def value_group(self, xs: Sequence[Tensor]) -> Tensor:
        return self.inner.value_group(xs)

    def prox_group(self, xs: Sequence[Tensor], step: float) -> list[Tensor]:
        self.check_group([checks.floating("x", x) for x in xs])
        checks.nonnegative("step", step)
        if self.inner.magnitude_selection([x.numel() for x in xs]) is None:
            return self.refilled(xs, self.inner.prox_group([x.clone() for x in xs], step))
        marks = list(map(_largest_of_each_slice, xs, self.dims))
        zs = self.inner.prox_group([x.masked_fill(m, math.inf) for x, m in zip(xs, marks, strict=True)], step)
        return list(map(torch.where, marks, xs, zs))

    def block_means(self, xs: Sequence[Tensor]) -> list[Tensor]:
        return coarsened(self.inner, xs)

    def prox_in_metric(self, xs: Sequence[Tensor], steps: Sequence[Tensor]) -> list[Tensor]:
        return self.refilled(xs, prox_in_metric(self.inner, xs, steps))

    def refilled(self, xs: Sequence[Tensor], zs: Sequence[Tensor]) -> list[Tensor]:
        """Return `zs`, with the largest element of `xs` put back in each slice that is empty."""
        return [
            torch.where(_largest_of_each_slice(x, dims) & ~z.any(tuple(dims), keepdim=True), x, z)
            for x, z, dims in zip(xs, zs, self.dims, strict=True)
        ]


def _largest_of_each_slice(x: Tensor, dims: Sequence[int]) -> Tensor:
    if not (dims and x.numel()):
        return torch.zeros((), dtype=torch.bool, device=x.device)
    last = list(range(x.dim() - len(dims), x.dim()))
    sizes = x.detach().abs().movedim(list(dims), last)
    rows = sizes.flatten(last[0])
    marks = torch.zeros_like(rows, dtype=torch.bool).scatter_(-1, rows.argmax(-1, keepdim=True), True)
    return marks.reshape(sizes.shape).movedim(last, list(dims))
