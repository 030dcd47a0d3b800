"""What an example input is."""

from collections.abc import Mapping
from typing import Any


def as_arguments(example: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the arguments of a call, given a tensor, a tuple of arguments or a mapping of keywords."""
    if isinstance(example, Mapping):
        return (), dict(example)
    return example if isinstance(example, tuple) else (example,), {}
