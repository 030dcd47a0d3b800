"""The copy of a compressed model that trains, with its teacher."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_splitting._core.inputs import tensors_in
from torch_splitting._core.numerics import precise
from torch_splitting._model import grids, layers
from torch_splitting._model.copying import copied
from torch_splitting._model.running import innermost
from torch_splitting.compress._fitting.calibration import Batch
from torch_splitting.compress._fitting.shelf import Shelf
from torch_splitting.compress._fitting.team import Team
from torch_splitting.compress._recovery.matching import Activations, Matching, blocks_of, observe
from torch_splitting.compress._recovery.scaling import FixedIntegers
from torch_splitting.optim import AdamSDR
from torch_splitting.prox import FixedSupport

# The default step over the one whose move would equal the present error. Adam's averages make its moves
# shorter and less aligned than the signs of one gradient. On MiniLM, half and twice this did worse.
STEP_FACTOR = 4
_PROBE = 1e-4  # the size of the first trial move; real models need from a tenth of it to ten times it
_LONGEST_PROBE = 1e-2  # as long as any step with which Adam trains from scratch


class Student:
    """A float32 copy of a model, in evaluation mode: dropout is off, and BatchNorm keeps its statistics.

    Args:
        model: The twin of the user's model.
        teacher: The twin of the original.
        example: A batch, which shows what the two can be compared on.
        logits: Whether the outputs are logits, or None to go by their names.
        shelf: The limit on memory, within which the teacher's activations are kept for the next epoch.
        team: The processes.

    Attributes:
        params: The parameters that train, by name.
        matching: What is compared.
    """

    def __init__(
        self,
        model: nn.Module,
        teacher: nn.Module,
        example: Batch,
        logits: bool | None,
        shelf: Shelf,
        team: Team,
    ) -> None:
        self._teacher, self._shelf, self._team = teacher.eval(), shelf, team
        self._dtypes = {name: param.dtype for name, param in model.named_parameters()}
        self._model = copied(
            model, lambda name, x: (precise(x) if x.is_floating_point() else x).detach().clone()
        )
        self.params = _trainable(self._model.eval())
        found = grids.find(model, "recover does not hold it there")
        self._on_grids = {
            name: FixedIntegers(model.get_parameter(name).detach(), found[name])
            for name in self.params
            if name in found
        }
        self._kept: dict[int, Activations] = {}  # by the id of the batch

        in_teacher = dict(innermost(teacher).named_modules())
        self._blocks = [name for name in blocks_of(innermost(self._model)) if name in in_teacher]
        with torch.no_grad():
            expected = self._observe(self._teacher, example)
        self.matching = Matching(self._observe(self._model, example), expected, logits)
        self._blocks = self.matching.blocks

    def optimizer(self, lr: float) -> AdamSDR:
        """Return an optimizer that holds every grid and every zero, and so any dead channel or pattern."""
        free = [param for name, param in self.params.items() if name not in self._on_grids]
        with_zeros = [param for param in free if not param.all()]
        others = [param for param in free if param.all()]
        groups: list[dict[str, Any]] = [
            *({"params": [self.params[name]], "prox": prox} for name, prox in self._on_grids.items()),
            {"params": with_zeros, "prox": FixedSupport([x != 0 for x in with_zeros])},
            {"params": others},
        ]
        return AdamSDR([group for group in groups if group["params"]], lr)

    @torch.no_grad()
    def load(self, values: dict[str, Tensor]) -> None:
        """Give the parameters other values."""
        for name, param in self.params.items():
            param.copy_(values[name])

    def backward(self, batch: Batch, keeps_targets: bool) -> float:
        """Set the gradients to their mean over the processes, and return the mean loss."""
        torch.clear_autocast_cache()  # under the caller's autocast it would keep the first step's weights
        loss = self.matching.loss(self._observe(self._model, batch), self._targets(batch, keeps_targets))
        params = list(self.params.values())
        gradients = torch.autograd.grad(loss, params, allow_unused=True, materialize_grads=True)
        *gradients, loss = self._team.means([*gradients, loss.detach()])  # type: ignore[assignment]
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient
        return float(loss)

    @torch.no_grad()
    def error(self, batches: Sequence[Batch]) -> float:
        """Return the mean error of the outputs, with the weights rounded to the user's dtypes."""
        narrow = {name: dtype for name, dtype in self._dtypes.items() if dtype.itemsize < 4}
        with self._replaced({name: x.to(narrow[name]) for name, x in self.params.items() if name in narrow}):
            own = [
                float(
                    self.matching.output_error(self._observe(self._model, batch), self._targets(batch, True))
                )
                for batch in batches
            ]
        errors = [error for part in self._team.gather(own) for error in part]
        return math.fsum(errors) / len(errors)

    def step_size(self, batch: Batch) -> float:
        """Return a step that suits the model's sensitivity, and how far it is from its teacher.

        Adam moves every weight by about its step size s, in a direction that is like the signs of a gradient.
        That moves the activations by about c·s², in the measure of the loss. A trial move gives c.
        """
        loss = self.backward(batch, keeps_targets=True)
        signs = {name: x.grad.sign() * (x != 0) for name, x in self.params.items() if x.grad is not None}
        self._model.zero_grad()
        size = _PROBE
        with torch.no_grad():
            own = self._observe(self._model, batch)
            for _ in range(2):  # the second move has about the right size, where the square law holds best
                with self._replaced({name: x - size * signs[name] for name, x in self.params.items()}):
                    moved = self.matching.loss(self._observe(self._model, batch), own)
                (moved,) = self._team.means([moved])
                if loss > 0 and moved > 0:
                    size = min(size * math.sqrt(loss / float(moved)), _LONGEST_PROBE)
        return STEP_FACTOR * size

    @contextlib.contextmanager
    def _replaced(self, values: dict[str, Tensor]) -> Iterator[None]:
        """Give some parameters other values for a while."""
        old = {name: self.params[name].data for name in values}
        try:
            for name, value in values.items():
                self.params[name].data = value.to(old[name].dtype)
            torch.clear_autocast_cache()
            yield
        finally:
            for name, value in old.items():
                self.params[name].data = value

    def _observe(self, model: nn.Module, batch: Batch) -> Activations:
        with batch.holding.at_hand():
            return observe(model, batch.call, batch.padding, self._blocks)

    @torch.no_grad()
    def _targets(self, batch: Batch, keeps: bool) -> Activations:
        if id(batch) in self._kept:
            return self._kept[id(batch)]
        targets = self._observe(self._teacher, batch)
        if keeps and self._shelf.claim(sum(x.nbytes for x in tensors_in(targets))):
            self._kept[id(batch)] = targets
        return targets


def _trainable(model: nn.Module) -> dict[str, Tensor]:
    """Return the parameters that need a gradient, or all if none does. Embeddings are never among them.

    A few batches meet few of an embedding's rows, and the others would be left behind.
    """
    tables = set(layers.embeddings(model))
    params = {name: x for name, x in model.named_parameters() if x.is_floating_point() and x not in tables}
    chosen: dict[str, Tensor] = {name: x for name, x in params.items() if x.requires_grad} or dict(params)
    if not chosen:
        raise ValueError("the model has no parameter to train, as its embeddings stay as they are")
    model.requires_grad_(False)
    for param in chosen.values():
        param.requires_grad_(True)
    return chosen
