"""Weights of a few bits."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.numerics import precise
from torch_splitting.prox import _grid
from torch_splitting.prox._builtin import OnGroup, assign, builtin, of_inner
from torch_splitting.prox._grid import Grid, Levels
from torch_splitting.prox.base import Prox, Set, as_prox

TERNARY = 1.58
_RANGES = 4  # that a projection tries. It runs at every step, and many more gain about 1% of the error.


@builtin
class Quantized(Set):
    """Weights that lie on a grid s·(q − z), with one scale s and one zero point z for each group.

    q and z are integers of so many bits, so zero is always on the grid. The projection chooses s and z by a
    short search for the least squared error, and rounds. A group that is on a grid already stays as it is.
    Each scale has 8 significant bits, and so is exact in bfloat16 and any wider type.

    Small steps would be rounded away, so `SDR`, `AdamSDR` and `InertialADMM` keep a dense copy under it.

    Attributes:
        bits: From 2 to 8, or 1.58 for the three values −s, 0 and s.
        group_size: How many neighbouring inputs of one output share a grid, or None for all of them. The last
            group may be shorter. The taps of a convolution count as inputs.
        symmetric: Whether z is 2^(bits − 1) in every group, so that q − z is a signed integer.
        dim: The dimension of the inputs, to which those after the second are added. It defaults to 1, and
            to 0 for a vector. `param_groups(select="layers")` finds it for each layer. A tuple names all the
            dimensions that a group runs along.
        parts: The `groups` of a transposed convolution, each of which has its own outputs.
        fade: With a share in [0, 1], the prox is a staircase that goes from the identity to the projection.
            That is how `sparse_optimizer` hardens the grid.

    References:
        Jin et al., 2025, arXiv:2503.15748, for the staircase.

    Examples:
        >>> Quantized(bits=1.58).project(torch.tensor([0.9, -1.1, 0.1, 1.0]))
        tensor([ 1., -1.,  0.,  1.])
    """

    bits: float = 4
    _: dataclasses.KW_ONLY
    group_size: int | None = 32
    symmetric: bool = False
    dim: int | tuple[int, ...] | None = None
    parts: int | None = None
    fade: float | None = None
    axis_aligned = discrete = True

    def __post_init__(self) -> None:
        bits = checks.real("bits", self.bits)
        is_ternary = abs(bits - math.log2(3)) < 0.02
        if not (is_ternary or bits in range(2, 9)):
            raise ValueError(
                f"bits must be a whole number from 2 to 8, or 1.58 for ternary, got {self.bits!r}"
            )
        symmetric = checks.flag("symmetric", self.symmetric)
        assign(self, bits=TERNARY if is_ternary else int(bits), symmetric=symmetric or is_ternary)
        for name in ("group_size", "parts"):
            if getattr(self, name) is not None:
                assign(self, **{name: checks.integer(name, getattr(self, name), minimum=1)})
        if isinstance(self.dim, tuple | list):
            assign(self, dim=tuple(checks.integer("dim", dim) for dim in self.dim))
        elif self.dim is not None:
            assign(self, dim=checks.integer("dim", self.dim))
        if self.fade is not None:
            assign(self, fade=checks.fraction("fade", self.fade, closed=True))

    @property
    def slice_dim(self) -> int | None:
        return {0: 1, 1: 0}.get(self.dim) if isinstance(self.dim, int) and self.parts is None else None

    @property
    def levels(self) -> Levels:
        """The largest q, and z if it is the same in every group."""
        top = 2 if self.bits == TERNARY else 2 ** int(self.bits) - 1
        return Levels(top, (top + 1) // 2 if self.symmetric else None)

    def check(self, x: Tensor) -> None:
        named = self.dim if isinstance(self.dim, tuple) else () if self.dim is None else (self.dim,)
        for dim in named:
            checks.has_dim(self, dim, x)
        if len({dim % x.dim() for dim in named}) < len(named):
            raise ValueError(f"{self!r}: dim names a dimension of shape {tuple(x.shape)} twice")
        if self.parts is not None and (not x.dim() or len(x) % self.parts):
            raise ValueError(f"{self!r}: shape {tuple(x.shape)} cannot be split into {self.parts} parts")

    def project(self, x: Tensor) -> Tensor:
        self.check(checks.floating("x", x))
        if not x.numel():
            return x.clone()
        groups = self.grouped(precise(x))
        _, is_on_a_grid = _grid.recognise(groups, self.levels, x.dtype)
        rounded = _grid.search(groups, self.levels, x.dtype, _RANGES).nearest(groups)
        return self.ungrouped(torch.where(is_on_a_grid, groups + 0.0, rounded), x.shape).to(x.dtype)

    def prox(self, x: Tensor, step: float) -> Tensor:
        if self.fade is None or self.fade == 1 or not checks.floating("x", x).numel():
            return self.project(x)
        self.check(x)
        groups = self.grouped(precise(x))
        grid = _grid.search(groups, self.levels, x.dtype, _RANGES)
        return self.ungrouped(grid.staircase(groups, self.fade), x.shape).to(x.dtype)

    def contains(self, x: Tensor) -> bool:
        return not x.numel() or self.grid_of(x) is not None

    def grid_of(self, x: Tensor) -> Grid | None:
        """Return the grid on which the `grouped` tensor lies exactly, or None if some group has none."""
        self.check(checks.floating("x", x))
        grid, is_found = _grid.recognise(self.grouped(precise(x)), self.levels, x.dtype, every=True)
        return grid if is_found.all() else None

    def integers_of(self, x: Tensor) -> tuple[Tensor, Grid]:
        """Return the integers q of a tensor that is on the grid, `grouped` and as bytes, and that grid."""
        grid = self.grid_of(x)
        if grid is None:
            raise ValueError(f"the tensor is not on the grid of {self!r}")
        multiples = grid.exact_multiples(self.grouped(precise(x.detach())), x.dtype)
        return (multiples + grid.zero_points).to(torch.uint8), grid

    def by_output(self, x: Tensor) -> Tensor:
        """View a tensor with the dimensions of the inputs last."""
        inputs = self.input_dims(x.dim())
        parts = x.unflatten(0, (self.parts or 1, -1)) if x.dim() else x[None]
        return parts.movedim([dim + 1 for dim in inputs], list(range(-len(inputs), 0)))

    def grouped(self, x: Tensor) -> Tensor:
        """Arrange a tensor as (outputs, groups, inputs of a group). Zeros fill the last group."""
        rows = self.by_output(x).reshape(-1, self.columns(x.shape))
        size = min(self.group_size or rows.shape[1], rows.shape[1])
        if rows.shape[1] % size:
            rows = torch.nn.functional.pad(rows, (0, -rows.shape[1] % size))
        return rows.unflatten(1, (-1, size))

    def ungrouped(self, groups: Tensor, shape: Sequence[int]) -> Tensor:
        """Undo `grouped`, for a tensor of this shape."""
        x = groups.new_empty(shape)
        arranged = self.by_output(x)
        arranged.copy_(groups.flatten(1)[:, : self.columns(shape)].reshape(arranged.shape))
        return x

    def columns(self, shape: Sequence[int]) -> int:
        """Return the number of inputs of one output."""
        inputs = self.input_dims(len(shape))
        count = math.prod(shape[dim] for dim in inputs)
        return count // (self.parts or 1) if 0 in inputs else count

    def input_dims(self, dims: int) -> list[int]:
        """Return the dimensions that the groups run along, in a tensor with so many."""
        if isinstance(self.dim, tuple):
            return [dim % dims for dim in self.dim]
        if dims < 2:
            return list(range(dims))
        first = 1 if self.dim is None else self.dim % dims
        return [first, *range(max(first + 1, 2), dims)]


@builtin
class Rounded(OnGroup):
    """`inner`, and then a grid, which keeps its zeros. `sparse_optimizer` makes these.

    Attributes:
        inner: A limit on the nonzeros of the parameter group, or None.
        grid: The grid.
        dims: For each tensor of the group, the dimension of its inputs, or None to leave it off the grid.

    Examples:
        >>> from torch_splitting import TopK
        >>> Rounded(TopK(2), Quantized(1.58), [0]).prox(torch.tensor([1.5, 0.9, -2.5]), step=1.0)
        tensor([ 2.,  0., -2.])
    """

    inner: Prox | None
    grid: Quantized
    dims: Sequence[int | None]
    joint = discrete = True
    indicator, axis_aligned = map(of_inner, ("indicator", "axis_aligned"))

    def __post_init__(self) -> None:
        if not isinstance(self.grid, Quantized):
            raise TypeError(f"grid must be a Quantized, got {self.grid!r}")
        if not isinstance(self.dims, tuple | list):
            raise TypeError(f"dims must hold a dimension or None for each tensor, got {self.dims!r}")
        assign(self, dims=tuple(None if dim is None else checks.integer("dims", dim) for dim in self.dims))
        assign(self, inner=None if self.inner is None else as_prox(self.inner, "inner"))

    def grids(self) -> list[Quantized | None]:
        """Return the grid of each tensor."""
        by_dim = {dim: dataclasses.replace(self.grid, dim=dim) for dim in set(self.dims) - {None}}
        return [by_dim.get(dim) for dim in self.dims]

    def check_group(self, xs: Sequence[Tensor]) -> None:
        if len(xs) != len(self.dims):
            raise ValueError(f"dims {self.dims} do not fit tensors of shapes {[tuple(x.shape) for x in xs]}")
        for grid, x in zip(self.grids(), xs, strict=True):
            if grid is not None:
                grid.check(x)
        if self.inner is not None:
            self.inner.check_group(xs)

    def prox_group(self, xs: Sequence[Tensor], step: float) -> list[Tensor]:
        self.check_group([checks.floating("x", x) for x in xs])
        step = checks.nonnegative("step", step)
        limited = [x.clone() for x in xs] if self.inner is None else self.inner.prox_group(xs, step)
        return [
            x if grid is None else grid.prox(x, step) for grid, x in zip(self.grids(), limited, strict=True)
        ]

    def value_group(self, xs: Sequence[Tensor]) -> Tensor:
        self.check_group(xs)
        if not all(grid is None or grid.contains(x) for grid, x in zip(self.grids(), xs, strict=True)):
            return torch.tensor(math.inf, dtype=torch.float64)
        return torch.zeros((), dtype=torch.float64) if self.inner is None else self.inner.value_group(xs)
