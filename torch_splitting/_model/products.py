"""Finds a model's products by what torch computes, whatever the class of the module that asks for it.

A product is a linear map, a matrix product or a convolution. Its weight is traced to a parameter through
casts, transposes and slices.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_splitting._core.inputs import tensors_in
from torch_splitting._model.views import View, Views, operation_name

_CONVOLUTION = re.compile(r"conv(_transpose)?([123])d")
_MATRIX_PRODUCTS = ("matmul", "mm", "bmm", "addmm")
# Any operation with one of these words in its name multiplies by a matrix, though perhaps in an unknown way.
_MULTIPLIES = (
    "linear",
    "matmul",
    "mm",
    "mv",
    "einsum",
    "tensordot",
    "conv",
    "lstm",
    "gru",
    "rnn",
    "attention",
)
_KEYWORDS = {
    "linear": ("input", "weight", "bias"),
    "matmul": ("input", "other"),
    "mm": ("input", "mat2"),
    "bmm": ("input", "mat2"),
    "addmm": ("input", "mat1", "mat2"),
    "conv": ("input", "weight", "bias", "stride", "padding", "dilation", "groups"),
    "conv_transpose": (
        "input",
        "weight",
        "bias",
        "stride",
        "padding",
        "output_padding",
        "groups",
        "dilation",
    ),
}


class Convolution(NamedTuple):
    """How a convolution sweeps its input. Each tuple has a number for each spatial dimension."""

    kernel: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...] | str
    dilation: tuple[int, ...]
    groups: int
    output_padding: tuple[int, ...] | None  # None unless it is transposed


@dataclass(frozen=True)
class Product:
    """One call of a product.

    Attributes:
        func: The operation.
        operands: Its arguments, by name and in order.
        roles: The names of the operands that are the inputs, the weight and the bias.
        view: What the weight is of the model's own tensors, or None if it is computed.
        input_dim: The weight's dimension that runs along the inputs.
        output_dim: The one that runs along the outputs.
        channel_dim: The dimension of the channels in the inputs and the outputs, from the end.
        convolution: How it sweeps, if it is a convolution.
    """

    func: Callable[..., Tensor]
    operands: dict[str, Any]
    roles: tuple[str, str, str | None]
    view: View | None
    input_dim: int = 1
    output_dim: int = 0
    channel_dim: int = -1
    convolution: Convolution | None = None

    @property
    def inputs(self) -> Tensor:
        """The activations that it reads."""
        return self.operands[self.roles[0]]

    @property
    def weight(self) -> Tensor:
        """The weight, as the operation gets it."""
        return self.operands[self.roles[1]]

    @property
    def bias(self) -> Tensor | None:
        """What the operation itself adds, if anything."""
        return self.operands.get(self.roles[2] or "")

    @property
    def groups(self) -> int:
        """The number of separate maps: the groups of a convolution, or the matrices of a stack."""
        if self.convolution is not None:
            return self.convolution.groups
        return len(self.weight) if self.weight.dim() == 3 else 1

    @property
    def is_transposed(self) -> bool:
        """Whether it is a transposed convolution."""
        return self.convolution is not None and self.convolution.output_padding is not None

    def by_group(self, weight: Tensor) -> Tensor:
        """View a tensor like the weight as (groups, outputs of a group, inputs of a group, *kernel)."""
        return by_group(weight, self.groups, self.input_dim, is_linear=self.convolution is None)

    def for_each_output(self, values: Tensor) -> Tensor:
        """Arrange a value for each output of each group so that they broadcast against the outputs."""
        if self.convolution is None and self.weight.dim() == 3:
            return values.reshape(self.groups, 1, -1).movedim(-1, self.channel_dim)
        return values.reshape(-1, *[1] * (-1 - self.channel_dim))

    def positions(self, output: Tensor) -> int:
        """Return how often the call uses each element of its weight."""
        swept = self.inputs if self.is_transposed else output
        stacked = self.groups if self.convolution is None else 1
        return swept.numel() // max(swept.shape[self.channel_dim] * stacked, 1)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Product":
        """Return the same product of other tensors."""
        operands = {key: function(x) if isinstance(x, Tensor) else x for key, x in self.operands.items()}
        return dataclasses.replace(self, operands=operands)

    def compute(self) -> Tensor:
        """Return the outputs."""
        return self.func(*self.operands.values())


def by_group(weight: Tensor, groups: int, input_dim: int, is_linear: bool) -> Tensor:
    """Do as `Product.by_group`, for a product that is known only by these numbers."""
    is_stack = is_linear and weight.dim() == 3
    grouped = weight if is_stack else weight.unflatten(0, (groups, -1))
    has_inputs_first = input_dim == (1 if is_stack else 0)
    return grouped.transpose(1, 2) if has_inputs_first else grouped


class Finder:
    """Recognises the products among a model's operations, which a torch mode shows it one by one.

    Attributes:
        model: The model that runs.
        views: The model's own tensors, and what has been made of them.
        multiplied: The names of the parameters that entered a product of any kind, even an unknown one.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.views = Views(model)
        self.multiplied: set[str] = set()

    def find(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Product | None:
        """Return the product that an operation is, or None. A matrix product needs a weight to be one."""
        name = operation_name(func)
        if not _multiplies(name):
            return None
        self._note_multiplied(name, args, kwargs)
        convolution = _CONVOLUTION.fullmatch(name)
        family = name[:-2] if convolution else name
        operands = _by_name(_KEYWORDS.get(family), args, kwargs)
        if operands is None or any(x.is_nested for x in tensors_in(operands)):
            return None
        if convolution:
            return self._convolution(func, operands, int(convolution[2]), transposed=bool(convolution[1]))
        if name in _MATRIX_PRODUCTS:
            return self._matrix_product(func, operands)
        if operands["weight"].dim() != 2:
            return None
        return Product(func, operands, ("input", "weight", "bias"), self.views.get(operands["weight"]))

    def _note_multiplied(self, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        if name.startswith("scaled_dot"):  # its parameters are queries or biases
            return
        has_data_first = name == "linear" or name.startswith("conv")
        for x in tensors_in((args[1:] if has_data_first else args, kwargs)):
            view = self.views.get(x)
            if view is not None and x.dim() > 1 and isinstance(self.views.tensors[view.name], nn.Parameter):
                self.multiplied.add(view.name)

    def _convolution(self, func: Any, operands: dict[str, Any], dims: int, transposed: bool) -> Product:
        def each_dim(name: str, default: int) -> tuple[int, ...]:
            value = operands.get(name, default)
            values = tuple(value) if isinstance(value, Sequence) else (value,)
            return values * dims if len(values) == 1 else values

        weight, padding = operands["weight"], operands.get("padding")
        convolution = Convolution(
            kernel=tuple(weight.shape[2:]),
            stride=each_dim("stride", 1),
            padding=padding if isinstance(padding, str) else each_dim("padding", 0),
            dilation=each_dim("dilation", 1),
            groups=operands.get("groups", 1),
            output_padding=each_dim("output_padding", 0) if transposed else None,
        )
        input_dim, output_dim = (0, 1) if transposed else (1, 0)
        roles, view = ("input", "weight", "bias"), self.views.get(weight)
        return Product(func, operands, roles, view, input_dim, output_dim, -1 - dims, convolution)

    def _matrix_product(self, func: Any, operands: dict[str, Any]) -> Product | None:
        *added, left, right = operands
        bias = added[0] if added else None
        left_view, right_view = self.views.get(operands[left]), self.views.get(operands[right])
        weight, inputs = (right, left) if left_view is None else (left, right)
        rank = operands[weight].dim()
        is_stack = rank == 3 == operands[inputs].dim() and len(operands[left]) == len(operands[right])
        if (left_view is None) == (right_view is None) or not (rank == 2 or is_stack):
            return None
        if left_view is None:  # x @ W, with W as (inputs, outputs)
            return Product(func, operands, (inputs, weight, bias), right_view, rank - 2, rank - 1)
        if bias is not None or operands[inputs].dim() < 2:
            return None
        return Product(func, operands, (inputs, weight, None), left_view, rank - 1, rank - 2, channel_dim=-2)


@functools.cache
def _multiplies(name: str) -> bool:
    return any(word in name for word in _MULTIPLIES)


_DEFAULTS = {"bias": None, "stride": 1, "padding": 0, "output_padding": 0, "dilation": 1, "groups": 1}


def _by_name(
    keywords: Sequence[str] | None, args: Sequence[Any], kwargs: dict[str, Any]
) -> dict[str, Any] | None:
    """Return a call's arguments in order, or None if it has others, such as `out` or `alpha`."""
    if keywords is None or len(args) > len(keywords) or not set(kwargs) <= set(keywords):
        return None
    given = dict(zip(keywords, args, strict=False)) | kwargs
    return {key: given[key] if key in given else _DEFAULTS.get(key) for key in keywords}


class Watcher(TorchFunctionMode):
    """Shows each product that is computed under it to `on_product`, and all else to `on_operation`."""

    def __init__(self, finder: Finder) -> None:
        super().__init__()
        self.finder = finder

    def on_product(self, product: Product) -> Tensor:
        """Return a product's outputs."""
        return product.compute()

    def on_operation(self, func: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """Return the result of any other operation."""
        return func(*args, **kwargs)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        product = self.finder.find(func, args, kwargs)
        if product is not None:
            return self.on_product(product)
        result = self.on_operation(func, args, kwargs)
        self.finder.views.follow(func, args, kwargs, result)
        return result
