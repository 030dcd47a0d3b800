"""Sets of structured sparsity: N:M patterns, and a limit on the number of nonzero slices."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.numerics import precise, unit, widen
from torch_splitting.prox._builtin import assign, builtin
from torch_splitting.prox._selection import cuts, dropped, shrinkage
from torch_splitting.prox.formulas import slice_norms
from torch_splitting.prox.topk import Limit, Smoothable

_LONGEST_COMPARED = 8  # up to this block length, comparing all pairs beats torch.topk


def _largest(scores: Tensor, k: int) -> Tensor:
    """Mark k of the largest scores in each row, and every NaN, which must not become a zero."""
    chosen = scores.topk(k, sorted=False).indices
    return scores.isnan().scatter(-1, chosen, True)


def _largest_of_few(scores: Tensor, k: int) -> Tensor:
    """Do as `_largest`, for many short rows. The first of equal scores wins."""
    columns = scores.movedim(-1, 0).contiguous()
    beaten = torch.zeros_like(columns, dtype=torch.int8)
    for i in range(1, len(columns)):
        earlier_wins = (columns[:i] >= columns[i]).view(torch.int8)
        beaten[i] += earlier_wins.sum(0, dtype=torch.int8)
        beaten[:i] += 1 - earlier_wins
    return ((beaten < k) | columns.isnan()).movedim(0, -1)


@builtin
class NMSparsity(Smoothable):
    """At most n nonzeros in every m consecutive elements along `dim`. Sparse tensor cores take 2:4.

    `dim` defaults to 1, the inputs of a linear layer or a convolution, and to 0 for a vector. Its
    length must be a multiple of m. `param_groups(select="layers")` finds the inputs of other kinds of layer.
    `power` is as in `TopK`, with a cut for each block. With a `fade` in [0, 1] the prox goes only that share
    of the way, which is how `sparse_optimizer` ramps the pattern in.

    Examples:
        >>> NMSparsity(2, 4).project(torch.tensor([1.0, -4.0, 3.0, 2.0]))
        tensor([ 0., -4.,  3.,  0.])
    """

    n: int = 2
    m: int = 4
    dim: int | None = None
    _: dataclasses.KW_ONLY
    power: float | None = None
    fade: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, fade=None if self.fade is None else checks.fraction("fade", self.fade, closed=True))
        n, m = checks.integer("n", self.n, minimum=0), checks.integer("m", self.m, minimum=1)
        if n > m:
            raise ValueError(f"n must not exceed m, got n={n} and m={m}")
        assign(self, n=n, m=m, dim=None if self.dim is None else checks.integer("dim", self.dim))

    def check(self, x: Tensor) -> None:
        checks.has_dim(self, dim := self._dim(x), x)
        if x.shape[dim] % self.m:
            raise ValueError(f"{self!r}: dim {dim} of shape {tuple(x.shape)} is not a multiple of {self.m}")

    def prox(self, x: Tensor, step: float) -> Tensor:
        return super().prox(x, step) if self.fade is None else x.lerp(super().prox(x, step), self.fade)

    def _project(self, xs: Sequence[Tensor], power: float | None) -> list[Tensor]:
        (x,), dim = xs, self._dim(xs[0]) % xs[0].dim()
        blocks = x.unflatten(dim, (x.shape[dim] // self.m, self.m)).movedim(dim + 1, -1)
        sizes = blocks.abs()
        kept = (_largest_of_few if self.m <= _LONGEST_COMPARED else _largest)(sizes.detach(), self.n)
        if power is not None:
            blocks = blocks * shrinkage(sizes, sizes.masked_fill(kept, 0).amax(-1, keepdim=True), power)
        return [torch.where(kept, blocks, 0).movedim(-1, dim + 1).reshape(x.shape)]

    def contains(self, x: Tensor) -> bool:
        return torch.equal(self.project(x), x)

    def _dim(self, x: Tensor) -> int:
        return int(x.dim() > 1) if self.dim is None else self.dim


@builtin
class GroupTopK(Limit):
    """At most k nonzero slices along `dim`. The projection keeps those of largest Euclidean norm.

    Attributes:
        k: How many slices to keep. Give this or `sparsity`.
        sparsity: The fraction of slices to zero.
        dim: 0 for output units or filters, 1 for inputs.
        scope: "tensor" ranks within each tensor, and "group" across the parameter group.
        floor: The share of each tensor's slices that stays whatever the others hold.
        balance: As in `TopK`.
        power: As in `TopK`, on the norms of the slices.

    Examples:
        >>> GroupTopK(1).project(torch.tensor([[3.0, 0.0], [2.5, 2.5]]))
        tensor([[0.0000, 0.0000],
                [2.5000, 2.5000]])
    """

    k: int | None = None
    _: dataclasses.KW_ONLY
    sparsity: float | None = None
    dim: int = 0
    scope: str = "tensor"
    floor: float | None = None
    balance: float | None = None
    power: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, dim=checks.integer("dim", self.dim))

    def check(self, x: Tensor) -> None:
        checks.has_dim(self, self.dim, x)

    def items(self, x: Tensor) -> int:
        return x.shape[self.dim]

    def nonzero_items(self, x: Tensor) -> int:
        return int(x.movedim(self.dim, 0).unsqueeze(-1).flatten(1).any(1).sum())

    def _project(self, xs: Sequence[Tensor], power: float | None) -> list[Tensor]:
        norms = [self._norms(x.detach() if power is None else x) for x in xs]
        marks = dropped([norm.detach() for norm in norms], self._selection(list(map(self.items, xs))), norms)
        if power is not None:
            parts = zip(xs, norms, cuts(norms, marks, norms), strict=True)
            xs = [x * shrinkage(norm, cut, power).to(x.dtype) for x, norm, cut in parts]
        return [torch.where(mark, 0, x) for x, mark in zip(xs, marks, strict=True)]

    def _norms(self, x: Tensor) -> Tensor:
        x = precise(x)
        scale = unit(x.nan_to_num(0.0, 0.0, 0.0)) if x.numel() else 1.0
        return widen(slice_norms(x / scale, self.dim)) * scale

    def _holds(self, xs: Sequence[Tensor]) -> bool:
        self.check_group(xs)
        return super()._holds(xs) and not any(x.isnan().any() for x in xs)
