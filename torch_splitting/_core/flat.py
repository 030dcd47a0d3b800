"""Parameters as one flat vector."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torch_splitting._core import checks, shards


class FlatParameters:
    """Moves values between parameters and vectors of at least float32, on the first parameter's device."""

    def __init__(self, named: Mapping[str, Tensor], user: str) -> None:
        if not named:
            raise ValueError(f"{user} got no parameter that requires a gradient")
        for name, param in named.items():
            if nn.parameter.is_lazy(param):
                raise ValueError(f"parameter {name} is not initialised: run the model on a batch first")
            if shards.is_sharded(checks.floating(f"parameter {name}", param)):
                raise TypeError(f"parameter {name} is a DTensor: {user} works under DDP, but not under FSDP")
        if shards.are_flattened(list(named.values())):
            raise TypeError(f"{user} works under DDP, but not on the flat pieces of FullyShardedDataParallel")
        self.names, self.params = list(named), list(named.values())
        self.shapes = [list(param.shape) for param in self.params]
        self._sizes = [param.numel() for param in self.params]
        self.size, self.device = sum(self._sizes), self.params[0].device
        self.dtype = torch.float64 if any(p.dtype == torch.float64 for p in self.params) else torch.float32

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

    def split(self, vector: Tensor) -> list[Tensor]:
        """Return views of a vector, shaped like the parameters."""
        return list(map(Tensor.view, vector.split_with_sizes(self._sizes), self.shapes))

    def read(self) -> Tensor:
        """Return a copy of the parameters' values."""
        return self.join([param.data for param in self.params])

    def write(self, vector: Tensor, *, for_a_while: bool = False) -> None:
        """Set the values. If only `for_a_while`, a graph built before is valid again once they are back."""
        targets = [param.data if for_a_while else param.detach() for param in self.params]
        torch._foreach_copy_(targets, self.split(vector.detach()))
        torch.clear_autocast_cache()  # it holds low-precision copies of the values just replaced

    @contextmanager
    def holding(self, point: Tensor, current: Tensor) -> Iterator[None]:
        """Put `point` in the parameters, and `current` back in them whatever happens."""
        try:
            self.write(point, for_a_while=True)
            yield
        finally:
            self.write(current, for_a_while=True)

    def set_gradients(self, vector: Tensor, reached: Sequence[bool]) -> None:
        """Give each parameter that the loss has reached a copy of its piece, and the others None."""
        for param, piece, used in zip(self.params, self.split(vector), reached, strict=True):
            dtype = param.grad_dtype  # type: ignore[attr-defined]
            param.grad = torch.empty_like(param, dtype=dtype).copy_(piece) if used else None
