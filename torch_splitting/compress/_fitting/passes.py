"""A batch's two passes through the model, one dense and one pruned, which wait before each layer."""

from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_splitting._core.inputs import mapped
from torch_splitting._model import running
from torch_splitting._model.copying import forked
from torch_splitting._model.products import Product, Watcher
from torch_splitting._model.views import operation_name
from torch_splitting.compress._fitting.calibration import Batch
from torch_splitting.compress._fitting.lockstep import Run
from torch_splitting.compress._fitting.network import Layer, Network, key_of
from torch_splitting.compress._fitting.shelf import Holding, Shelf
from torch_splitting.compress._fitting.survey import SUMS, Key, norm_of
from torch_splitting.compress._fitting.values import Values

_READERS = (*SUMS, "embedding", "embedding_bag")  # of tensors that may have new values, beside the products


class Stop(NamedTuple):
    """Where a pass waits: before a layer or a named BatchNorm, or after a layer, with its outputs."""

    place: Layer | str
    inputs: Tensor
    product: Product | None = None
    outputs: Tensor | None = None


class Pass(Watcher):
    """One call of the model, which waits at each place that is not yet `passed`.

    Args:
        network: The model and its layers.
        batch: The input.
        shelf: Where its activations go while it waits, if there is no room for them.
        passed: The places that have been fitted.
        values: The new values, for the pruned network. None runs the dense one.
    """

    def __init__(
        self, network: Network, batch: Batch, shelf: Shelf, passed: Container[Key], values: Values | None
    ) -> None:
        super().__init__(network.finder)
        self.run: Run[Stop] = Run(self._call, Holding(shelf), network.home.type)
        self._network, self._batch, self._shelf = network, batch, shelf
        self._passed, self._values = passed, values
        self._shows_outputs = False

    def stop_at(self, place: Layer | str) -> Stop | None:
        """Return the pass's stop, if it waits at this place."""
        stop = self.run.stop
        return stop if stop is not None and key_of(stop.place) == key_of(place) else None

    def outputs(self) -> Tensor:
        """Compute the layer before which the pass waits, and return its outputs. It then waits after that."""
        self._shows_outputs = True
        self.run.go_on()
        assert self.run.stop is not None
        assert self.run.stop.outputs is not None
        return self.run.stop.outputs

    def go_on(self) -> None:
        """Run to the next stop, and make room for the other passes."""
        self.run.go_on()
        self.run.holding.put_down()

    def on_product(self, product: Product) -> Tensor:
        self._shelf.fetch(product.operands)  # a cache may hold what another pass has made
        layer = self._network.layer_of(product)
        # An expert gets other tokens in the dense network, so its outputs there are no target.
        if layer is not None and (self._values is not None or layer.expert is None):
            self._wait(Stop(layer, product.inputs, product))
        if self._values is not None:
            product = product.mapped(self._values.for_operand)
        outputs = self._network.compute(product)
        self.run.holding.add(outputs)
        if layer is not None and self._shows_outputs:
            self._shows_outputs = False
            self.run.wait(Stop(layer, product.inputs, product, outputs))
        return outputs

    def on_operation(self, func: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        self._shelf.fetch((args, kwargs))
        norm = norm_of(self.finder, func, args)
        if norm is not None:
            self._wait(Stop(norm, args[0]))
        if self._values is not None and (norm is not None or operation_name(func) in _READERS):
            args, kwargs = mapped(self._values.for_operand, (tuple(args), kwargs))
        result = func(*args, **kwargs)
        self.run.holding.add(result, (args, kwargs))
        return result

    def _wait(self, stop: Stop) -> None:
        if key_of(stop.place) not in self._passed:
            self.run.wait(stop)

    def _call(self, run: Run[Stop]) -> None:
        model = forked(self._network.model)
        with self:
            running.run(model, self._batch.call, self._network.home)
        run.inputs.clear()


class Pair(NamedTuple):
    """A batch with its two passes."""

    batch: Batch
    dense: Pass
    pruned: Pass
