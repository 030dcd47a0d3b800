"""What is known of a model's channels while it runs: the marks of its tensors, and what its layers do."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_splitting._core.inputs import tensors_in
from torch_splitting.sparsity import _layers
from torch_splitting.sparsity._copies import names_of
from torch_splitting.sparsity._coupling.marks import COULD, IS, Note, Ties, Value, compact, every, unmarked

NORMALISED = "has its width under"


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
        axes: The numbers of the slices along each axis that has been met.
        rows: The axes that are the outputs of a layer.
        columns: The axes that are the inputs of a layer.
        read: The numbers that some layer reads.
        live: Those that reach a nonzero weight with a value that is not always zero.
        norms: For each normalisation, the numbers of its channels.
        heads: For each module that attends, the numbers of its heads.
        stack: The modules that are running, with their names.
    """

    def __init__(self, model: nn.Module) -> None:
        self.ties = Ties()
        self.axes: dict[Axis, Tensor] = {}
        self.rows: dict[Axis, None] = {}
        self.columns: set[Axis] = set()
        self.read: list[Tensor] = []
        self.live: list[Tensor] = []
        self.norms: dict[str, Tensor] = {}
        self.heads: dict[str, Tensor] = {}
        self.stack: list[tuple[str, nn.Module]] = []
        self._names = names_of(model)
        self._marks: dict[int, tuple[Tensor, Tensor]] = {}  # the tensor is held, so that its id stays its own

    def knows(self, x: Tensor) -> bool:
        """Whether a tensor is the model's own, or has marks."""
        return id(x) in self._marks or id(x) in self._names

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
        if id(x) in self._names and x.dim() and x.numel() > 1:
            if x.numel() == max(x.shape):
                return Value(self.slices(x, x.shape.index(x.numel())).reshape(x.shape), x.shape)
            for dim in (0, 1):
                self.ties.stop(self.slices(x, dim), f"has a weight that {self.where()} uses in another way")
        return unmarked([size if stride else 1 for size, stride in zip(x.shape, _strides(x), strict=True)])

    def full(self, x: Tensor) -> Tensor:
        """Return a mark for each element of a tensor."""
        return self.value(x).marks.expand(x.shape)

    def slices(self, x: Tensor, dim: int) -> Tensor:
        """Return the marks of the slices of one of the model's own tensors."""
        if (axis := Axis(self._names[id(x)], dim)) not in self.axes:
            self.axes[axis] = self.ties.fresh(x.shape[dim])
        zero = ~x.detach().movedim(dim, 0).unsqueeze(-1).flatten(1).any(1).bool().cpu()
        return self.axes[axis] << 2 | COULD * isinstance(x, nn.Parameter) | IS * zero

    def where(self, func: Any = None) -> str:
        """Name the module that is running. Where that is more than a layer, name the operation too."""
        name, module = self.stack[-1] if self.stack else ("", None)
        place = f"{name} ({type(module).__name__})" if name else "the model's forward"
        is_leaf = name and next(module.children(), None) is None  # type: ignore[union-attr]
        return place if func is None or is_leaf else f"{func.overloadpacket.__name__.strip('_')} in {place}"

    def stop(self, operands: Any, func: Any) -> None:
        """Keep whole what enters an operation that cannot be followed."""
        for x in tensors_in(operands):
            self.ties.stop(self.value(x).marks, f"enters {self.where(func)}, which cannot be followed")

    def mixed(self, marks: Tensor, dims: Iterable[int], func: Any) -> Tensor:
        """Tie marks along the dimensions that an operation mixes."""
        if self.stack and _layers.spans_the_width(self.stack[-1][1]):
            marks = self.ties.merged(marks, dims)
            self.ties.merges.append(Note((marks >> 2).unique(), f"{NORMALISED} {self.where()}"))
            return marks
        return self.ties.merged(marks, dims, f"has channels that are mixed by {self.where(func)}")

    def channels(self, x: Tensor, dim: int, func: Any = None) -> Tensor:
        """Return one mark for each channel of an activation, whose other dimensions are tied."""
        others = [other for other in range(x.dim()) if other != dim % x.dim()]
        return self.mixed(self.value(x).marks, others, func).flatten().expand(x.shape[dim])

    def normalises(self, marks: Tensor) -> None:
        """Note the channels of the normalisation that is running."""
        if self.stack and isinstance(self.stack[-1][1], _layers.CHANNEL_NORMS):
            self.ties.tie(self.norms.setdefault(self.stack[-1][0], marks >> 2), marks >> 2)

    def attends(self, marks: Tensor) -> None:
        """Note the heads of the running module, and of those around it up to the first with weights."""
        for name, module in reversed(self.stack):
            self.heads[name] = (marks >> 2).flatten()
            if next(module.parameters(), None) is not None:
                break

    def layer(
        self,
        x: Tensor,
        weight: Tensor,
        bias: Any,
        result: Tensor,
        dim: int,
        *,
        input_dim: int,
        groups: int = 1,
    ) -> Tensor:
        """Return the marks of what a linear layer or a convolution makes. `dim` counts from the end."""
        if id(weight) not in self._names or weight.dim() < 2:
            for operand in tensors_in((x, weight, bias)):
                self.ties.stop(self.value(operand).marks, f"feeds {self.where()}, whose weight is computed")
            return unmarked(result.shape).marks
        inputs, outputs = (
            self.channels(x, dim).reshape(groups, -1),
            self.produced(weight, 1 - input_dim, bias),
        )
        by_group = outputs.reshape(groups, -1)
        if loses_whole_groups(groups, weight.shape[1]):
            self.ties.merged(torch.cat([inputs, by_group], dim=1), [1])
        else:
            self.ties.merged(by_group, [0])
            self.consume(self.ties.merged(inputs, [0]).flatten(), weight, input_dim)
        return outputs.reshape(*[1] * (result.dim() + dim), -1, *[1] * (-1 - dim))

    def produced(self, weight: Tensor, dim: int, bias: Tensor | None) -> Tensor:
        """Return the marks of a layer's outputs."""
        marks = self.slices(weight, dim)
        self.rows[Axis(self._names[id(weight)], dim)] = None
        if bias is not None and bias.dim() == 1:
            values = Value(marks, marks.shape), self.value(bias)
            return self.ties.combined(values, every, self.where()).marks.expand_as(marks)
        if bias is not None:
            for each in (marks, self.value(bias).marks):
                self.ties.stop(each, f"is added to a matrix in {self.where()}")
        return marks

    def consume(self, marks: Tensor, weight: Tensor, dim: int) -> None:
        """Tie channels to the columns that read them. Only those that can be zero here can be cut."""
        columns = self.slices(weight, dim)
        self.columns.add(Axis(self._names[id(weight)], dim))
        self.ties.tie(marks >> 2, columns >> 2)
        self.read.append(marks >> 2)
        self.live.append((marks >> 2)[(marks | columns) & IS == 0])
        if (refilled := marks[marks & COULD == 0]).any():
            units = self.ties.find(refilled >> 2)
            notes = (
                n for n in reversed(self.ties.refills) if torch.isin(self.ties.find(n.numbers), units).any()
            )
            cause = next((f", after {note.reason}" for note in notes), "")
            self.ties.stop(refilled, f"has dead channels that would not be zero at {self.where()}{cause}")


def _strides(x: Tensor) -> tuple[int, ...]:
    return x.stride() if x.layout is torch.strided else (1,) * x.dim()
