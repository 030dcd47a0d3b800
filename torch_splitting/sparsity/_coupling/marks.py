"""Marks that follow a model's channels through its activations, and the ties that meeting marks make.

Each slice of a parameter has a number, and each element of an activation has a mark: 4 × the number of the
slice that it comes from, plus two bits. Number 0 stands for what no slice makes, such as the model's input.
A tensor of marks has size 1 along every dimension in which they do not vary. Numbers that are tied name one
unit, which can only be removed whole.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

COULD = 2  # the element is zero if all the parameters of its unit are
IS = 1  # it is zero now, whatever the model's input
BOTH = COULD | IS
FIXED = "meets a tensor of a fixed width in"


class Value(NamedTuple):
    """The marks of a tensor, and its shape."""

    marks: Tensor
    shape: Sequence[int]


class Note(NamedTuple):
    """Something that happened to some units, in words that can follow "it"."""

    numbers: Tensor
    reason: str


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


def every(bits: Sequence[Tensor]) -> Tensor:
    """Return the bits of a sum, which is zero if all its terms are."""
    return functools.reduce(torch.bitwise_and, bits)


def some(bits: Sequence[Tensor]) -> Tensor:
    """Return the bits of a product, which is zero if a factor is."""
    return functools.reduce(torch.bitwise_or, bits)


class Ties:
    """A union-find over the numbers of slices, and what keeps units from being cut.

    Attributes:
        stops: The units that cannot be cut.
        merges: The steps that tied the channels of one tensor to each other.
        refills: The steps that gave a value to elements that would have been zero.
    """

    def __init__(self) -> None:
        self._parent = torch.zeros(1, dtype=torch.int64, device="cpu")
        self.count = 1
        self.stops: list[Note] = []
        self.merges: list[Note] = []
        self.refills: list[Note] = []

    def fresh(self, count: int) -> Tensor:
        """Return numbers that are not in use."""
        start, self.count = self.count, self.count + count
        if self.count > len(self._parent):
            more = torch.arange(len(self._parent), 2 * self.count, device="cpu")
            self._parent = torch.cat([self._parent, more])
        return torch.arange(start, self.count, device="cpu")

    def find(self, numbers: Tensor) -> Tensor:
        """Return the smallest number of each one's unit."""
        roots = self._parent[numbers]
        while not torch.equal(roots, above := self._parent[roots]):
            self._parent[numbers] = roots = above
        return roots

    def tie(self, first: Tensor, second: Tensor) -> bool:
        """Join the units of two tensors of numbers, element by element. Return whether any were apart."""
        first, second = (x.flatten() for x in torch.broadcast_tensors(first, second))
        joined = False
        while (apart := (first := self.find(first)) != (second := self.find(second))).any():
            first, second, joined = first[apart], second[apart], True
            self._parent.scatter_reduce_(0, first.maximum(second), first.minimum(second), "amin")
        return joined

    def current(self, marks: Tensor) -> Tensor:
        """Return marks with the numbers that their units have now."""
        return compact(self.find(marks >> 2) << 2 | marks & BOTH)

    def stop(self, marks: Tensor, reason: str) -> None:
        """Keep the units of these marks whole."""
        if marks.any():
            self.stops.append(Note((marks >> 2).unique(), reason))

    def merged(self, marks: Tensor, dims: Iterable[int], reason: str | None = None) -> Tensor:
        """Tie marks along dimensions that an operation mixes, or whose length it fixes."""
        joined = False
        for dim in dims:
            if marks.shape[dim] > 1:
                first = marks.narrow(dim, 0, 1) >> 2
                joined |= self.tie(marks >> 2, first)
                marks = first << 2 | (marks & COULD).amin(dim, True) | (marks & IS).amin(dim, True)
        if joined and reason:
            self.merges.append(Note((marks >> 2).unique(), reason))
        return marks

    def combined(self, values: Sequence[Value], rule: Callable[[list[Tensor]], Tensor], where: str) -> Value:
        """Return the value of an element-wise operation, whose `rule` gives its bits from the operands'.

        Channels that meet are tied. An operand that is spread over the channels of another stays whole, and
        such an operand, like an unmarked one, fixes the length of each dimension that it has.
        """
        shape = torch.broadcast_shapes(*(tuple(value.shape) for value in values))
        marks = [self.current(value.marks)[(None,) * (len(shape) - len(value.shape))] for value in values]
        varying = {dim for each in marks for dim, size in enumerate(compact(each >> 2).shape) if size > 1}
        own, bits, fixed = [], [], set()
        for each, value in zip(marks, values, strict=True):
            spanned = {
                dim + len(shape) - len(value.shape) for dim, size in enumerate(value.shape) if size > 1
            }
            if each.any() and varying <= spanned:
                own.append(each)
                bits.append(each & BOTH)
            else:
                self.stop(each, f"is shared by the channels of another tensor in {where}")
                fixed |= spanned
                bits.append(unmarked(shape).marks)
        if not own:
            return unmarked(shape)
        for other in own[1:]:
            self.tie(own[0] >> 2, other >> 2)
        result = own[0] & ~BOTH | rule(bits)
        if (lost := some(own) & ~result & COULD).any():
            self.refills.append(Note((result >> 2)[lost.expand_as(result) > 0].unique(), where))
        reason = f"{FIXED} {where}"
        return Value(compact(self.merged(result, fixed, reason)), shape)
