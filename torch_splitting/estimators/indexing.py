"""Batches that say which samples they hold, as `SAGA` and `SAG` need."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, overload

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_splitting.estimators._loaders import has_indices, rebuild


class Indexed(NamedTuple):
    """A batch with its identity. Every estimator accepts one, and gives `loss_fn` the batch alone.

    Attributes:
        indices: The positions of the samples in the data set, or of the batch in a list of batches.
        batch: The batch as the original loader gives it.
    """

    indices: Tensor
    batch: Any


@overload
def indexed(loader: DataLoader) -> DataLoader: ...
@overload
def indexed(loader: Sequence[Any]) -> list[Indexed]: ...
def indexed(loader: DataLoader | Sequence[Any]) -> DataLoader | list[Indexed]:
    """Return a loader with the same sampler and settings, whose batches are `Indexed`.

    Args:
        loader: A `DataLoader` over a map-style data set, or a list of batches.

    Examples:
        >>> loader = torch.utils.data.DataLoader(torch.tensor([5.0, 6.0, 7.0]), batch_size=2)
        >>> list(indexed(loader))[1]
        Indexed(indices=tensor([2]), batch=tensor([7.]))
    """
    if isinstance(loader, Sequence):
        return [
            Indexed(torch.tensor(position), without_indices(batch)) for position, batch in enumerate(loader)
        ]
    check_indexable(loader)
    if isinstance(loader.dataset, _KeyedDataset):
        return loader
    if loader.batch_size is None and loader.batch_sampler is not None:
        batching: dict[str, Any] = {"batch_sampler": loader.batch_sampler}
    else:
        batching = {"sampler": loader.sampler, "batch_size": loader.batch_size, "drop_last": loader.drop_last}
    dataset, collate = _KeyedDataset(loader.dataset), _KeyedCollate(loader.collate_fn)
    return rebuild(loader, dataset=dataset, collate_fn=collate, **batching)


def without_indices(batch: Any) -> Any:
    """Return what `loss_fn` takes."""
    return batch.batch if isinstance(batch, Indexed) else batch


def check_indexable(loader: Any) -> None:
    """Refuse a loader whose samples have no indices."""
    if not has_indices(loader):
        over = f" over {type(loader.dataset).__name__}" if hasattr(loader, "dataset") else ""
        raise TypeError(
            "loader must be a plain DataLoader over a map-style data set, or a list of batches, for its "
            f"samples to have indices; got {type(loader).__name__}{over}"
        )


@dataclass(eq=False)
class _KeyedDataset(Dataset):
    dataset: Any

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, key: Any) -> tuple[Any, Any]:
        return key, self.dataset[key]

    def __getitems__(self, keys: list[int]) -> tuple[list[int], Any]:
        fetch = getattr(self.dataset, "__getitems__", None)
        return keys, fetch(keys) if fetch else [self.dataset[key] for key in keys]


@dataclass
class _KeyedCollate:
    collate: Callable[[Any], Any]

    def __call__(self, fetched: tuple[Any, Any]) -> Indexed:
        keys, samples = fetched
        return Indexed(torch.as_tensor(keys, dtype=torch.int64), self.collate(samples))
