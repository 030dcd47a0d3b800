"""What the rows of a gradient table stand for, and whether the table fits in memory."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from torch_splitting.estimators._loaders import key_sampler
from torch_splitting.estimators.indexing import check_indexable
from torch_splitting.estimators.samplers import FixedBatchSampler

_OF_SINGLE_ITEMS = (DistributedSampler, RandomSampler, SequentialSampler, SubsetRandomSampler)


class Rows:
    """One row for each batch if the loader's batches never change, and otherwise one for each sample.

    Attributes:
        count: The number of rows.
        per_sample: Whether a row stands for a sample.
        reshuffles: Whether the loader draws from the whole of its data set, whatever other processes do.
    """

    def __init__(self, loader: Any) -> None:
        self.per_sample = self.reshuffles = False
        if isinstance(loader, Sequence):
            self._row_of = torch.arange(len(loader))
        else:
            check_indexable(loader)
            self._row_of = self._assign(key_sampler(loader), len(loader.dataset))
        if not len(self._row_of):
            raise ValueError("loader holds no samples")
        self.count = int(self._row_of.max()) + 1

    def _assign(self, sampler: Any, size: int) -> Tensor:
        inner = sampler.sampler if type(sampler) is BatchSampler else sampler
        if isinstance(inner, WeightedRandomSampler):
            raise ValueError(
                "a gradient table gives every sample the same weight, which would undo the loader's "
                "WeightedRandomSampler: put the weights in the loss instead"
            )
        row_of = torch.arange(size)
        if isinstance(sampler, FixedBatchSampler):
            if sampler.num_samples > size:
                raise ValueError(
                    f"the sampler is for {sampler.num_samples} samples, but the data set has {size}"
                )
            row_of = row_of[: sampler.num_samples]
            for row, batch in enumerate(sampler.batches):
                row_of[batch] = row
        elif inner is not sampler and type(inner) is SequentialSampler:
            row_of //= sampler.batch_size
        elif not isinstance(sampler, _OF_SINGLE_ITEMS):  # with batch_size=None, each item is a whole batch
            self.per_sample, self.reshuffles = True, type(inner) is RandomSampler
        return row_of

    def find(self, indices: Any) -> Tensor:
        """Return the row of each sample or, in a table of batches, the one row of the batch."""
        indices = torch.as_tensor(indices).cpu()
        if indices.is_floating_point() or indices.is_complex() or indices.dtype == torch.bool:
            raise TypeError(f"the indices of a batch must be integers, got {indices.dtype}")
        indices = indices.reshape(-1).long()
        if not len(indices):
            raise ValueError("the batch holds no samples")
        low, high = map(int, indices.aminmax())
        if low < 0 or high >= len(self._row_of):
            raise ValueError(
                f"index {low if low < 0 else high} is outside the loader's 0 to {len(self._row_of) - 1}"
            )
        rows = self._row_of[indices]
        if self.per_sample:
            return rows
        if len(set(rows.tolist())) > 1:
            raise ValueError(
                "the table has one row for each of its loader's fixed batches, and this batch mixes several: "
                "give the estimator the loader that the training loop reads"
            )
        return rows[:1]


def free_memory(device: torch.device) -> int | None:
    """Return the bytes that a new tensor could take, or None where the system does not say."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    bounds = []
    with suppress(AttributeError, ValueError, OSError):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path, pattern, unit in (
        ("/proc/meminfo", r"MemAvailable:\s*(\d+)", 1024),
        ("/sys/fs/cgroup/memory.max", r"(\d+)", 1),  # a container's limit
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"(\d+)", 1),
    ):
        with suppress(OSError):
            bounds += [int(number) * unit for number in re.findall(pattern, Path(path).read_text())]
    return min(bounds, default=None)


def readable(size: float) -> str:
    """Return a number of bytes with its unit."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"
