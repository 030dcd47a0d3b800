"""The processes that train one model under `DistributedDataParallel`.

An estimator turns DDP's own reduction off and reduces once a step itself. That takes one exchange for the two
gradients of a batch and one for a whole pass, weights each process by its samples, and lets shards be uneven.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel


class Replicas:
    """The process group of the model's DDP wrapper; without a wrapper, this process alone."""

    def __init__(self, model: nn.Module) -> None:
        self._wrappers = [module for module in model.modules() if isinstance(module, DistributedDataParallel)]
        if any(wrapper.static_graph for wrapper in self._wrappers):
            raise ValueError(
                "DistributedDataParallel(static_graph=True) cannot run without its own reduction, which an "
                "estimator replaces: leave static_graph off"
            )
        self._group = self._wrappers[0].process_group if self._wrappers else None
        self.count = dist.get_world_size(self._group) if self._wrappers else 1

    @contextmanager
    def local(self, *, share_buffers: bool) -> Iterator[None]:
        """Run the model with no gradient reduction, and with DDP's broadcast of buffers only if asked."""
        before = [(w.require_backward_grad_sync, w.require_forward_param_sync) for w in self._wrappers]
        for wrapper in self._wrappers:
            wrapper.require_backward_grad_sync = False
            wrapper.require_forward_param_sync &= share_buffers
        try:
            yield
        finally:
            for wrapper, (gradients, buffers) in zip(self._wrappers, before, strict=True):
                wrapper.require_backward_grad_sync = gradients
                wrapper.require_forward_param_sync = buffers or share_buffers

    def add(self, numbers: list[int], device: torch.device) -> list[int]:
        """Return the sums of integers over the processes."""
        if self.count == 1:
            return numbers
        sums = torch.tensor(numbers, dtype=torch.int64, device=device)
        dist.all_reduce(sums, group=self._group)
        return sums.tolist()

    def mean(self, mean: Tensor, samples: int) -> tuple[Tensor, int]:
        """Turn each process's mean over its samples into the mean over all of them, and their number."""
        if self.count == 1:
            return mean, samples
        (total,) = self.add([samples], mean.device)
        share = mean * (samples / total) if samples else torch.zeros_like(mean)
        dist.all_reduce(share, group=self._group)
        return share, total

    def concatenate(self, rows: Tensor) -> Tensor:
        """Return the rows of every process, in the order of their ranks."""
        if self.count == 1:
            return rows
        rank = dist.get_rank(self._group)
        lengths = self.add([len(rows) * (other == rank) for other in range(self.count)], rows.device)
        padded = rows.new_zeros(max(lengths), *rows.shape[1:])
        padded[: len(rows)] = rows
        parts = [torch.empty_like(padded) for _ in lengths]
        dist.all_gather(parts, padded, group=self._group)
        return torch.cat([part[:length] for part, length in zip(parts, lengths, strict=True)])
