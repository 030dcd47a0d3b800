"""What every estimator shares: one step that happens whole or not at all, and its checkpoint."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.amp import GradScaler

from torch_splitting._core import checks
from torch_splitting.estimators._batches import count_samples
from torch_splitting.estimators._oracle import Oracle

FORMAT_VERSION = 1


class Proposal(NamedTuple):
    """A step that has been computed, but has changed nothing in the estimator yet."""

    loss: Tensor
    gradient: Tensor
    evaluations: int
    commit: Callable[[], None]


class Estimator(ABC):
    """An estimate of the gradient of the mean loss over a data set, from one batch a step.

    Args:
        model: The module whose trainable parameters get gradients. Under DDP, the wrapper.
        loss_fn: Returns the mean loss of a batch. It moves the batch to the device, if that is needed.
        loader: The training data: a `DataLoader`, or a list of batches.
        size_fn: Returns the number of samples in a batch. By default, the first dimension of its tensors.
        scaler: The `GradScaler` of a float16 run. `.grad` is then scaled, as `scaler.step` expects.

    Attributes:
        steps: The steps taken.
        gradient_evaluations: The gradients of single samples that those steps took, over all processes.
            Divided by the size of the data set, it counts passes.
    """

    _COUNTERS: tuple[str, ...] = ()

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any], Tensor],
        loader: Iterable[Any],
        *,
        size_fn: Callable[[Any], int] | None = None,
        scaler: GradScaler | None = None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
        if isinstance(loss_fn, nn.modules.loss._Loss):
            raise TypeError(
                f"loss_fn takes a whole batch and runs the model, so wrap the {type(loss_fn).__name__}: "
                "lambda batch: criterion(model(batch[0]), batch[1])"
            )
        if scaler is not None and not isinstance(scaler, GradScaler):
            raise TypeError(f"scaler must be a torch.amp.GradScaler, got {scaler!r}")
        self.model, self.loader, self._scaler = model, loader, scaler
        self._loss_fn = batch_function("loss_fn", loss_fn)
        self._size_fn = count_samples if size_fn is None else batch_function("size_fn", size_fn)
        self.steps = self.gradient_evaluations = 0
        self._oracle = Oracle(model, loss_fn, scaler)
        self._check_model(self._oracle)
        self._signature = self._describe_model()
        self.reset()

    @abstractmethod
    def _blank(self) -> dict[str, Tensor]:
        """Return the tensors that the estimator remembers, as they are before the first step."""

    @abstractmethod
    def _propose(self, batch: Any) -> Proposal:
        """Compute a step. The model's one ordinary forward pass comes last, after any rehearsals."""

    def reset(self) -> None:
        """Forget the stored gradients, as after a change of the loss or the data. The counts go on."""
        self._memory: dict[str, Tensor] = {}  # frees the old tensors first
        self._memory = self._blank()
        self._counters = dict.fromkeys(self._COUNTERS, 0)
        self._reached = [False] * len(self._oracle.reached)

    def backward(self, batch: Any) -> Tensor:
        """Replace each parameter's `.grad` with the estimate, and return the batch's loss, detached.

        If this raises, the parameters, their gradients and the estimator are as they were. An estimate that
        is not finite goes into `.grad` but is not remembered, so the step can be skipped.
        """
        self._follow_model()
        oracle = self._oracle
        oracle.reached = self._reached
        torch.clear_autocast_cache()  # an optimizer may have stepped inside the same autocast block
        with torch.enable_grad(), oracle.replicas.local(share_buffers=True):
            proposal = self._propose(batch)
        reached = [bool(n) for n in oracle.replicas.add(list(oracle.reached), oracle.vector.device)]
        if not any(reached):
            raise ValueError("the loss depends on none of the model's trainable parameters")
        oracle.vector.set_gradients(oracle.scaled(proposal.gradient), reached)
        if math.isfinite(proposal.gradient.sum()):
            proposal.commit()
            self._reached = reached
            self.steps += 1
            self.gradient_evaluations += proposal.evaluations
        return proposal.loss.detach()

    def _size(self, batch: Any) -> int:
        size = self._size_fn(batch)
        return checks.integer(
            "the size of a batch", size.item() if isinstance(size, Tensor) else size, minimum=0
        )

    def _mean(self, mean: Tensor, samples: int, source: str = "the batch") -> tuple[Tensor, int]:
        """Return the mean over the samples of all processes, and their number."""
        mean, samples = self._oracle.replicas.mean(mean, samples)
        if not samples:
            raise ValueError(f"{source} holds no samples")
        return mean, samples

    def _describe_model(self) -> list[tuple[Any, ...]]:
        return [(id(p), p.shape, p.dtype, p.device) for p in self.model.parameters() if p.requires_grad]

    def _follow_model(self) -> None:
        """Follow the model to another device or dtype; start afresh if other parameters are trained."""
        signature = self._describe_model()
        if signature == self._signature:
            return
        old, oracle = self._oracle, Oracle(self.model, self._loss_fn, self._scaler)
        self._check_model(oracle)
        self._oracle, self._signature, vector = oracle, signature, oracle.vector
        if (vector.names, vector.shapes) == (old.vector.names, old.vector.shapes):
            self._memory = {
                name: tensor.to(vector.device, vector.dtype if tensor.is_floating_point() else None)
                for name, tensor in self._memory.items()
            }
        else:
            self.reset()
        for parameter in old.vector.params:
            if not parameter.requires_grad:
                parameter.grad = None  # or the optimizer would apply the last estimate for ever

    def _check_model(self, oracle: Oracle) -> None:  # noqa: B027
        """Raise if the estimator cannot serve the model as it is now."""

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the state, as tensors and plain data. It is the same in every process."""
        self._follow_model()
        return {
            "format_version": FORMAT_VERSION,
            "estimator": type(self).__name__,
            "shapes": [list(shape) for shape in self._oracle.vector.shapes],
            "reached": list(self._reached),
            "steps": self.steps,
            "gradient_evaluations": self.gradient_evaluations,
            **self._counters,
            **{name: tensor.clone() for name, tensor in self._memory.items()},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from `state_dict()`, with the options given at construction. A refusal changes nothing."""
        self._follow_model()
        self._check_state(state)
        self._memory = {
            name: state[name].detach().to(tensor.device, tensor.dtype, copy=True)
            for name, tensor in self._memory.items()
        }
        self._counters = {name: int(state[name]) for name in self._COUNTERS}
        self._reached = list(state["reached"])
        self.steps, self.gradient_evaluations = int(state["steps"]), int(state["gradient_evaluations"])

    def _check_state(self, state: Any) -> None:
        if not isinstance(state, Mapping):
            raise TypeError(f"state must be a dict from state_dict(), got {type(state).__name__}")
        name, shapes = type(self).__name__, self._oracle.vector.shapes
        if "estimator" not in state:
            raise ValueError(f"this is not the state of an estimator: its keys are {list(state)[:8]}")
        if (version := state.get("format_version")) != FORMAT_VERSION:
            raise ValueError(
                f"the state has format version {version!r}, and this release reads {FORMAT_VERSION}"
            )
        if state["estimator"] != name:
            raise ValueError(f"the state was saved by {state['estimator']}, and cannot be loaded into {name}")
        counters = ("steps", "gradient_evaluations", *self._COUNTERS)
        if missing := [key for key in ("shapes", "reached", *counters, *self._memory) if key not in state]:
            raise ValueError(f"the state lacks {', '.join(missing)}")
        if state["shapes"] != shapes:
            raise ValueError(
                f"the state is for trainable parameters of shapes {state['shapes']}, not {shapes}"
            )
        reached = state["reached"]
        if not isinstance(reached, list) or [type(flag) for flag in reached] != [bool] * len(shapes):
            raise ValueError(f"the state's reached must be a list of {len(shapes)} booleans, got {reached!r}")
        for key in counters:
            checks.integer(f"the state's {key}", state[key], minimum=0)
        for key, ours in self._memory.items():
            theirs = state[key]
            if not isinstance(theirs, Tensor) or theirs.is_floating_point() != ours.is_floating_point():
                found = getattr(theirs, "dtype", type(theirs).__name__)
                raise TypeError(f"the state's {key} must be a tensor of {ours.dtype}, got {found}")
            if theirs.shape != ours.shape:
                raise ValueError(
                    f"the state's {key} has shape {tuple(theirs.shape)}, not {tuple(ours.shape)}"
                )


def batch_function(name: str, value: Any) -> Callable[[Any], Any]:
    """Return a callable as it is."""
    if not callable(value):
        raise TypeError(f"{name} must be a function of a batch, got {type(value).__name__}")
    return value
