"""The processes that fit one model together, each on its own share of the batches."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torch_splitting._core.shards import in_process_group

T = TypeVar("T")

# How long a process waits for the others to call too. A program may have only one of them call, and that
# must not hang. Processes that have each loaded the same model seldom lie further apart than this.
PATIENCE_SECONDS = 120.0


class _Failure(NamedTuple):
    """What a process sends in place of its value once it has raised."""

    message: str


class OtherProcessFailed(RuntimeError):
    """Another process has raised, so this one cannot go on."""


class Team:
    """All the processes of `torch.distributed`, or this one alone. Each must make the same calls."""

    def __init__(self, distributed: bool | None) -> None:
        self.is_alone = distributed is False or not in_process_group()
        if not self.is_alone and distributed is None and not _all_arrive():
            self.is_alone = True
            warnings.warn(
                f"the other processes did not call within {PATIENCE_SECONDS:.0f} s, so this one uses its own "
                "batches alone. Say distributed=False if that is meant, or distributed=True to wait",
                stacklevel=3,
            )
        self.rank = 0 if self.is_alone else dist.get_rank()

    def gather(self, value: T) -> list[T]:
        """Return each process's value. It has to be small, and free of tensors that are not on the CPU."""
        if self.is_alone:
            return [value]
        values = [value] * dist.get_world_size()
        dist.all_gather_object(values, value)
        for rank, each in enumerate(values):
            if isinstance(each, _Failure) and not isinstance(value, _Failure):
                raise OtherProcessFailed(f"process {rank} has raised {each.message}")
        return values

    def total(self, tensor: Tensor) -> Tensor:
        """Return the sum of a tensor over the processes."""
        if self.is_alone:
            return tensor
        self.gather(None)  # which hears of a failure
        carried = _on_the_backends_device(tensor)
        dist.all_reduce(carried)
        return carried.to(tensor.device)

    def means(self, tensors: list[Tensor]) -> list[Tensor]:
        """Return the mean of each tensor over the processes. They are sent as one."""
        if self.is_alone:
            return tensors
        flat = torch.cat([x.flatten().to(tensors[0].device) for x in tensors])
        parts = (self.total(flat) / dist.get_world_size()).split([x.numel() for x in tensors])
        return [part.view(x.shape).to(x) for part, x in zip(parts, tensors, strict=True)]

    def of_first(self, tensor: Tensor) -> Tensor:
        """Return the first process's tensor, since another processor may round otherwise."""
        return self.total(tensor if self.rank == 0 else torch.zeros_like(tensor))

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """Have an error in one process raise in the others too, which would otherwise wait for it."""
        try:
            yield
            self.gather(None)
        except OtherProcessFailed:
            raise
        except Exception as error:
            with contextlib.suppress(RuntimeError):  # the connection may be what has failed
                self.gather(_Failure(f"{type(error).__name__}: {error}"))
            raise


def _on_the_backends_device(tensor: Tensor) -> Tensor:
    needs_gpu = dist.get_backend() == "nccl" and not tensor.is_cuda
    return (tensor.cuda() if needs_gpu else tensor).contiguous()


def _all_arrive() -> bool:
    """Wait for the other processes. The first to see all of them, or to lose patience, decides for all."""
    store = dist.PrefixStore("torch_splitting", dist.distributed_c10d._get_default_store())
    meeting = store.add("meetings", 0)
    store.add(f"arrived at {meeting}", 1)
    deadline = time.monotonic() + PATIENCE_SECONDS

    def all_are_here() -> bool:
        return store.add(f"arrived at {meeting}", 0) >= dist.get_world_size()

    while not (all_are_here() or time.monotonic() > deadline or store.check([f"outcome of {meeting}"])):
        time.sleep(0.01)
    outcome = store.compare_set(f"outcome of {meeting}", "", "together" if all_are_here() else "alone")
    if store.add(f"left {meeting}", 1) == 1:
        store.add("meetings", 1)
    return outcome == b"together"
