"""The new values of a network's tensors, which stay as they are until every layer is fitted."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_splitting._model.views import View, Views
from torch_splitting.compress._fitting.shelf import Holding, Shelf


class Values:
    """A copy on the CPU of each tensor that has changed. They count towards the limit on memory."""

    def __init__(self, views: Views, shelf: Shelf) -> None:
        self._views, self._shelf = views, shelf
        self._copies: dict[str, tuple[Tensor, Holding]] = {}
        self._written: dict[str, list[View]] = {}
        self._operands: dict[tuple[View, torch.dtype], Tensor] = {}  # which the batches share
        self._in_use: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self._copies)

    def set(self, view: View, value: Tensor) -> None:
        """Give some elements of a tensor new values."""
        view.of(self._whole(view.name)).copy_(value.reshape(view.shape))
        self._written.setdefault(view.name, []).append(view)

    def current(self, name: str) -> Tensor:
        """Return a tensor with the new values that it has so far, on the CPU."""
        return self._whole(name)

    def zero(self, name: str, dim: int, slices: Tensor) -> int:
        """Zero some slices of a tensor, and return how many zeros it then has."""
        whole = self._whole(name).index_fill_(dim, slices.nonzero().flatten(), 0)
        zeros = whole.numel() - int(whole.count_nonzero())
        self.put_down()
        return zeros

    def overlaps(self, view: View) -> bool:
        """Whether any of these elements has a new value."""
        return view.name in self._written and bool(view.of(self.changed(view.name)).any())

    def changed(self, name: str) -> Tensor:
        """Mark the elements of a tensor that have new values."""
        marks = torch.zeros(self._views.tensors[name].shape, dtype=torch.bool, device="cpu")
        for view in self._written.get(name, ()):
            view.of(marks).fill_(True)
        return marks

    def for_operand(self, x: Tensor) -> Tensor:
        """Return what the pruned network has in the place of an operand."""
        view = self._views.get(x)
        if view is None or view.name not in self._copies:
            return x
        if (view, x.dtype) not in self._operands:
            self._operands[view, x.dtype] = torch.empty_like(x).copy_(view.of(self._whole(view.name)))
        return self._operands[view, x.dtype]

    def put_down(self) -> None:
        """Let go of what the last layer has used."""
        self._operands.clear()
        while self._in_use:
            self._copies[self._in_use.pop()][1].put_down()

    def items(self) -> Iterator[tuple[str, Tensor]]:
        """Yield each tensor that has changed, by name. Only one at a time need be in memory."""
        for name in self._copies:
            yield name, self._whole(name)
            self.put_down()

    def _whole(self, name: str) -> Tensor:
        if name not in self._copies:
            old = self._views.tensors[name].detach()
            self._copies[name] = (
                old.to("cpu", copy=True, memory_format=torch.contiguous_format),
                Holding(self._shelf),
            )
            self._copies[name][1].add(self._copies[name][0])
        copy, holding = self._copies[name]
        holding.take_up()
        self._in_use.add(name)
        return copy
