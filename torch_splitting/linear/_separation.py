"""Tells whether the weights that have no penalty have a finite optimum at all."""

import numpy as np
from numpy import ndarray
from scipy.sparse.linalg import LinearOperator, lsqr

from torch_splitting.linear._problem import Data, Fit

UNLIKELY, ROUNDS = 0.1, 20


def runaway_direction(data: Data, point: Fit, free: ndarray) -> ndarray | None:
    """Return a move of the weights that widens some margins and narrows none, or None if none is found.

    Along such a move the loss falls for ever, so the fit has gone some way along it. It is what is left of
    the fit's weights once the margins over all likely wrong classes are held still. Only the weights of
    the `free` columns move, and the intercepts.
    """
    columns = np.append(free, np.arange(data.design.penalised.stop, data.design.columns))
    matrix, labels, shape = data.design.select(columns), data.loss.labels, point.weights[columns].shape
    own, binary = (np.arange(len(labels)), labels), shape[1] == 1
    scales = np.sqrt(np.where(data.mean_squares > 0, data.mean_squares, 1))[columns, None]

    def leads(move: ndarray) -> ndarray:
        """Return how far each sample's own class moves ahead of each class."""
        margins = np.pad(matrix @ (move.reshape(shape) / scales), ((0, 0), (int(binary), 0)))
        return margins[own][:, None] - margins

    def adjoint(weights: ndarray) -> ndarray:
        pulls = -(weights := weights.reshape(held.shape) * held)
        pulls[own] += weights.sum(axis=1)
        return (matrix.T @ pulls[:, int(binary) :] / scales).ravel()

    held, move = (
        np.abs(point.residual).repeat(1 + binary, axis=1) >= UNLIKELY,
        (point.weights[columns] * scales).ravel(),
    )
    operator = LinearOperator(
        (held.size, move.size), lambda v: (leads(v) * held).ravel(), adjoint, dtype=float
    )
    for _ in range(ROUNDS):
        move = move - lsqr(operator, operator @ move, atol=1e-12, btol=1e-12, conlim=0, iter_lim=2000)[0]
        if (gains := leads(move)).max() < 1:
            break
        if gains.min() > -1e-6:
            direction = np.zeros_like(point.weights)
            direction[columns] = move.reshape(shape) / scales
            return direction
        held |= gains < 0
    return None
