"""The operator under which a weight on a grid recovers."""

from torch import Tensor

from torch_splitting.prox import Quantized, Set, _grid


class FixedIntegers(Set):
    """The weights that have the integers of a given one, and any scales. So its zeros stay too.

    The projection fits each group's scale by least squares. Letting the integers move as well gained no more
    on MiniLM at 2 bits.

    Args:
        weight: The weight, in the dtype in which it is stored.
        prox: The grid that it is on.
    """

    # A scale has few bits, so it needs a dense copy. Adam's metric is nearly even within a group.
    discrete = axis_aligned = True

    def __init__(self, weight: Tensor, prox: Quantized) -> None:
        integers, grid = prox.integers_of(weight)
        self._prox, self._dtype = prox, weight.dtype
        self._multiples = integers - grid.zero_points
        self._squares = self._multiples.square().sum(-1, keepdim=True).clamp(min=1)

    def project(self, x: Tensor) -> Tensor:
        scales = (self._prox.grouped(x) * self._multiples).sum(-1, keepdim=True) / self._squares
        return self._prox.ungrouped(_grid.storable(scales, self._dtype) * self._multiples, x.shape)
