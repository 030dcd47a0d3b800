"""The trainable parameters of a model as one flat vector, on which the estimators do their arithmetic."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torch_splitting._core import checks


class ParameterVector:
    """Moves values between parameters and vectors of at least float32, on the first parameter's device."""

    def __init__(self, model: nn.Module) -> None:
        named = {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}
        if not named:
            raise ValueError("model has no parameter that requires a gradient")
        for name, parameter in named.items():
            if nn.parameter.is_lazy(parameter):
                raise ValueError(f"parameter {name} is not initialised: run the model on a batch first")
            if hasattr(checks.floating(f"parameter {name}", parameter), "device_mesh"):
                raise TypeError(
                    f"parameter {name} is a DTensor: estimators work under DDP, but not under FSDP"
                )
        self.names = list(named)
        self.parameters: list[Tensor] = list(named.values())
        self.shapes = [list(parameter.shape) for parameter in self.parameters]
        self._sizes = [parameter.numel() for parameter in self.parameters]
        self.size = sum(self._sizes)
        self.device = self.parameters[0].device
        self.dtype = (
            torch.float64 if any(p.dtype == torch.float64 for p in self.parameters) else torch.float32
        )

    def zeros(self, *leading: int) -> Tensor:
        """Return a vector of zeros, or a stack of them."""
        return torch.zeros(*leading, self.size, dtype=self.dtype, device=self.device)

    def join(self, tensors: Sequence[Tensor | None], *leading: int) -> Tensor:
        """Return a new vector, or a stack of them, from a tensor for each parameter. None means zeros."""
        pieces = [
            torch.zeros(*leading, size, dtype=self.dtype, device=self.device)
            if tensor is None
            else tensor.to_dense().reshape(*leading, size).to(self.device, self.dtype)
            for tensor, size in zip(tensors, self._sizes, strict=True)
        ]
        return torch.cat(pieces, dim=-1)

    def _split(self, vector: Tensor) -> list[Tensor]:
        pieces = vector.split_with_sizes(self._sizes)
        return [piece.view(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def read(self) -> Tensor:
        """Return a copy of the parameters' values."""
        return self.join([parameter.data for parameter in self.parameters])

    @contextmanager
    def holding(self, point: Tensor, current: Tensor) -> Iterator[None]:
        """Put `point` in the parameters, and `current` back in them whatever happens."""
        try:
            self._write(point)
            yield
        finally:
            self._write(current)

    def _write(self, point: Tensor) -> None:
        # Through `.data`, so that a graph built before the step is still valid once the values are back.
        torch._foreach_copy_([parameter.data for parameter in self.parameters], self._split(point))
        torch.clear_autocast_cache()  # it holds low-precision copies of the values just replaced

    def set_gradients(self, vector: Tensor, reached: Sequence[bool]) -> None:
        """Give each parameter that the loss has reached a copy of its piece, and the others None."""
        for parameter, piece, used in zip(self.parameters, self._split(vector), reached, strict=True):
            dtype = parameter.grad_dtype  # type: ignore[attr-defined]
            parameter.grad = torch.empty_like(parameter, dtype=dtype).copy_(piece) if used else None
