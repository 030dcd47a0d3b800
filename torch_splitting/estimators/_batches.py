"""Looking inside a batch: a tensor, or tensors nested in tuples, lists, mappings and dataclasses."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

from torch import Tensor


def map_rows(function: Callable[[Tensor], Any], batch: Any) -> Any:
    """Rebuild a batch with `function` applied to each tensor that has a first dimension."""
    if isinstance(batch, Tensor):
        return function(batch) if batch.dim() else batch
    if isinstance(batch, tuple | list):
        items = [map_rows(function, item) for item in batch]
        return type(batch)(*items) if hasattr(batch, "_fields") else type(batch)(items)
    if isinstance(batch, Mapping):
        mapping = copy.copy(batch) if isinstance(batch, MutableMapping) else {}
        for key, value in batch.items():
            mapping[key] = map_rows(function, value)
        return mapping
    if dataclasses.is_dataclass(batch) and not isinstance(batch, type):
        record = copy.copy(batch)
        for field in dataclasses.fields(batch):
            object.__setattr__(record, field.name, map_rows(function, getattr(batch, field.name)))
        return record
    return batch


def tensors_of(batch: Any) -> list[Tensor]:
    """Return the tensors that `map_rows` visits, in its order."""
    found: list[Tensor] = []
    map_rows(found.append, batch)
    return found


def count_samples(batch: Any) -> int:
    """Return the first dimension that the tensors of a batch share."""
    sizes = {tensor.shape[0] for tensor in tensors_of(batch)}
    if len(sizes) != 1:
        found = (
            f"its tensors have first dimensions {sorted(sizes)}" if sizes else "it holds no tensor of rows"
        )
        raise ValueError(
            f"cannot count the samples in a batch of type {type(batch).__name__}: {found}. "
            "Pass size_fn, a function from a batch to its number of samples"
        )
    return sizes.pop()
