"""Least squares on many rows, as the same problem on no more rows than it has columns.

The loss depends on the data only through G, the Gram matrix of the centred columns and the targets. So any R
with RᵀR = G can stand in for them, and a path then reads the data once.
"""

import numpy as np
from numpy import ndarray
from scipy.linalg import lapack

from torch_splitting.linear._solver import grams
from torch_splitting.linear._solver.design import Design
from torch_splitting.linear._solver.losses import Squared
from torch_splitting.linear._solver.problem import Data

# How far an entry of RᵀR may be from G, with a unit diagonal: the rounding of its sums, and the pivots that
# the factor leaves out as zero.
GRAM_ERROR = 2e-14
_TALL = 3  # the least rows for each column; with fewer, R is hardly smaller than the data


def condensing_pays(data: Data, points: int) -> bool:
    """Whether a path of so many points should be quicker that way. The terms are rough nanoseconds."""
    design = data.design
    if not isinstance(data.loss, Squared) or design.rows < _TALL * design.columns or design.stored < 20_000:
        return False
    factorising = design.columns**3 / 30
    through_the_data = (design.stored * (2.5 if design.is_sparse else 0.5) + 10 * design.rows) * (points + 5)
    return grams.cost_of_columns(design) + factorising < through_the_data


class Condensed:
    """The small problem that stands for a tall one. Its weights are those of the columns, with no intercept.

    Attributes:
        data: The small problem, or None if the data is constant or too large for its squares.
    """

    def __init__(self, data: Data) -> None:
        design = self._design = data.design
        with np.errstate(over="ignore", invalid="ignore"):
            lower = np.tril(grams.of_columns(design, data.loss.weights, data.loss.labels))
            gram = lower + np.tril(lower, -1).T
        data.mean_squares = gram.diagonal()[:-1].copy()
        self.data = None
        if not np.isfinite(gram).all():
            return
        own = np.append(np.arange(design.penalised.stop), -1)  # the columns and the targets
        self._means = gram[-2, own] if design.intercept else np.zeros(len(own))
        self._sizes = np.sqrt(gram.diagonal()[own])
        scales = np.where(self._sizes > 0, self._sizes, 1)
        centred = (gram[np.ix_(own, own)] - np.outer(self._means, self._means)) / np.outer(scales, scales)
        factor, pivots, rank, _ = lapack.dpstrf(centred, tol=GRAM_ERROR / 2)
        if rank:
            rows = np.empty((rank, len(own)), order="F")
            rows[:, pivots - 1] = np.triu(factor[:rank])
            rows *= scales * np.sqrt(rank)  # the loss is a mean
            loss = Squared(rows[:, -1], np.full(rank, 1 / rank), centred=False)
            self.data = Data(Design(rows[:, :-1], intercept=False), loss, data.penalty)

    def complete(self, weights: ndarray) -> float:
        """Write the best intercept into some weights, and return how wrong their objective may be."""
        own = weights[self._design.penalised, 0]
        if self._design.intercept:
            weights[-1] = self._means[-1] - self._means[:-1] @ own
        return GRAM_ERROR * float(self._sizes[-1] + self._sizes[:-1] @ np.abs(own)) ** 2
