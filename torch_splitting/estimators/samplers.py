"""Batch samplers for `DataLoader(dataset, batch_sampler=...)`."""

import math
import random
from collections.abc import Iterator, Sized

import torch
from torch import Tensor
from torch.utils.data import Sampler

from torch_splitting._core import checks


def private_generator(seed: int, stream: int | str) -> torch.Generator:
    """Return a generator that depends on its arguments alone, so that there is no state to save."""
    return torch.Generator().manual_seed(random.Random(f"{seed}/{stream}").getrandbits(63))


def even_batches(order: Tensor, batch_size: int) -> tuple[Tensor, ...]:
    """Cut indices into the fewest batches of at most `batch_size`, whose sizes differ by at most 1."""
    return order.tensor_split(max(1, math.ceil(len(order) / batch_size)))


class _EpochSampler(Sampler[list[int]]):
    def __init__(self, dataset: Sized | int, seed: int) -> None:
        size = len(dataset) if isinstance(dataset, Sized) else dataset
        self.num_samples = checks.integer("the size of dataset", size, minimum=1)
        self.seed = checks.integer("seed", seed)
        self.epoch = 0

    def set_epoch(self, epoch: int) -> None:
        """Make the next epoch this one. Epochs count up by themselves, so only a resumed run needs it."""
        self.epoch = checks.integer("epoch", epoch, minimum=0)

    def _start_epoch(self) -> torch.Generator:
        self.epoch += 1
        return private_generator(self.seed, self.epoch)


class RandomSizeBatchSampler(_EpochSampler):
    """The batches of the SDR paper: a size drawn uniformly from 1 to N, then that many distinct samples.

    Their mean gradient is unbiased, but its variance does not vanish at the solution. With a constant step
    the error levels off, in proportion to the step.

    Args:
        dataset: The data set, or its size N.
        num_batches: The batches in one epoch.
        seed: Fixes the batches of every epoch.

    Reference:
        Li et al., 2024, doi:10.12677/orf.2024.146516, step 2 of Algorithm 1.

    Examples:
        >>> sampler = RandomSizeBatchSampler(100, num_batches=3)
        >>> loader = torch.utils.data.DataLoader(torch.randn(100, 5), batch_sampler=sampler)
        >>> [1 <= len(batch) <= 100 for batch in loader]
        [True, True, True]
    """

    def __init__(self, dataset: Sized | int, num_batches: int, *, seed: int = 0) -> None:
        super().__init__(dataset, seed)
        self.num_batches = checks.integer("num_batches", num_batches, minimum=1)

    def __len__(self) -> int:
        return self.num_batches

    def __iter__(self) -> Iterator[list[int]]:
        generator = self._start_epoch()
        for _ in range(self.num_batches):
            size = int(torch.randint(1, self.num_samples + 1, (), generator=generator))
            yield torch.randperm(self.num_samples, generator=generator)[:size].tolist()


class FixedBatchSampler(_EpochSampler):
    """Deal the samples into random batches once, and visit those batches in a new order every epoch.

    With it, `SAGA` and `SAG` keep one gradient for each batch instead of one for each sample.

    Args:
        dataset: The data set, or its size.
        batch_size: The most samples in a batch, for each process. Batch sizes differ by at most 1.
        replacement: Draw each step's batch independently, instead of each batch once an epoch.
        seed: Fixes the batches and their orders. It must be the same in every process.
        num_replicas: The number of processes that share each batch.
        rank: Which of them this is.

    Examples:
        >>> sampler = FixedBatchSampler(10, batch_size=4)
        >>> sorted(sampler) == sorted(sampler), sorted(map(len, sampler))
        (True, [3, 3, 4])
    """

    def __init__(
        self,
        dataset: Sized | int,
        batch_size: int,
        *,
        replacement: bool = False,
        seed: int = 0,
        num_replicas: int = 1,
        rank: int = 0,
    ) -> None:
        super().__init__(dataset, seed)
        self.batch_size = checks.integer("batch_size", batch_size, minimum=1)
        self.replacement = checks.choice("replacement", replacement, (False, True))
        self.num_replicas = checks.integer("num_replicas", num_replicas, minimum=1)
        self.rank = checks.integer("rank", rank, minimum=0)
        if rank >= num_replicas:
            raise ValueError(f"rank must be below num_replicas={num_replicas}, got {rank}")
        order = torch.randperm(self.num_samples, generator=private_generator(self.seed, "batches"))
        self.batches = even_batches(order, batch_size * num_replicas)
        if len(self.batches[-1]) < num_replicas:
            raise ValueError(
                f"{self.num_samples} samples with batch_size={batch_size} leave one of the "
                f"{num_replicas} processes an empty batch"
            )

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[list[int]]:
        generator, count = self._start_epoch(), len(self)
        if self.replacement:
            order = torch.randint(count, (count,), generator=generator)
        else:
            order = torch.randperm(count, generator=generator)
        for position in order.tolist():
            yield self.batches[position][self.rank :: self.num_replicas].tolist()
