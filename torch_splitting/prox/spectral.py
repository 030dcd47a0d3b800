"""Operators on singular values: the nuclear norm, its ball, and a limit on the rank.

Each acts on every matrix in the last two dimensions. With `flatten=True` it acts on the one matrix
`x.flatten(1)`, which is how a convolution's weight multiplies its input.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.numerics import nan_if, unit, widen
from torch_splitting.prox._builtin import assign, builtin, guarded
from torch_splitting.prox._lanczos import leading_pair
from torch_splitting.prox.base import Prox, Set
from torch_splitting.prox.polytopes import capped_simplex


class _Spectral(Prox):
    flatten: bool

    def __post_init__(self) -> None:
        checks.choice("flatten", self.flatten, (False, True))

    def check(self, x: Tensor) -> None:
        if x.dim() < 2:
            raise ValueError(f"{self!r} needs a matrix, got shape {tuple(x.shape)}")

    def _matrices(self, x: Tensor) -> Tensor:
        return x.flatten(1) if self.flatten else x

    def _scaled(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return matrices that LAPACK takes, and their scales: NaN for one that was not finite."""
        matrices = self._matrices(x)
        scale = unit(matrices, (-2, -1))
        return (matrices / scale).nan_to_num(0.0), nan_if(scale.isinf(), scale)

    def _map(self, x: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply a function to the singular values. A matrix whose values it keeps is kept exactly."""
        if x.numel() == 0:
            return x
        matrices, scale = self._scaled(x)
        left, values, right = torch.linalg.svd(matrices, full_matrices=False)
        values = widen(values).unsqueeze(-2) * scale
        mapped = function(values)
        size = unit(mapped, (-1,))
        result = ((left * (mapped / size).to(x.dtype)) @ right) * size
        unchanged = (mapped == values).all(-1, keepdim=True)
        return torch.where(unchanged, self._matrices(x), nan_if(scale.isnan(), result)).reshape(x.shape)


@builtin
class Nuclear(_Spectral):
    """h(x) = weight · (the sum of the singular values), the convex penalty that lowers the rank.

    Examples:
        >>> Nuclear(1.0).prox(torch.tensor([[3.0, 0.0], [0.0, 0.5]]), step=1.0)
        tensor([[2., 0.],
                [0., 0.]])
    """

    weight: float
    flatten: bool = False
    convex = finite = True

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, weight=checks.nonnegative("weight", self.weight))

    @guarded
    def prox(self, x: Tensor, step: float) -> Tensor:
        return self._map(x, lambda values: (values - step * self.weight).clamp(min=0))

    @guarded
    def value(self, x: Tensor) -> Tensor:
        if x.numel() == 0:
            return x.new_zeros(())
        matrices, scale = self._scaled(x)
        return self.weight * (torch.linalg.svdvals(matrices).unsqueeze(-2) * scale).sum()


@builtin
class NuclearBall(_Spectral, Set):
    """The matrices whose singular values sum to at most `radius`.

    `project` takes a full SVD. `lmo` needs only the leading singular pair, which a Lanczos iteration
    finds to within rounding, and returns a matrix of rank 1.

    Examples:
        >>> NuclearBall(1.0).project(torch.tensor([[3.0, 0.0], [0.0, 0.5]]))
        tensor([[1., 0.],
                [0., 0.]])
    """

    radius: float
    flatten: bool = False
    convex = True

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, radius=checks.nonnegative("radius", self.radius))

    @guarded
    def project(self, x: Tensor) -> Tensor:
        def onto_ball(values: Tensor) -> Tensor:
            inside = values.sum(-1, keepdim=True) <= self.radius
            return torch.where(inside, values, capped_simplex(values, 1, self.radius))

        return self._map(x, onto_ball)

    @guarded
    def lmo(self, direction: Tensor) -> Tensor:
        if direction.numel() == 0:
            return direction
        matrices, scale = self._scaled(direction.detach())
        pairs = map(leading_pair, matrices.reshape(-1, *matrices.shape[-2:]))
        vertices = torch.stack([torch.outer(-self.radius * u, v) for u, v in pairs]).view(matrices.shape)
        return nan_if(scale.isnan(), vertices).reshape(direction.shape)


@builtin
class RankLimit(_Spectral, Set):
    """The matrices of rank at most `rank`, a nonconvex set. Its projection is the truncated SVD.

    Examples:
        >>> RankLimit(1).project(torch.tensor([[3.0, 0.0], [0.0, 0.5]]))
        tensor([[3., 0.],
                [0., 0.]])
    """

    rank: int
    flatten: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, rank=checks.integer("rank", self.rank, minimum=0))

    @guarded
    def project(self, x: Tensor) -> Tensor:
        return self._map(
            x, lambda values: values * (torch.arange(values.shape[-1], device=x.device) < self.rank)
        )
