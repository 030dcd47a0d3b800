"""The marks that follow a model's channels through its activations.

Each slice of a parameter has a number. Each element of an activation has a mark, which holds the number of
the slice that it comes from and two flags. Number 0 stands for what no slice makes, as the model's input.

A mark is one integer, with the flags in its lowest bits, so that any of torch's operations that moves
elements can move their marks too. Only this module knows that. A tensor of marks has size 1 along every
dimension in which they do not vary.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

IS_ZERO = 1  # the element is zero now, whatever the model's input
CAN_BE_ZERO = 2  # it is zero if all the parameters of its unit are
_FLAG_BITS = 2
_ALL_FLAGS = IS_ZERO | CAN_BE_ZERO

# Gives the flags of an element-wise operation's result from those of its operands.
FlagRule = Callable[[list[Tensor]], Tensor]


class Value(NamedTuple):
    """The marks of a tensor, and its shape."""

    marks: Tensor
    shape: Sequence[int]


def marked(numbers: Tensor, flags: Tensor | int) -> Tensor:
    """Return the marks with these numbers and flags."""
    return (numbers << _FLAG_BITS) | flags


def numbers_of(marks: Tensor) -> Tensor:
    """Return the number in each mark."""
    return marks >> _FLAG_BITS


def flags_of(marks: Tensor) -> Tensor:
    """Return the flags in each mark."""
    return marks & _ALL_FLAGS


def has_flag(marks: Tensor, flag: int) -> Tensor:
    """Return whether each mark, or each set of flags, has this flag."""
    return (marks & flag) != 0


def as_nonzero(marks: Tensor) -> Tensor:
    """Return the marks of elements that are no longer known to be zero, as after a sigmoid."""
    return marked(numbers_of(marks), 0)


def as_zero(marks: Tensor) -> Tensor:
    """Return the marks of zeros that stand in the place of these elements."""
    return torch.where(marks > 0, marks | _ALL_FLAGS, 0)


def common_flags(marks: Tensor, dim: int) -> Tensor:
    """Return the flags that all the marks along a dimension have."""
    return (marks & CAN_BE_ZERO).amin(dim, keepdim=True) | (marks & IS_ZERO).amin(dim, keepdim=True)


def of_sum(flags: Sequence[Tensor]) -> Tensor:
    """Return the flags of a sum, which is zero if all its terms are."""
    return functools.reduce(torch.bitwise_and, flags)


def of_product(flags: Sequence[Tensor]) -> Tensor:
    """Return the flags of a product, which is zero if a factor is."""
    return functools.reduce(torch.bitwise_or, flags)


def of_first(flags: Sequence[Tensor]) -> Tensor:
    """Return the flags of a result that is zero wherever its first operand is."""
    return flags[0]


def compact(marks: Tensor) -> Tensor:
    """Return marks with size 1 along each dimension in which they are constant."""
    for dim in range(marks.dim()):
        if marks.shape[dim] > 1:
            first = marks.narrow(dim, 0, 1)
            if marks.stride(dim) == 0 or torch.equal(marks, first.expand_as(marks)):
                marks = first
    return marks


def unmarked(shape: Sequence[int]) -> Value:
    """Return the value of a tensor that comes from no slice."""
    return Value(torch.zeros([1] * len(shape), dtype=torch.int64, device="cpu"), shape)
