"""One run of a model, to learn the order of its products and what follows each."""

import collections
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.weak import WeakIdKeyDictionary

from torch_splitting._model.products import Finder, Product, Watcher, by_group
from torch_splitting._model.views import View, operation_name

SUMS = ("add", "radd", "iadd")
_RESHAPES = ("view", "reshape", "contiguous")

# A product goes by its weight, as `weight_of` gives it, and a BatchNorm by the name of its module.
Key = View | str


def weight_of(product: Product) -> View | None:
    """Return a product's weight as (groups, outputs, inputs, *kernel), in whatever way it was passed."""
    if product.view is None:
        return None
    return _by_group(product.view, product.groups, product.input_dim, product.convolution is None)


@functools.lru_cache(maxsize=4096)
def _by_group(view: View, groups: int, input_dim: int, is_linear: bool) -> View:
    return view.changed(functools.partial(by_group, groups=groups, input_dim=input_dim, is_linear=is_linear))


def norm_of(finder: Finder, func: Callable[..., Any], args: Sequence[Any]) -> str | None:
    """Return the name of the BatchNorm whose running statistics an operation applies, if it does so."""
    if operation_name(func) != "batch_norm":
        return None
    for view in map(finder.views.get, args[1:]):
        if view is not None and view.name.endswith("running_mean"):
            name = view.name.rpartition(".")[0]
            return name if isinstance(finder.model.get_submodule(name), _BatchNorm) else None
    return None


@dataclass
class Survey:
    """What a batch shows of a model.

    Attributes:
        calls: How often each product and each BatchNorm ran, in the order of their first calls.
        positions: How often each element of each weight was used.
        biases: For each product, the tensors of the model that were added to it, or None for a computed one.
        norms: For a product whose output goes straight into a BatchNorm, the name of that.
        skips: For a product whose output is added to a skip connection, an earlier module that got that as
            its input.
        modules: The names of the modules that ran.
    """

    calls: collections.Counter[Key] = field(default_factory=collections.Counter)
    positions: collections.Counter[View] = field(default_factory=collections.Counter)
    biases: dict[View, set[View | None]] = field(default_factory=dict)
    norms: dict[View, str] = field(default_factory=dict)
    skips: dict[View, str] = field(default_factory=dict)
    modules: set[str] = field(default_factory=set)

    def add(self, other: "Survey") -> None:
        """Take in what another batch has shown, where this one has shown nothing."""
        self.calls |= other.calls  # the larger of each count
        self.positions |= other.positions
        self.biases = other.biases | self.biases
        self.norms = other.norms | self.norms
        self.skips = other.skips | self.skips
        self.modules |= other.modules


class _Output(NamedTuple):
    """What is known of a tensor that a product has made."""

    weight: View
    made_at: int  # the number of products so far
    has_channels_second: bool  # as BatchNorm wants them
    has_bias: bool


class Surveyor(Watcher):
    """Makes a `Survey` of the run that it watches. Each module has to call `enter` as it begins."""

    def __init__(self, finder: Finder) -> None:
        super().__init__(finder)
        self.survey = Survey()
        self._products = 0
        self._outputs = WeakIdKeyDictionary()  # with the version that each had when it was made
        self._first_readers = WeakIdKeyDictionary()  # with the number of products before each began

    def enter(self, name: str, module: nn.Module, args: Sequence[Any]) -> None:
        """Note that a module runs, and its input."""
        self.survey.modules.add(name)
        if args and isinstance(args[0], Tensor):
            self._first_readers.setdefault(args[0], (name, self._products))

    def on_product(self, product: Product) -> Tensor:
        output, weight = product.compute(), weight_of(product)
        self._products += 1
        if weight is not None:
            self.survey.calls[weight] += 1
            self.survey.positions[weight] += product.positions(output)
            biases = self.survey.biases.setdefault(weight, set())
            if product.bias is not None:
                biases.add(self.finder.views.get(product.bias))
            has_channels_second = output.dim() + product.channel_dim == 1
            self._note(output, _Output(weight, self._products, has_channels_second, product.bias is not None))
        return output

    def on_operation(self, func: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        name, norm = operation_name(func), norm_of(self.finder, func, args)
        carried = None  # the product's output that the result still is
        if norm is not None:
            self._note_norm(norm, args[0])
        elif name in SUMS and not kwargs and len(args) == 2 and all(isinstance(x, Tensor) for x in args):
            carried = self._note_sum(*args) or self._note_sum(*reversed(args))
        elif name in _RESHAPES:
            carried = self._output(args[0])
        result = func(*args, **kwargs)
        if carried is not None and name in SUMS:
            self._note(result, carried)
        elif carried is not None and result is not args[0] and result.shape[-1:] == args[0].shape[-1:]:
            self._note(result, carried._replace(has_channels_second=False))
        return result

    def _note(self, x: Tensor, output: _Output) -> None:
        self._outputs[x] = output, _version(x)

    def _output(self, x: Tensor) -> _Output | None:
        """Return what made a tensor, if a product did and nothing has written to it since."""
        output, version = self._outputs.get(x, (None, None))
        return output if version == _version(x) else None

    def _note_norm(self, norm: str, x: Tensor) -> None:
        self.survey.calls[norm] += 1
        output = self._output(x)
        if output is not None and output.has_channels_second:
            self.survey.norms[output.weight] = norm

    def _note_sum(self, x: Tensor, other: Tensor) -> _Output | None:
        """Note a skip connection or a bias that is added to a product's output. With a bias it stays that."""
        output, view = self._output(x), self.finder.views.get(other)
        if output is None:
            return None
        is_linear = len(output.weight.shape) == 3 and output.weight.shape[0] == 1
        if view is not None and is_linear and not output.has_bias and other.shape == x.shape[-1:]:
            self.survey.biases[output.weight].add(view)
            return output._replace(has_bias=True)
        reader, read_at = self._first_readers.get(other, (None, 0))
        if reader is not None and read_at < output.made_at and x.shape == other.shape:
            self.survey.skips[output.weight] = reader
        return None


def _version(x: Tensor) -> int:
    return 0 if x.is_inference() else x._version
