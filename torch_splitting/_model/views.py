"""Follows a model's own tensors through casts, transposes and slices."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torch_splitting._core.inputs import tensors_in
from torch_splitting._model.tensors import tensors_of

# The operations go by the names that `operation_name` gives, in Python and in torch's dispatcher alike.
_CASTS = frozenset(
    [
        "to",
        "to_copy",
        "type",
        "type_as",
        "float",
        "half",
        "bfloat16",
        "double",
        "contiguous",
        "detach",
        "data",
        "alias",
    ]
)
_VIEWS = frozenset(
    [
        "t",
        "T",
        "mT",
        "transpose",
        "swapaxes",
        "swapdims",
        "permute",
        "movedim",
        "moveaxis",
        "view",
        "unsafe_view",
        "reshape",
        "flatten",
        "unflatten",
        "squeeze",
        "unsqueeze",
        "select",
        "narrow",
        "slice",
        "getitem",
        "chunk",
        "split",
        "split_with_sizes",
        "tensor_split",
        "unbind",
    ]
)


def operation_name(func: Any) -> str:
    """Return the name of a torch function, a property of a tensor or an operator, with no underscores."""
    name = getattr(getattr(func, "overloadpacket", func), "__name__", "")
    if name == "__get__":
        name = func.__self__.__name__ if hasattr(func.__self__, "__name__") else ""
    return name.strip("_")


def is_cast_or_view(func: Any) -> bool:
    """Whether an operation only casts its first argument, or shows some of it in another order."""
    name = operation_name(func)
    return name in _CASTS or name in _VIEWS


class View(NamedTuple):
    """Some elements of a parameter or a buffer, as `as_strided` picks them from a contiguous copy of it."""

    name: str
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int

    @classmethod
    def like(cls, name: str, outline: Tensor) -> "View":
        """Return the view with the shape and the strides of a tensor. Equal views compare equal."""
        strides = (
            stride if size > 1 else 0 for size, stride in zip(outline.shape, outline.stride(), strict=True)
        )
        return cls(name, tuple(outline.shape), tuple(strides), int(outline.storage_offset()))

    def of(self, whole: Tensor) -> Tensor:
        """Return these elements of a tensor. They share its memory if it is contiguous."""
        whole = whole.contiguous()
        return whole.as_strided(self.shape, self.strides, whole.storage_offset() + self.offset)

    def changed(self, change: Callable[[Tensor], Tensor]) -> "View":
        """Return what a transpose or a like operation makes of this view."""
        return View.like(self.name, change(self.outline()))

    def outline(self) -> Tensor:
        """Return a tensor with these strides and no values."""
        extent = (
            self.offset + 1 + sum(max(n - 1, 0) * s for n, s in zip(self.shape, self.strides, strict=True))
        )
        return torch.empty(extent, device="meta").as_strided(self.shape, self.strides, self.offset)

    def numel(self) -> int:
        """Return the number of elements."""
        return math.prod(self.shape)

    def dim_in(self, whole: Sequence[int], dim: int) -> int | None:
        """Return the dimension of a tensor of this shape along which the view's `dim` runs, if one does."""
        if self.shape[dim] == 1 and len(whole) == len(self.shape) and whole[dim] == 1:
            return dim
        for place, size in enumerate(whole):
            if size == self.shape[dim] and (size == 1 or math.prod(whole[place + 1 :]) == self.strides[dim]):
                return place
        return None


class Views:
    """Knows which tensors of a run are the model's own, or are made of one by casts and views alone.

    Attributes:
        tensors: The model's parameters and buffers, by name.
    """

    def __init__(self, model: nn.Module) -> None:
        self.tensors = tensors_of(model)
        self._own = {
            id(x): View.like(name, torch.empty(x.shape, device="meta")) for name, x in self.tensors.items()
        }
        self._derived = WeakIdKeyDictionary()

    def get(self, x: object) -> View | None:
        """Return what a tensor shows of the model's own, or None if it was computed."""
        view = self._own.get(id(x))
        if view is None and isinstance(x, Tensor):
            view = self._derived.get(x)
        return view

    def is_whole(self, view: View) -> bool:
        """Whether a view has all the elements of its tensor."""
        return view.numel() == self.tensors[view.name].numel()

    def follow(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> bool:
        """Take note of an operation. Return whether it was a cast or a view of one of the model's tensors."""
        source = self.get(args[0]) if args else None
        if source is None:
            return False
        if not is_cast_or_view(func):
            if (
                result is args[0]
                and result in self._derived
                and not _shares_memory(result, self.tensors[source.name])
            ):
                del self._derived[result]  # a cast that is changed in place has become a computed weight
            return False
        results = list(tensors_in(result))
        if not results:
            return False
        if operation_name(func) in _CASTS:
            views = [source] if results[0].is_floating_point() else []
        else:
            views = _replayed(source, func, args[1:], kwargs)
        for x, view in zip(results, views, strict=False):
            self._derived[x] = view
        return bool(views)


def _shares_memory(first: Tensor, second: Tensor) -> bool:
    return first.untyped_storage()._cdata == second.untyped_storage()._cdata


def _replayed(source: View, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[View]:
    """Return the views that an operation makes of another, or none if it has to copy."""
    if any(x.dim() or x.dtype == torch.bool for x in tensors_in((args, kwargs))):
        return []  # an index or a mask gathers
    if any(isinstance(argument, torch.dtype) for argument in args):
        return []  # the bits are read as another type
    numbers = torch.utils._pytree.tree_map_only(Tensor, Tensor.item, tuple(args))
    outline = source.outline()
    outlines = list(tensors_in(func(outline, *numbers, **kwargs)))
    if not all(_shares_memory(x, outline) for x in outlines):
        return []
    return [View.like(source.name, x) for x in outlines]
