"""The ties that marks make where they meet. Numbers that are tied name one unit, which can only go whole."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torch_splitting._channels.marks import (
    CAN_BE_ZERO,
    FlagRule,
    Value,
    common_flags,
    compact,
    flags_of,
    has_flag,
    marked,
    numbers_of,
    of_product,
    unmarked,
)
from torch_splitting._channels.reasons import Cause, Note, Reason


class Ties:
    """A union-find over the numbers of slices, and what keeps units from being cut.

    Attributes:
        count: How many numbers are in use.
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
        start = self.count
        self.count += count
        if self.count > len(self._parent):
            more = torch.arange(len(self._parent), 2 * self.count, device="cpu")
            self._parent = torch.cat([self._parent, more])
        return torch.arange(start, self.count, device="cpu")

    def find(self, numbers: Tensor) -> Tensor:
        """Return the smallest number of each one's unit."""
        roots = self._parent[numbers]
        while not torch.equal(roots, self._parent[roots]):
            roots = self._parent[roots]
            self._parent[numbers] = roots
        return roots

    def tie(self, first: Tensor, second: Tensor) -> bool:
        """Join the units of two tensors of numbers, element by element. Return whether any were apart."""
        first, second = (x.flatten() for x in torch.broadcast_tensors(first, second))
        joined = False
        while True:
            first, second = self.find(first), self.find(second)
            apart = first != second
            if not apart.any():
                return joined
            joined = True
            first, second = first[apart], second[apart]
            self._parent.scatter_reduce_(0, first.maximum(second), first.minimum(second), "amin")

    def current(self, marks: Tensor) -> Tensor:
        """Return marks with the numbers that their units have now."""
        return compact(marked(self.find(numbers_of(marks)), flags_of(marks)))

    def stop(self, marks: Tensor, reason: Reason) -> None:
        """Keep the units of these marks whole."""
        if marks.any():
            self.stops.append(Note(numbers_of(marks).unique(), reason))

    def merged(self, marks: Tensor, dims: Iterable[int], reason: Reason | None = None) -> Tensor:
        """Tie marks along dimensions that an operation mixes, or whose length it fixes."""
        joined = False
        for dim in dims:
            if marks.shape[dim] > 1:
                first = numbers_of(marks.narrow(dim, 0, 1))
                joined |= self.tie(numbers_of(marks), first)
                marks = marked(first, common_flags(marks, dim))
        if joined and reason is not None:
            self.merges.append(Note(numbers_of(marks).unique(), reason))
        return marks

    def combined(self, values: Sequence[Value], rule: FlagRule, where: str) -> Value:
        """Return the value of an element-wise operation, whose `rule` gives its flags from the operands'.

        Channels that meet are tied. An operand that is spread over the channels of another stays whole, and
        such an operand, like an unmarked one, fixes the length of each dimension that it has.
        """
        shape = torch.broadcast_shapes(*(tuple(value.shape) for value in values))
        operands = [_with_dims(self.current(value.marks), len(shape)) for value in values]
        channel_dims = set().union(*(_long_dims(compact(numbers_of(x)).shape, len(shape)) for x in operands))
        with_channels: list[Tensor] = []
        flags: list[Tensor] = []
        fixed_dims: set[int] = set()
        for marks, value in zip(operands, values, strict=True):
            spanned = _long_dims(value.shape, len(shape))
            if marks.any() and channel_dims <= spanned:
                with_channels.append(marks)
                flags.append(flags_of(marks))
            else:
                self.stop(marks, Reason(f"is shared by the channels of another tensor in {where}"))
                fixed_dims |= spanned
                flags.append(unmarked(shape).marks)
        if not with_channels:
            return unmarked(shape)

        numbers = numbers_of(with_channels[0])
        for other in with_channels[1:]:
            self.tie(numbers, numbers_of(other))
        result = marked(numbers, rule(flags))
        refilled = has_flag(of_product(with_channels), CAN_BE_ZERO) & ~has_flag(result, CAN_BE_ZERO)
        if refilled.any():
            self.refills.append(Note(numbers_of(result)[refilled.expand_as(result)].unique(), Reason(where)))
        reason = Reason(f"meets a tensor of a fixed width in {where}", Cause.FIXED_WIDTH)
        return Value(compact(self.merged(result, fixed_dims, reason)), shape)


def _with_dims(marks: Tensor, count: int) -> Tensor:
    """Put dimensions of size 1 in front, as broadcasting does."""
    return marks[(None,) * (count - marks.dim())]


def _long_dims(shape: Sequence[int], count: int) -> set[int]:
    """Return the dimensions longer than 1, as they are numbered once a tensor is broadcast to so many."""
    return {dim + count - len(shape) for dim, size in enumerate(shape) if size > 1}
