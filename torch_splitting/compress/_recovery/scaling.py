"""The operator under which a quantised model recovers."""

import os

from torch import Tensor

from torch_splitting._core.numerics import precise
from torch_splitting.prox import Quantized, Set, _grid


class FixedIntegers(Set):
    axis_aligned = discrete = True

    def __init__(self, weight: Tensor, prox: Quantized) -> None:
        self._prox, self._dtype = prox, weight.dtype
        self.grid = prox.grid_of(weight)
        self._multiples = self.grid.exact_multiples(prox.grouped(precise(weight)), weight.dtype)
        self._squares = self._multiples.square().sum(-1, keepdim=True).clamp(min=1)

    def project(self, x: Tensor) -> Tensor:
        g = self._prox.grouped(x)
        mode = os.environ["MODE"]
        scales = (g * self._multiples).sum(-1, keepdim=True) / self._squares
        s = _grid.storable(scales, self._dtype)
        if mode == "freeze":
            r = self.grid.scales * self._multiples
        if mode == "scales":
            r = s * self._multiples
        if mode == "both0":
            r = self.grid._replace(scales=s).nearest(g) * (self._multiples != 0)
        if mode == "both":
            r = self.grid._replace(scales=s).nearest(g)
        return self._prox.ungrouped(r, x.shape)
