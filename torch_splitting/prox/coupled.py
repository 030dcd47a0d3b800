"""An operator on channels that are spread over several tensors."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.devices import moved
from torch_splitting._core.numerics import precise, unit, widen
from torch_splitting.prox._builtin import assign, builtin
from torch_splitting.prox._metric import prox_in_metric
from torch_splitting.prox.base import Prox, as_prox
from torch_splitting.prox.combinators import PlusL2, Scaled, _Combinator
from torch_splitting.prox.norms import GroupLasso
from torch_splitting.prox.structured import GroupTopK
from torch_splitting.prox.topk import Limit, TopK


@builtin
class Coupled(_Combinator):
    """`inner` of the norms of units, each of which joins slices of several tensors, for `channel_groups`.

    The units are numbered from 0 and fall into sets. `inner` sees one column of norms for each set, so
    `GroupTopK` keeps a share of each set, and with `scope="group"` a share of them all. It always keeps at
    least one unit of each set. An element-wise penalty such as `MCP` becomes the same penalty on groups.

    Attributes:
        inner: `GroupTopK`, `GroupLasso` or an element-wise penalty.
        units: For each tensor of the parameter group, the unit of each slice, or −1 for a slice in none.
        dims: For each tensor, the dimension of those slices.
        sizes: The number of units in each set.
        multiples: For each set, a number of which a top-k keeps a multiple.

    Examples:
        >>> from torch_splitting import GroupTopK
        >>> prox = Coupled(GroupTopK(1), [torch.tensor([0, 1]), torch.tensor([1, -1, 0])], [0, 0], [2])
        >>> prox.prox_group([torch.tensor([2.0, 1.0]), torch.tensor([3.0, 0.5, 1.0])], step=1.0)
        [tensor([0., 1.]), tensor([3.0000, 0.5000, 0.0000])]
    """

    inner: Prox
    units: Sequence[Tensor]
    dims: Sequence[int]
    sizes: Sequence[int]
    multiples: Sequence[int] | None = None
    joint, slice_dim = True, None
    separable = elementwise = proportional = False

    def __post_init__(self) -> None:
        assign(self, inner=as_prox(self.inner, "inner"))
        for name, least in ("units", None), ("dims", 0), ("sizes", 1), ("multiples", 1):
            if isinstance(items := getattr(self, name), list | tuple):
                checked = (x if least is None else checks.integer(name, x, minimum=least) for x in items)
                assign(self, **{name: tuple(checked)})
            elif items is not None or name != "multiples":
                raise TypeError(f"{name} must be a list, got {items!r}")
        if not all(isinstance(x, Tensor) and x.dtype == torch.int64 and x.dim() == 1 for x in self.units):
            raise TypeError("units must be vectors of int64")
        if len(self.dims) != len(self.units) or len(self.multiples or self.sizes) != len(self.sizes):
            raise ValueError("give one of dims for each of units, and one of multiples for each of sizes")
        if self.units and not torch.equal(
            (every := torch.cat([*self.units])).clamp(-1, sum(self.sizes) - 1), every
        ):
            raise ValueError(f"units must lie between -1 and {sum(self.sizes) - 1}")
        check_acts_on_norms(self.inner, rounded=self.multiples is not None)

    def check(self, x: Tensor) -> None:
        if len(self.units) == 1:
            self.check_group([x])

    def check_group(self, xs: Sequence[Tensor]) -> None:
        lengths = [x.shape[dim] if dim < x.dim() else None for x, dim in zip(xs, self.dims, strict=False)]
        if len(xs) != len(self.units) or lengths != list(map(len, self.units)):
            shapes = [tuple(x.shape) for x in xs]
            raise ValueError(f"{self!r} was made for other tensors than those of shapes {shapes}")
        self.inner.check_group(self.outline(xs))

    def outline(self, xs: Sequence[Tensor]) -> list[Tensor]:
        """Return the parameter group that `inner` sees, with its shape but not its values."""
        return list(torch.zeros(1, 1, device="cpu").expand(sum(self.sizes), 1).split(list(self.sizes)))

    def joined(self, xs: Iterable[Tensor]) -> list[Tensor]:
        """Return the parameter group that `inner` sees."""
        squares = []
        for x, dim in zip(xs, self.dims, strict=True):
            scale = unit(x := precise(x)) if x.numel() else 1.0
            squares.append(widen(_slice_sums((x / scale).square(), dim)) * widen(torch.as_tensor(scale)) ** 2)
        total = self._by_unit(squares)
        return self._by_set(torch.where(total == 0, 0, torch.where(total == 0, 1, total).sqrt()))

    def means(self, xs: Sequence[Tensor]) -> list[Tensor]:
        """Return the mean of some tensors over each unit, arranged as by `joined`."""
        sums = [widen(_slice_sums(x, dim)) for x, dim in zip(xs, self.dims, strict=True)]
        counts = [
            torch.full_like(part, x.numel() / max(len(part), 1)) for part, x in zip(sums, xs, strict=True)
        ]
        return self._by_set(self._by_unit(sums) / self._by_unit(counts).clamp(min=1))

    def spread(self, columns: Sequence[Tensor], xs: Sequence[Tensor], other: float) -> list[Tensor]:
        """Give each slice its unit's value, or `other` if it is in none. The results broadcast to `xs`."""
        values = torch.cat([*columns, columns[0].new_full((1, 1), other)]).flatten()
        return [
            values[moved(units, values.device)].to(x).reshape(-1, *[1] * (x.dim() - dim - 1))
            for x, units, dim in zip(xs, self.units, self.dims, strict=True)
        ]

    def rescaled(
        self, xs: Sequence[Tensor], norms: Sequence[Tensor], wanted: Sequence[Tensor]
    ) -> list[Tensor]:
        """Return the tensors, with each unit scaled from the norm that it has to another."""
        ratios = [  # a norm of 0 may hide elements whose squares underflow, and they go too
            torch.where((new == old) & (old > 0), 1, new.clamp(min=0) / torch.where(old == 0, math.inf, old))
            for old, new in zip(norms, wanted, strict=True)
        ]
        return [
            (x * ratio).add_(0.0) for x, ratio in zip(xs, self.spread(ratios, xs, 1), strict=True)
        ]  # no −0

    def block_means(self, xs: Sequence[Tensor]) -> list[Tensor]:
        means = self.spread(self.means(xs), xs, -1)  # a slice that is in no unit keeps its own values
        return [torch.where(mean < 0, x, mean) for x, mean in zip(xs, means, strict=True)]

    def prox_in_metric(self, xs: Sequence[Tensor], steps: Sequence[Tensor]) -> list[Tensor]:
        norms = self.joined(xs)
        by_unit = self.means([step.expand_as(x) for x, step in zip(xs, steps, strict=True)])
        return self.rescaled(xs, norms, prox_in_metric(self.inner, norms, by_unit))

    def _by_unit(self, parts: Sequence[Tensor]) -> Tensor:
        total = parts[0].new_zeros(sum(self.sizes) + 1)
        places = torch.cat([moved(units, total.device) for units in self.units]) + 1
        return total.index_add(0, places, torch.cat([part.to(total) for part in parts]))[1:]

    def _by_set(self, values: Tensor) -> list[Tensor]:
        return list(values[:, None].split(list(self.sizes)))

    def _limits(self, limit: Limit, norms: list[Tensor]) -> list[TopK]:
        """Return what a top-k comes to in each set, once its counts are rounded."""
        if limit.joint:
            counts = [int(column.count_nonzero()) for column in limit.prox_group(norms, 1.0)]
        else:
            counts = [limit.keep(size) for size in self.sizes]
        steps = self.multiples or [1] * len(counts)
        return [
            TopK(nearest_multiple(count, step, size), power=limit.power)
            for count, size, step in zip(counts, self.sizes, steps, strict=True)
        ]

    def _prox(self, xs: list[Tensor], step: float) -> list[Tensor]:
        norms = self.joined(xs)
        if isinstance(self.inner, Limit):
            limits = self._limits(self.inner, norms)
            return self.rescaled(xs, norms, [k.prox(x, step) for k, x in zip(limits, norms, strict=True)])
        return self.rescaled(xs, norms, self.inner.prox_group(norms, step))

    def _value(self, xs: Sequence[Tensor]) -> Tensor:
        norms = self.joined(xs)
        if isinstance(self.inner, Limit):
            limits = self._limits(self.inner, norms)
            return torch.stack([k.value_group([x]) for k, x in zip(limits, norms, strict=True)]).sum()
        return self.inner.value_group(norms)


def nearest_multiple(count: int, step: int, size: int) -> int:
    """Round the units that a set of some size keeps. One that keeps all stays so, and none is left empty."""
    if count == size:
        return size
    return min(max(math.floor(count / step + 0.5), 1) * step, size)


def check_acts_on_norms(prox: Prox, *, rounded: bool) -> None:
    """Refuse an operator that would mean something else on the norms of rows than on the rows."""
    if rounded and not isinstance(prox, Limit):
        raise ValueError(f"only GroupTopK can keep a multiple of some number of channels, got {prox!r}")
    inner = prox
    while isinstance(inner, Scaled | PlusL2):
        inner = inner.inner
    on_rows = isinstance(inner, GroupLasso | GroupTopK) and inner.dim == 0
    if not (on_rows or isinstance(inner, TopK) or (inner.separable and not inner.indicator)):
        raise ValueError(
            f"coupled channels take GroupTopK, GroupLasso or an element-wise penalty, got {prox!r}"
        )


def _slice_sums(x: Tensor, dim: int) -> Tensor:
    return x.sum([other for other in range(x.dim()) if other != dim]) if x.dim() > 1 else x
