"""The simplex, the ℓ₁ ball and the k-sparse polytope, which share one projection."""

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.numerics import nan_if, widen
from torch_splitting.prox._builtin import assign, builtin, guarded
from torch_splitting.prox.base import Set

_SORTED_AT_ONCE = 1024


def capped_simplex(x: Tensor, k: int, cap: float) -> Tensor:
    """Project each row onto 0 ≤ z ≤ cap, Σz = k·cap. A row has at least k elements.

    The answer is clamp(y + t, 0, cap) for one t in [0, cap], with y measured from the k-th largest
    element. Measuring from there loses nothing to cancellation, however far away `x` is.
    """
    pivot = x.amax(-1, keepdim=True) if k == 1 else x.topk(k, sorted=False).values.amin(-1, keepdim=True)
    y = (x - pivot).clamp(-cap, cap)
    candidates = _drop_hopeless(y, cap) if k == 1 and y.dim() == 1 else y
    # The sum is piecewise linear in t. An element bends it once: on leaving 0, or on reaching the cap.
    above = candidates > 0
    bends, order = torch.where(above, cap - candidates, -candidates).sort()
    turns = (1 - 2 * above.to(y.dtype)).gather(-1, order)
    slopes = above.sum(-1, keepdim=True) + turns.cumsum(-1)
    sums = candidates.clamp(min=0).sum(-1, keepdim=True) + slopes * bends - (turns * bends).cumsum(-1)
    last = ((sums < k * cap).sum(-1, keepdim=True) - 1).clamp(min=0)
    t = bends.gather(-1, last) + (k * cap - sums.gather(-1, last)) / slopes.gather(-1, last).clamp(min=1)
    return (y + t).clamp(0, cap)


def _drop_hopeless(y: Tensor, total: float) -> Tensor:
    """Shorten the sort: the threshold is at least what it would be if every element stayed positive."""
    while len(y) > _SORTED_AT_ONCE:
        kept = y[y > ((y.sum() - total) / len(y)).clamp(min=-total)]
        if not 0 < len(kept) < 0.9 * len(y):
            break
        y = kept
    return y


class _Polytope(Set):
    convex = True


def _project_signed(x: Tensor, k: int, radius: float) -> Tensor:
    size = widen(x).abs().flatten()
    kept = size.clamp(max=radius)
    if k < len(size):
        inside = (size if k == 1 else kept).sum() <= k * radius
        kept = torch.where(inside, kept, capped_simplex(size, k, radius))
    return kept.view(x.shape).copysign(x) + 0.0


def _signed_vertex(direction: Tensor, k: int, radius: float) -> Tensor:
    flat = direction.flatten()
    sizes, k = flat.abs(), min(k, len(flat))
    largest = sizes.argmax(0, keepdim=True) if k == 1 else sizes.topk(k, sorted=False).indices
    chosen = flat[largest]
    vertex = torch.zeros_like(flat).scatter(0, largest, torch.full_like(chosen, radius).copysign(-chosen))
    return nan_if(chosen.isnan().any(), vertex).view(direction.shape)  # both rank NaN first


@builtin
class Simplex(_Polytope):
    """The set x ≥ 0, Σx = total, over all the elements of a tensor.

    Examples:
        >>> Simplex().project(torch.tensor([0.5, 1.0, -1.0]))
        tensor([0.2500, 0.7500, 0.0000])
    """

    total: float = 1.0

    def __post_init__(self) -> None:
        assign(self, total=checks.nonnegative("total", self.total))

    @guarded
    def project(self, x: Tensor) -> Tensor:
        return capped_simplex(widen(x).flatten(), 1, self.total).view(x.shape) if x.numel() else x

    @guarded
    def lmo(self, direction: Tensor) -> Tensor:
        if direction.numel() == 0:
            return direction
        flat = direction.flatten()
        least, index = flat.min(0, keepdim=True)
        vertex = torch.zeros_like(flat).scatter(0, index, self.total)
        return nan_if(least.isnan(), vertex).view(direction.shape)


@builtin
class L1Ball(_Polytope):
    """The set ‖x‖₁ ≤ radius. Its vertices have one nonzero.

    Examples:
        >>> L1Ball(1.0).project(torch.tensor([-1.0, 0.5, 0.1]))
        tensor([-0.7500,  0.2500,  0.0000])
        >>> L1Ball(1.0).lmo(torch.tensor([-1.0, 0.5, 0.1]))
        tensor([1., 0., 0.])
    """

    radius: float

    def __post_init__(self) -> None:
        assign(self, radius=checks.nonnegative("radius", self.radius))

    @guarded
    def project(self, x: Tensor) -> Tensor:
        return _project_signed(x, 1, self.radius)

    @guarded
    def lmo(self, direction: Tensor) -> Tensor:
        return _signed_vertex(direction, 1, self.radius)


@builtin
class KSparsePolytope(_Polytope):
    """The convex hull of the tensors with k entries of ±radius: ‖x‖∞ ≤ radius and ‖x‖₁ ≤ k·radius.

    Examples:
        >>> KSparsePolytope(2, radius=1.0).lmo(torch.tensor([-3.0, 0.5, 2.0]))
        tensor([ 1.,  0., -1.])
    """

    k: int
    radius: float = 1.0

    def __post_init__(self) -> None:
        radius = checks.nonnegative("radius", self.radius)
        assign(self, k=checks.integer("k", self.k, minimum=1), radius=radius)

    @guarded
    def project(self, x: Tensor) -> Tensor:
        return _project_signed(x, self.k, self.radius)

    @guarded
    def lmo(self, direction: Tensor) -> Tensor:
        return _signed_vertex(direction, self.k, self.radius)
