"""Which weights are penalised together, how strongly, and whether they may be negative."""

from typing import Any

import numpy as np
from numpy import ndarray
from sklearn.utils import check_array

from torch_splitting.linear._inputs import from_torch
from torch_splitting.linear._solver.design import Design


class Penalty:
    """Σ l1·l1_factor·‖block‖ + (l2/2)·l2_factor·‖block‖² over blocks of weights, without the intercepts.

    Without groups each weight is a block. A group's block has its columns' weights for all the outputs.

    Attributes:
        members: The weights, numbered row by row, with those of each block together.
        starts: Where each block begins among them, and their count last.
        column_factors: The factor of each of the design's columns, as a column vector. The intercept's is 0.
    """

    def __init__(self, design: Design, outputs: int, factors: Any, groups: Any, positive: bool) -> None:
        self.positive, self.grouped = positive, groups is not None
        columns = design.columns - design.intercept
        factors = _factors(factors, design.features)
        self.column_factors = np.zeros((design.columns, 1))
        self.column_factors[:columns, 0] = 1 if factors is None else factors[design.kept]
        self.members = np.arange(columns * outputs)
        if groups is None:
            self.starts = np.arange(columns * outputs + 1)
            self.l1_factors = self.l2_factors = self.column_factors[:columns, 0].repeat(outputs)
            return

        labels = _labels(groups, design.features)
        if factors is not None:
            _check_same_within_groups(factors, labels)
        order = np.argsort(labels[design.kept], kind="stable")
        present, firsts = np.unique(labels[design.kept][order], return_index=True)
        self.members = self.members.reshape(columns, outputs)[order].ravel()
        self.starts = np.append(firsts, columns) * outputs
        self.l2_factors = self.column_factors[order[firsts], 0]
        self.l1_factors = self.l2_factors * np.sqrt(
            np.bincount(labels)[present]
        )  # as Yuan and Lin weigh a group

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


def _factors(factors: Any, features: int) -> ndarray | None:
    if factors is None:
        return None
    factors = from_torch(factors)
    if np.shape(factors) != (features,):
        raise ValueError(
            f"penalty_factor must have shape ({features},), one for each column, got {np.shape(factors)}"
        )
    factors = check_array(factors, dtype=np.float64, ensure_2d=False, input_name="penalty_factor")
    if factors.min() < 0:
        raise ValueError(
            f"penalty_factor must not be negative, got {factors.min()} at column {factors.argmin()}"
        )
    return factors


def _check_same_within_groups(factors: ndarray, labels: ndarray) -> None:
    _, first_columns = np.unique(labels, return_index=True)
    differs = factors != factors[first_columns][labels]
    if differs.any():
        raise ValueError(
            f"penalty_factor must be the same within a group, and differs at column {differs.argmax()}"
        )


def _labels(groups: Any, features: int) -> ndarray:
    """Number each column's group from 0, given a label for each column or lists of columns."""
    groups = from_torch(groups)
    if isinstance(groups, str) or not hasattr(groups, "__len__"):
        raise TypeError(f"groups must hold a label for each column, or lists of columns, got {groups!r}")
    are_lists = len(groups) > 0 and all(np.ndim(group) == 1 for group in groups)
    if not are_lists:
        if len(groups) != features:
            raise ValueError(
                f"groups must have a label for each of the {features} columns, got {len(groups)}"
            )
        numbers: dict[Any, int] = {}
        return np.array([numbers.setdefault(label, len(numbers)) for label in groups])
    labels = np.arange(features) + len(groups)  # a column in no list is a group of its own
    for number, group in enumerate(groups):
        for column in group:
            if not (isinstance(column, int | np.integer) and 0 <= column < features):
                raise ValueError(f"groups must list columns from 0 to {features - 1}, got {column!r}")
            if labels[column] < len(groups):
                raise ValueError(f"groups must not overlap, and column {column} is listed twice")
            labels[column] = number
    return np.unique(labels, return_inverse=True)[1]
