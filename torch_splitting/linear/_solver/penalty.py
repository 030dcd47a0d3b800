"""Which weights are penalised together, how strongly, and whether they may be negative."""

import numpy as np
from numpy import ndarray

from torch_splitting.linear._solver.design import Design


class Penalty:
    """Σ l1·l1_factor·‖block‖ + (l2/2)·l2_factor·‖block‖² over blocks of weights, without the intercepts.

    Without groups each weight is a block. A group's block has its columns' weights for all the outputs.

    Args:
        design: The matrix.
        outputs: The weights of each column.
        factors: What multiplies both penalties, for each of the user's columns.
        labels: The number of each one's group.
        positive: Whether the weights must not be negative.

    Attributes:
        members: The weights, numbered row by row, with those of each block together.
        starts: Where each block begins among them, and their count last.
        column_factors: The factor of each of the design's columns, as a column vector. The intercept's is 0.
    """

    def __init__(
        self, design: Design, outputs: int, factors: ndarray | None, labels: ndarray | None, positive: bool
    ) -> None:
        self.positive, self.grouped = positive, labels is not None
        columns = design.columns - design.intercept
        self.column_factors = np.zeros((design.columns, 1))
        self.column_factors[:columns, 0] = 1 if factors is None else factors[design.kept]
        self.members = np.arange(columns * outputs)
        if labels is None:
            self.starts = np.arange(columns * outputs + 1)
            self.l1_factors = self.l2_factors = self.column_factors[:columns, 0].repeat(outputs)
            return

        order = np.argsort(labels[design.kept], kind="stable")
        present, firsts = np.unique(labels[design.kept][order], return_index=True)
        self.members = self.members.reshape(columns, outputs)[order].ravel()
        self.starts = np.append(firsts, columns) * outputs
        self.l2_factors = self.column_factors[order[firsts], 0]
        sizes = np.bincount(labels)[present]
        self.l1_factors = self.l2_factors * np.sqrt(sizes)  # as Yuan and Lin weigh a group

    def sums(self, array: ndarray) -> ndarray:
        """Sum an array like the weights over each block."""
        if not (self.grouped and len(self.members)):
            return array.ravel()[: len(self.members)]
        return np.add.reduceat(array.ravel()[self.members], self.starts[:-1])

    def norms(self, array: ndarray) -> ndarray:
        """Return the length of each block of an array like the weights."""
        return np.sqrt(self.sums(array**2)) if self.grouped else np.abs(self.sums(array))

    def gradient_norms(self, gradient: ndarray) -> ndarray:
        """Return the length of the part of each block's gradient that could move it off zero."""
        return self.norms(np.minimum(gradient, 0) if self.positive else gradient)

    def spread(self, values: ndarray, like: ndarray, intercept: float) -> ndarray:
        """Give each weight the value of its block."""
        spread = np.full(like.shape, intercept, dtype=values.dtype)
        spread.flat[self.members] = values.repeat(np.diff(self.starts))
        return spread
