"""What is known of a model's channels while it runs: the marks of its tensors, and what its layers do."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch._ops import OpOverload

from torch_splitting._channels.marks import (
    CAN_BE_ZERO,
    IS_ZERO,
    Value,
    compact,
    has_flag,
    marked,
    numbers_of,
    of_sum,
    unmarked,
)
from torch_splitting._channels.reasons import Cause, Note, Reason
from torch_splitting._channels.ties import Ties
from torch_splitting._core.inputs import tensors_in
from torch_splitting._model import layers
from torch_splitting._model.products import Finder, Product
from torch_splitting._model.views import View, operation_name


class Axis(NamedTuple):
    """A dimension of a parameter or a buffer, whose slices can be cut."""

    tensor: str
    dim: int


def loses_whole_groups(groups: int, inputs_of_a_group: int) -> bool:
    """Whether a grouped convolution loses groups, and not the same places in each. The finer way wins."""
    return groups > 1 and groups >= inputs_of_a_group


class Flow:
    """The record of one model's runs.

    Attributes:
        finder: What has found the model's products.
        axes: The numbers of the slices along each axis that has been met.
        rows: The axes that are the outputs of a layer, in the order in which they were met.
        columns: The axes that are the inputs of a layer.
        read: The numbers that some layer reads.
        live: Those that reach a nonzero weight with a value that is not always zero.
        norms: For each normalisation, the numbers of its channels.
        heads: For each module that attends, the numbers of its heads.
        stack: The modules that are running, with their names.
    """

    def __init__(self, model: nn.Module) -> None:
        self.finder = Finder(model)
        self.ties = Ties()
        self.axes: dict[Axis, Tensor] = {}
        self.rows: dict[Axis, None] = {}
        self.columns: set[Axis] = set()
        self.read: list[Tensor] = []
        self.live: list[Tensor] = []
        self.norms: dict[str, Tensor] = {}
        self.heads: dict[str, Tensor] = {}
        self.stack: list[tuple[str, nn.Module]] = []
        self._views = self.finder.views
        self._marks: dict[int, tuple[Tensor, Tensor]] = {}  # the tensor is held, so that its id stays its own

    def knows(self, x: Tensor) -> bool:
        """Whether a tensor has marks, or shows one of the model's own."""
        return id(x) in self._marks or self._views.get(x) is not None

    def is_matrix(self, x: object) -> bool:
        """Whether something shows one of the model's own tensors that has more than a value a channel."""
        view = self._views.get(x)
        return view is not None and not _is_vector(self._views.tensors[view.name])

    def mark(self, x: Tensor, marks: Tensor | None) -> None:
        """Note the marks of an activation."""
        if marks is not None and marks.any():
            self._marks[id(x)] = x, compact(marks)
        else:
            self._marks.pop(id(x), None)

    def value(self, x: Tensor) -> Value:
        """Return the marks of an activation, or of a parameter or a buffer with a value for each channel."""
        if id(x) in self._marks:
            return Value(self._marks[id(x)][1], x.shape)
        view = self._views.get(x)
        own = None if view is None else self._views.tensors[view.name]
        if view is not None and self.is_matrix(x):
            reason = Reason(f"has a weight that {self.where()} uses in another way")
            for dim in (0, 1):
                self.ties.stop(self.slices(Axis(view.name, dim)), reason)
        elif view is not None and own is x and x.numel() > 1:
            marks = self.slices(Axis(view.name, x.shape.index(x.numel())))
            return Value(marks.reshape(x.shape), x.shape)
        return unmarked(_shape_before_expansion(x))

    def full(self, x: Tensor) -> Tensor:
        """Return a mark for each element of a tensor."""
        return self.value(x).marks.expand(x.shape)

    def axis(self, x: Tensor, dim: int) -> Axis | None:
        """Return the axis along which a tensor's dimension runs, if it shows all of one of the model's."""
        view = self._views.get(x)
        if view is None or not self._views.is_whole(view):
            return None
        own_dim = view.dim_in(self._views.tensors[view.name].shape, dim)
        return None if own_dim is None else Axis(view.name, own_dim)

    def slices(self, axis: Axis) -> Tensor:
        """Return the marks of the slices along an axis."""
        tensor = self._views.tensors[axis.tensor]
        if axis not in self.axes:
            self.axes[axis] = self.ties.fresh(tensor.shape[axis.dim])
        by_slice = tensor.detach().movedim(axis.dim, 0).unsqueeze(-1).flatten(1)
        is_zero = ~by_slice.any(1).bool().cpu()
        can_be_zero = isinstance(tensor, nn.Parameter)  # training leaves a buffer as it is
        return marked(self.axes[axis], CAN_BE_ZERO * can_be_zero + IS_ZERO * is_zero)

    def where(self, func: OpOverload | None = None) -> str:
        """Name the module that is running. Where that is more than a layer, name the operation too."""
        place, is_layer = "the model's forward", False
        if self.stack and self.stack[-1][0]:
            name, module = self.stack[-1]
            place, is_layer = f"{name} ({type(module).__name__})", not list(module.children())
        return place if func is None or is_layer else f"{operation_name(func)} in {place}"

    def stop(self, operands: object, func: OpOverload) -> None:
        """Keep whole what enters an operation that cannot be followed."""
        self._stop(operands, f"enters {self.where(func)}, which cannot be followed")

    def mixed(self, marks: Tensor, dims: Iterable[int], func: OpOverload | None) -> Tensor:
        """Tie marks along the dimensions that an operation mixes."""
        if self.stack and layers.spans_the_width(self.stack[-1][1]):
            marks = self.ties.merged(marks, dims)
            reason = Reason(f"has its width under {self.where()}", Cause.NORMALISED)
            self.ties.merges.append(Note(numbers_of(marks).unique(), reason))
            return marks
        return self.ties.merged(marks, dims, Reason(f"has channels that are mixed by {self.where(func)}"))

    def channels(self, x: Tensor, dim: int, func: OpOverload | None = None) -> Tensor:
        """Return one mark for each channel of an activation, whose other dimensions are tied."""
        others = [other for other in range(x.dim()) if other != dim % x.dim()]
        return self.mixed(self.value(x).marks, others, func).flatten().expand(x.shape[dim])

    def normalises(self, marks: Tensor) -> None:
        """Note the channels of the normalisation that is running."""
        if self.stack and isinstance(self.stack[-1][1], layers.CHANNEL_NORMS):
            numbers = numbers_of(marks)
            self.ties.tie(self.norms.setdefault(self.stack[-1][0], numbers), numbers)

    def attends(self, marks: Tensor) -> None:
        """Note the heads of the running module, and of those around it up to the first with weights."""
        for name, module in reversed(self.stack):
            self.heads[name] = numbers_of(marks).flatten()
            if next(module.parameters(), None) is not None:
                break

    def layer(self, product: Product, result: Tensor) -> Tensor | None:
        """Return the marks of what a linear layer or a convolution makes."""
        columns = self.axis(product.weight, product.input_dim)
        rows = self.axis(product.weight, product.output_dim)
        is_stack = product.convolution is None and product.weight.dim() > 2
        if columns is None or rows is None or is_stack or (product.is_transposed and product.groups > 1):
            self._stop(product.operands, f"feeds {self.where()}, whose weight {_uncut_kind(product.view)}")
            return None
        inputs = self.channels(product.inputs, product.channel_dim).reshape(product.groups, -1)
        outputs = self.produced(rows, product.bias)
        by_group = outputs.reshape(product.groups, -1)
        if loses_whole_groups(product.groups, product.weight.shape[1]):
            self.ties.merged(torch.cat([inputs, by_group], dim=1), [1])
        else:
            self.ties.merged(by_group, [0])
            self.consume(self.ties.merged(inputs, [0]).flatten(), columns)
        shape = [1] * result.dim()
        shape[product.channel_dim] = -1
        return outputs.reshape(shape)

    def produced(self, rows: Axis, bias: Tensor | None) -> Tensor:
        """Return the marks of a layer's outputs."""
        marks = self.slices(rows)
        self.rows[rows] = None
        if bias is None:
            return marks
        if bias.dim() == 1:
            terms = Value(marks, marks.shape), self.value(bias)
            return self.ties.combined(terms, of_sum, self.where()).marks.expand_as(marks)
        for each in (marks, self.value(bias).marks):
            self.ties.stop(each, Reason(f"is added to a matrix in {self.where()}"))
        return marks

    def consume(self, marks: Tensor, axis: Axis) -> None:
        """Tie channels to the columns that read them. Only those that can be zero here can be cut."""
        numbers, columns = numbers_of(marks), self.slices(axis)
        self.columns.add(axis)
        self.ties.tie(numbers, numbers_of(columns))
        self.read.append(numbers)
        self.live.append(numbers[~has_flag(marks, IS_ZERO) & ~has_flag(columns, IS_ZERO)])
        refilled = marks[~has_flag(marks, CAN_BE_ZERO)]
        if refilled.any():
            text = f"has dead channels that would not be zero at {self.where()}{self._last_refill(refilled)}"
            self.ties.stop(refilled, Reason(text))

    def _last_refill(self, marks: Tensor) -> str:
        units = self.ties.find(numbers_of(marks))
        for note in reversed(self.ties.refills):
            if torch.isin(self.ties.find(note.numbers), units).any():
                return f", after {note.reason.text}"
        return ""

    def _stop(self, operands: object, text: str) -> None:
        for x in tensors_in(operands):
            self.ties.stop(self.value(x).marks, Reason(text))


def _is_vector(x: Tensor) -> bool:
    return x.numel() <= 1 or x.numel() == max(x.shape)


def _uncut_kind(view: View | None) -> str:
    return "is computed" if view is None else "is stacked with others or used in parts"


def _shape_before_expansion(x: Tensor) -> list[int]:
    if x.layout is not torch.strided:
        return list(x.shape)
    return [size if stride else 1 for size, stride in zip(x.shape, x.stride(), strict=True)]
