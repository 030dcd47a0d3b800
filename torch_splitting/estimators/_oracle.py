"""Gradients of the user's loss as flat vectors: of a batch, or of each of its samples."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.amp import GradScaler

from torch_splitting._core.flat import FlatParameters
from torch_splitting.estimators._batches import map_rows, tensors_of
from torch_splitting.estimators._rehearsal import same_buffers, same_randomness
from torch_splitting.estimators._replicas import Replicas


class _Loss(nn.Module):
    """`loss_fn` as a module that owns the model, so that `functional_call` can substitute its parameters."""

    def __init__(self, model: nn.Module, loss_fn: Callable[[Any], Tensor]) -> None:
        super().__init__()
        self.model = model
        self.call = lambda batch: loss_fn(batch)  # wrapped, so that a module is not registered as a child

    def forward(self, batch: Any) -> Tensor:
        loss = self.call(batch)
        if not isinstance(loss, Tensor):
            raise TypeError(f"loss_fn must return a tensor, got {type(loss).__name__}")
        if loss.numel() != 1:
            raise ValueError(f"loss_fn must return the batch's mean loss, got shape {tuple(loss.shape)}")
        return loss


def _check_graph(loss: Tensor) -> None:
    """Refuse reentrant checkpointing, whose parameters `torch.autograd.grad` would take for unused."""
    pending, seen = [loss.grad_fn], set()
    while pending:
        if (node := pending.pop()) is None or node in seen:
            continue
        if node.name() == "CheckpointFunctionBackward":
            raise ValueError("an estimator needs activation checkpointing to have use_reentrant=False")
        seen.add(node)
        pending += [child for child, _ in node.next_functions]


class Oracle:
    """Differentiates `loss_fn` without touching `.grad`.

    Attributes:
        reached: For each parameter, whether any gradient has reached it.
    """

    def __init__(self, model: nn.Module, loss_fn: Callable[[Any], Tensor], scaler: GradScaler | None) -> None:
        trained = {name: param for name, param in model.named_parameters() if param.requires_grad}
        self.vector = FlatParameters(trained, "an estimator")
        self.replicas = Replicas(model)
        self.modules = list(model.modules())
        self.reached = [False] * len(self.vector.params)
        self._loss = _Loss(model, loss_fn)
        self._scaler = scaler
        self._can_vectorize: bool | None = None

    @contextmanager
    def rehearsal(self) -> Iterator[None]:
        """Run the model in this process alone, without moving its buffers or the global generators."""
        with (
            same_randomness(self.vector.params),
            same_buffers(self.modules),
            self.replicas.local(share_buffers=False),
        ):
            yield

    def scaled(self, tensor: Tensor) -> Tensor:
        """Multiply by the scale of the `GradScaler`, if there is one."""
        return tensor if self._scaler is None else self._scaler.scale(tensor)

    def loss(self, batch: Any) -> Tensor:
        """Return the loss of a batch."""
        return self._loss.forward(batch)

    def gradient(self, batch: Any) -> tuple[Tensor, Tensor]:
        """Return the loss of a batch and its gradient."""
        loss = self.loss(batch)
        return loss, self._flatten(self._differentiate(loss, self.vector.params))

    def sample_gradients(self, batch: Any, samples: int, vectorize: bool) -> tuple[Tensor, Tensor]:
        """Return the mean loss of a batch and a matrix whose rows are the gradients of its samples."""
        if not vectorize or self._can_vectorize is False:
            return self._one_by_one(batch, samples)
        if self._can_vectorize is None:
            try:
                with self.rehearsal():
                    self._all_at_once(batch, samples)
            except RuntimeError as error:
                result = self._one_by_one(batch, samples)  # a fault in the loss itself is raised here
                self._can_vectorize = False
                warnings.warn(
                    f"taking gradients one sample at a time, as torch.vmap cannot run this loss: {error}\n"
                    "vectorize=False silences this warning, and FixedBatchSampler is much faster.",
                    stacklevel=5,
                )
                return result
            self._can_vectorize = True
        return self._all_at_once(batch, samples)

    def _one_by_one(self, batch: Any, samples: int) -> tuple[Tensor, Tensor]:
        losses, rows = [], self.vector.zeros(samples)
        for sample in range(samples):
            with ExitStack() as stack:
                if sample < samples - 1:  # buffers move once a step
                    stack.enter_context(same_buffers(self.modules))
                    stack.enter_context(self.replicas.local(share_buffers=False))
                loss, rows[sample] = self.gradient(map_rows(lambda t, at=sample: t[at : at + 1], batch))  # type: ignore[misc]
            losses.append(loss.detach())
        return torch.stack(losses).mean(), rows

    def _all_at_once(self, batch: Any, samples: int) -> tuple[Tensor, Tensor]:
        """Give each sample its own view of the parameters, so that one backward pass keeps them apart."""
        parameters = self.vector.params
        views = [
            parameter.detach().expand(samples, *parameter.shape).requires_grad_() for parameter in parameters
        ]
        names = [f"model.{name}" for name in self.vector.names]

        def sample_loss(values: list[Tensor], rows: list[Tensor]) -> Tensor:
            remaining = iter(rows)
            sample = map_rows(lambda _: next(remaining).unsqueeze(0), batch)
            return torch.func.functional_call(self._loss, dict(zip(names, values, strict=True)), (sample,))

        losses = torch.vmap(sample_loss, randomness="different")(views, tensors_of(batch))
        gradients = self._differentiate(losses.sum(), views + parameters)
        if any(gradient is not None for gradient in gradients[len(views) :]):
            raise RuntimeError("it holds references to parameters instead of reading them from the model")
        return losses.mean(), self._flatten(gradients[: len(views)], samples)

    def _differentiate(self, loss: Tensor, inputs: list[Tensor]) -> Sequence[Tensor | None]:
        if not loss.requires_grad:
            raise ValueError(
                "the loss does not require a gradient: loss_fn must not detach it or turn autograd off"
            )
        if not any(self.reached):
            _check_graph(loss)
        with ExitStack() as stack:
            if torch.is_autocast_enabled(loss.device.type):  # autocast is for forward passes only
                stack.enter_context(torch.autocast(loss.device.type, enabled=False))
            return torch.autograd.grad(self.scaled(loss), inputs, allow_unused=True)

    def _flatten(self, gradients: Sequence[Tensor | None], *leading: int) -> Tensor:
        self.reached = [was or now is not None for was, now in zip(self.reached, gradients, strict=True)]
        flat = self.vector.join(gradients, *leading)
        return flat if self._scaler is None else flat.div_(self.scaled(flat.new_ones(())))
