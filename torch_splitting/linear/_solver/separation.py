"""Tells whether the weights that have no penalty have a finite optimum at all."""

import numpy as np
from numpy import ndarray
from scipy.sparse.linalg import LinearOperator, lsqr

from torch_splitting.linear._solver.problem import Data, Fit

UNLIKELY = 0.1  # a wrong class with a lower probability may be one that the sample is separated from
ROUNDS = 20  # each holds more margins still, and a few nearly always decide


def runaway_direction(data: Data, point: Fit, free: ndarray) -> ndarray | None:
    """Return a move of the weights that widens some margins and narrows none, or None if none is found.

    Along such a move the loss falls for ever, so the fit has gone some way along it. It is what is left of
    the fit's weights once the margins over all likely wrong classes are held still. Only the weights of
    the `free` columns move, and the intercepts.
    """
    columns = np.append(free, np.arange(data.design.penalised.stop, data.design.columns))
    leads = _Leads(data, columns)
    move = (point.weights[columns] * leads.scales).ravel()
    is_held = np.broadcast_to(np.abs(point.residual) >= UNLIKELY, leads.shape).copy()
    for _ in range(ROUNDS):
        held = leads.at(is_held)
        move = move - lsqr(held, held @ move, atol=1e-12, btol=1e-12, conlim=0, iter_lim=2000)[0]
        gains = leads.of(move)
        if gains.max() < 1:  # a fit that has run away has gained several units of log-odds
            break
        if gains.min() > -1e-6:
            direction = np.zeros_like(point.weights)
            direction[columns] = leads.weights_of(move)
            return direction
        is_held |= gains < 0
    return None


class _Leads:
    """The linear map from a move to how far each sample's own class gets ahead of each class.

    A move is a flat vector of the weights of some columns, which are scaled to a mean square of 1.
    """

    def __init__(self, data: Data, columns: ndarray) -> None:
        labels = data.loss.labels
        self._matrix = data.design.select(columns)
        self._own = np.arange(len(labels)), labels
        self._outputs = data.loss.outputs
        self.scales = np.sqrt(np.where(data.mean_squares > 0, data.mean_squares, 1))[columns, None]
        self.shape = len(labels), max(self._outputs, 2)

    def weights_of(self, move: ndarray) -> ndarray:
        return move.reshape(-1, self._outputs) / self.scales

    def of(self, move: ndarray) -> ndarray:
        margins = np.zeros(self.shape)  # of two classes, the first has a margin of 0
        margins[:, -self._outputs :] = self._matrix @ self.weights_of(move)
        return margins[self._own][:, None] - margins

    def at(self, mask: ndarray) -> LinearOperator:
        """Return the map to the leads that a mask marks."""

        def forward(move: ndarray) -> ndarray:
            return (self.of(move) * mask).ravel()

        def adjoint(values: ndarray) -> ndarray:
            values = values.reshape(self.shape) * mask
            margins = -values
            margins[self._own] += values.sum(axis=1)
            return (self._matrix.T @ margins[:, -self._outputs :] / self.scales).ravel()

        return LinearOperator((mask.size, len(self.scales) * self._outputs), forward, adjoint, dtype=float)
