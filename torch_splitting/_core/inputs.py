"""What an example input is, and the tensors inside an input or an output."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor


class Call(NamedTuple):
    """The arguments of a call that has both kinds."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]


Example = Tensor | tuple[Any, ...] | Mapping[str, Any] | list[Any]


def as_arguments(example: Example) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the arguments of a call, given a tensor, a tuple of arguments or a mapping of keywords."""
    if isinstance(example, Call):
        return example.args, example.kwargs
    if isinstance(example, Mapping):
        return (), dict(example)
    if isinstance(example, tuple):
        return example, {}
    return (example,), {}


def tensors_in(value: Any) -> Iterator[Tensor]:
    """Yield the tensors in nested sequences, mappings and dataclasses."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(item)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield from tensors_in([getattr(value, field.name, None) for field in dataclasses.fields(value)])


def mapped(function: Callable[[Tensor], Any], value: Any) -> Any:
    """Apply a function to the tensors in plain lists, tuples and dicts, and leave all else as it is."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) is dict:
        return {key: mapped(function, item) for key, item in value.items()}
    return type(value)(mapped(function, item) for item in value) if type(value) in (list, tuple) else value
