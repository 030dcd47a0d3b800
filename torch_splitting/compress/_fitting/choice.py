"""Which weights are fitted, and why each of the others stays as it is."""

from collections.abc import Callable, Collection, Iterator

from torch import Tensor, nn

from torch_splitting._model import layers
from torch_splitting._model.attention import Attention
from torch_splitting._model.tensors import Exclusions, excluded, joined, names_of
from torch_splitting._model.views import View
from torch_splitting.compress._fitting import layouts
from torch_splitting.compress._fitting.network import layer_name
from torch_splitting.compress._fitting.twin import Twin
from torch_splitting.prox import GroupTopK, NMSparsity, Prox, Quantized

# Each reason can follow "it".
EXCLUDED = "is excluded"
_TIED = "is tied to an embedding"
_LISTED = "is listed in the model's no_weight_decay()"
_COMPUTED = "has a weight that is computed or quantised"
_OTHER_KIND = "is of a kind that {caller} does not take"
_IDLE = "did not run on the batches"
_PARTLY_IDLE = "has parts that no batch has reached"


class Choice:
    """The weights of a model's twin that may be fitted.

    Args:
        model: The user's model.
        twin: Its twin, by whose names the weights go.
        exclude: What the user has left out.
        limit: What the weights are to meet.
        caller: The function that the user called, for the reasons to name.

    Attributes:
        grids: Under a `Quantized`, its form for each tensor that has been taken.
    """

    def __init__(self, model: nn.Module, twin: Twin, exclude: Exclusions, limit: Prox, caller: str) -> None:
        self._twin, self._limit, self._caller = twin, limit, caller
        self._excluded = excluded(model, exclude)
        self._tables, self._listed = set(layers.embeddings(model)), layers.undecayed(model)
        self._misfits: dict[str, str] = {}
        self.grids: dict[str, Quantized] = {}

    def takes(self, weight: View) -> bool:
        """Whether a weight that has entered a product is to be fitted."""
        if self._refusal(self._twin.source(weight.name)) is not None or not weight.numel():
            return False
        if isinstance(self._limit, NMSparsity) and weight.shape[2] % self._limit.m:
            self._misfits[weight.name] = f"has a number of inputs that is no multiple of {self._limit.m}"
            return False
        if isinstance(self._limit, Quantized):
            return self._note_grid(weight, self._limit)
        return True

    def _note_grid(self, weight: View, prox: Quantized) -> bool:
        """Whether the groups of a grid can run along a weight's inputs, as along its tensor's others."""
        grid = layouts.along_inputs(prox, weight, self._twin.model.get_parameter(weight.name).shape)
        if grid is None or self.grids.setdefault(weight.name, grid) != grid:
            self._misfits[weight.name] = "is multiplied in slices, or along more than one dimension"
            return False
        return True

    def embeddings(self) -> list[str]:
        """Return the names of the twin's embedding tables that the user has not left out."""
        tables = set(layers.embeddings(self._twin.model))
        found = [name for name, x in self._twin.model.named_parameters() if x in tables and x.dim() == 2]
        return [name for name in found if not self._is_excluded(name) and self._is_plain(name)]

    def by_source(self, grids: dict[str, Quantized]) -> dict[Tensor, Quantized]:
        """Return the grids of some of the twin's tensors by the model's own."""
        return {self._twin.source(name): grid for name, grid in grids.items()}

    def excluded_names(self) -> set[str]:
        """Return the names of the twin's parameters that the user has left out."""
        return set(filter(self._is_excluded, self._parameters_of(self._twin.model)))

    def why_not_fitted(self, name: str) -> str:
        """Return the reason why a weight that the model multiplies by has not been fitted."""
        return self._refusal(self._twin.source(name)) or _IDLE

    def skipped(
        self, ran: Collection[str], multiplied: Collection[str], fitted: Callable[[str], Tensor]
    ) -> dict[str, str]:
        """Return the layers that are not wholly fitted, each with the reason.

        Args:
            ran: The names of the modules that have run.
            multiplied: The parameters that have entered a product of any kind.
            fitted: Marks the elements of a parameter that have been fitted.
        """
        reasons = {}
        for name, module, stored in self._weights(multiplied):
            if stored is None:
                is_excluded = any(self._is_excluded(each) for each in self._parameters_of(module))
                reason: str | None = EXCLUDED if is_excluded else _COMPUTED
            else:
                reason = self._why_not_whole(
                    module, stored, name in ran, stored in multiplied, fitted(stored)
                )
            if reason is not None:
                reasons[name] = reason
        return reasons

    def _weights(self, multiplied: Collection[str]) -> Iterator[tuple[str, nn.Module, str | None]]:
        """Yield each layer's name and module, and the name of its parameter unless its weight is computed."""
        names = names_of(self._twin.model)
        for name, module in self._twin.model.named_modules():
            own = {key: names[id(param)] for key, param in module.named_parameters(recurse=False)}
            by_class = [
                key for key in layers.input_dims(module) if module._parameters.get(key, ...) is not None
            ]
            for key in by_class:
                yield name, module, own.get(key)
            for key, stored in own.items():
                if stored in multiplied and key not in by_class and not isinstance(module, layers.EMBEDDINGS):
                    yield layer_name(joined(name, key)), module, stored

    def _why_not_whole(
        self, module: nn.Module, stored: str, has_run: bool, is_multiplied: bool, fitted: Tensor
    ) -> str | None:
        if fitted.all():
            return None
        reason = self._refusal(self._twin.source(stored)) or self._misfits.get(stored)
        if reason is not None:
            return reason
        if fitted.any():
            return _PARTLY_IDLE
        is_other_kind = layers.input_dims(module) and not (
            layers.is_product(module) or Attention.can_replace(module)
        )
        if is_other_kind or is_multiplied:
            return _OTHER_KIND.format(caller=self._caller)
        return _COMPUTED if has_run else _IDLE  # as a convolution that standardises its weight first

    def _refusal(self, tensor: Tensor) -> str | None:
        # Under a limit on channels an excluded layer keeps its own, but is refitted if it loses inputs.
        if tensor in self._excluded and not isinstance(self._limit, GroupTopK):
            return EXCLUDED
        if type(tensor) is not nn.Parameter or not tensor.is_floating_point() or tensor.dim() < 2:
            return _COMPUTED
        if tensor in self._tables:
            return _TIED
        return _LISTED if tensor in self._listed else None

    def _parameters_of(self, module: nn.Module) -> list[str]:
        names = names_of(self._twin.model)
        return [names[id(param)] for param in module.parameters()]

    def _is_plain(self, name: str) -> bool:
        tensor = self._twin.source(name)
        return type(tensor) is nn.Parameter and tensor.is_floating_point() and tensor.numel() > 0

    def _is_excluded(self, name: str) -> bool:
        return self._twin.source(name) in self._excluded
