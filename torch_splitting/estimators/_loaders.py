"""Reading the data a second time without disturbing the loop that is reading it now.

Iterating the user's `DataLoader` again would reset the one iterator of its persistent workers, advance its
generator and skip what `drop_last` drops. So a pass gets a loader of its own, over the same data set.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    Sampler,
    SequentialSampler,
)

from torch_splitting.estimators.samplers import FixedBatchSampler, RandomSizeBatchSampler, even_batches

_SETTINGS = (
    "dataset",
    "collate_fn",
    "generator",
    "in_order",
    "multiprocessing_context",
    "num_workers",
    "persistent_workers",
    "pin_memory",
    "prefetch_factor",
    "timeout",
    "worker_init_fn",
)


def is_plain(loader: Any) -> bool:
    """Whether this is a `DataLoader` that its settings describe: one with no `__iter__` of its own."""
    return getattr(type(loader), "__iter__", None) is DataLoader.__iter__


def has_indices(loader: Any) -> bool:
    """Whether this is a plain `DataLoader` over a map-style data set."""
    return is_plain(loader) and not isinstance(loader.dataset, IterableDataset)


def key_sampler(loader: DataLoader) -> Any:
    """Return the sampler that yields one item for each batch."""
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def rebuild(loader: DataLoader, **changes: Any) -> DataLoader:
    """Return a loader with the same settings but for `changes`, which must say how to sample and batch."""
    return DataLoader(**{name: getattr(loader, name) for name in _SETTINGS} | changes)


def check_loader(loader: Any) -> None:
    """Refuse what cannot be read again from inside a loop over it."""
    if isinstance(loader, Iterator) or not isinstance(loader, Iterable) or isinstance(loader, torch.Tensor):
        raise TypeError(
            "loader must be a DataLoader, a list of batches or another iterable of batches that can be read "
            f"more than once, got {type(loader).__name__}"
        )
    if not is_plain(loader) and getattr(loader, "persistent_workers", False):
        raise ValueError(
            f"a full pass would reset the persistent workers of this {type(loader).__name__}: "
            "give the estimator a second loader, with persistent_workers=False"
        )


def one_pass(
    loader: Any, generator: torch.Generator, size: int | None, processes: int
) -> tuple[Iterable[Any], float]:
    """Return this process's batches for a pass, and the number of samples after which to stop reading them.

    Args:
        loader: The user's loader.
        generator: The source of every random choice.
        size: The samples wanted from all processes together, random where the loader allows it; None for all.
        processes: The number of processes.
    """
    limit = math.inf if size is None else size / processes
    if isinstance(loader, Sequence) and size is not None:
        order = torch.randperm(len(loader), generator=generator).tolist()
        return (loader[position] for position in order), limit
    if not is_plain(loader):
        return loader, limit
    if has_indices(loader):
        sampler = key_sampler(loader)
        if (keys := _keys_of_dataset(sampler, generator, size, processes)) is not None:
            limit = math.inf
        else:
            keys = _keys_of_epoch(sampler, generator, size)
        collated = loader.batch_sampler is not None
        batching: dict[str, Any] = (
            {"batch_sampler": keys} if collated else {"sampler": keys, "batch_size": None}
        )
    else:
        batching = {"batch_size": loader.batch_size, "drop_last": loader.drop_last}
    return rebuild(loader, generator=generator, persistent_workers=False, in_order=True, **batching), limit


def _keys_of_dataset(
    sampler: Any, generator: torch.Generator, size: int | None, processes: int
) -> list[Any] | None:
    """Return exactly the batches of a pass, if the sampler is known to draw evenly from its data set."""
    inner = sampler.sampler if type(sampler) is BatchSampler else None
    shuffle, rank, replicas = True, 0, 1
    if isinstance(sampler, RandomSizeBatchSampler):
        samples, batch_size = torch.arange(sampler.num_samples), sampler.num_samples
    elif isinstance(sampler, FixedBatchSampler):
        samples, batch_size = torch.arange(sampler.num_samples), sampler.batch_size
        rank, replicas = sampler.rank, sampler.num_replicas
    elif type(inner) is DistributedSampler:  # its own epoch repeats or drops samples to even out the shards
        samples, batch_size = torch.arange(len(inner.dataset)), sampler.batch_size  # type: ignore[arg-type]
        shuffle, rank, replicas = inner.shuffle, inner.rank, inner.num_replicas
    elif type(inner) in (RandomSampler, SequentialSampler):
        samples, batch_size = torch.arange(len(inner.data_source)), sampler.batch_size  # type: ignore[union-attr]
        shuffle = type(inner) is RandomSampler
    else:
        return None
    if shuffle or size is not None:  # BatchNorm must see batches like those of training, not sorted ones
        samples = samples[torch.randperm(len(samples), generator=generator)]
    if size is not None:
        samples = samples[: math.ceil(size * replicas / processes)]
    # Even batches, because BatchNorm cannot take the lone sample that `drop_last` was there to drop.
    shares = (batch[rank::replicas].tolist() for batch in even_batches(samples, batch_size * replicas))
    return [share for share in shares if share]


def _keys_of_epoch(sampler: Any, generator: torch.Generator, size: int | None) -> list[Any]:
    """Return the batches of one epoch of a sampler whose rule is unknown."""
    sampler = _twin(sampler, generator)
    if type(sampler) is BatchSampler:
        samples = list(sampler.sampler)
        batches = even_batches(torch.arange(len(samples)), sampler.batch_size)
        keys = [[samples[position] for position in batch.tolist()] for batch in batches if len(batch)]
    else:
        keys = list(sampler)
    if size is None:
        return keys
    return [keys[position] for position in torch.randperm(len(keys), generator=generator).tolist()]


def _twin(sampler: Any, generator: torch.Generator) -> Any:
    """Return a shallow copy of a sampler, and of those inside it, that draws from `generator`."""
    twin = copy.copy(sampler)
    for name, value in list(getattr(twin, "__dict__", {}).items()):
        if isinstance(value, torch.Generator) or (name == "generator" and value is None):
            setattr(twin, name, generator)
        elif isinstance(value, Sampler):
            setattr(twin, name, _twin(value, generator))
    return twin
