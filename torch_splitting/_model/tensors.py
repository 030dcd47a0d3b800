"""A model's parameters and buffers: their names, their owners, and those that `exclude` names."""

import collections
from collections.abc import Iterable
from fnmatch import fnmatchcase

from torch import Tensor, nn

Exclusions = str | nn.Module | Iterable[str | nn.Module]


def tensors_of(model: nn.Module) -> dict[str, Tensor]:
    """Return the parameters and buffers by name. A shared one stands once."""
    return dict(model.named_parameters()) | dict(model.named_buffers())


def names_of(model: nn.Module) -> dict[int, str]:
    """Return the name of each parameter and buffer, by its `id`."""
    return {id(tensor): name for name, tensor in tensors_of(model).items()}


def own_tensors(module: nn.Module) -> dict[str, Tensor]:
    """Return a module's parameters and buffers, without those of its children."""
    return {key: x for key, x in (module._parameters | module._buffers).items() if x is not None}


def owners(model: nn.Module) -> collections.Counter[Tensor]:
    """Count the modules that hold each parameter. One with several is tied."""
    return collections.Counter(x for module in model.modules() for x in module.parameters(recurse=False))


def joined(*names: str) -> str:
    """Return the dotted name of something inside a module, whose own name may be empty."""
    return ".".join(name for name in names if name)


def matching(model: nn.Module, pattern: str) -> set[Tensor]:
    """Return the parameters that have this name, or lie in a module that has. `*` is a wildcard."""
    named = model.named_parameters(remove_duplicate=False)
    return {x for name, x in named if fnmatchcase(name, pattern) or fnmatchcase(name, pattern + ".*")}


def listed(exclude: Exclusions) -> list[str | nn.Module]:
    """Return the items of an `exclude` argument."""
    return [exclude] if isinstance(exclude, str | nn.Module) else list(exclude)


def excluded(model: nn.Module, exclude: Exclusions) -> set[Tensor]:
    """Return the parameters that an `exclude` argument names."""
    named: set[Tensor] = set()
    for item in listed(exclude):
        found: set[Tensor]
        if isinstance(item, nn.Module):
            found = set(model.parameters())
            found.intersection_update(item.parameters())
        elif isinstance(item, str):
            found = matching(model, item)
        else:
            raise TypeError(f"exclude takes names and modules, got {type(item).__name__}")
        if not found:
            raise ValueError(f"exclude: {item!r} matches no parameter of the model")
        named |= found
    return named
