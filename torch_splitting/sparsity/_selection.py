"""Which of a model's parameters a grouping takes, and the groups that hold the others."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from torch_splitting.sparsity import _layers

Exclusions = str | nn.Module | Iterable[str | nn.Module]
Group = dict[str, Any]


def scales(model: nn.Module) -> list[Tensor]:
    """Return the matrices that are vectors in all but shape: scales, magnitudes and class tokens."""
    others = {weight.tensor for weight in _layers.weights(model)} | set(_layers.embeddings(model))
    return [x for x in _layers.matrices(model) if x not in others and x.numel() == max(x.shape)]


def trained_matrices(model: nn.Module, skipped: set[Tensor]) -> list[Tensor]:
    return [x for x in _layers.matrices(model) if x.requires_grad and x not in skipped]


def with_the_rest(model: nn.Module, groups: list[Group], undecayed: Iterable[Tensor] = ()) -> list[Group]:
    """Add a group of the other matrices, and one of all else, which gets no weight decay."""
    taken = {x for group in groups for x in group["params"]}
    dense = trained_matrices(model, taken.union(undecayed))
    taken.update(dense)
    others = [x for x in model.parameters() if x.requires_grad and x not in taken]
    rest: list[Group] = [
        {"params": dense, "prox": None},
        {"params": others, "prox": None, "weight_decay": 0.0},
    ]
    return groups + [group for group in rest if group["params"]]


def excluded(model: nn.Module, exclude: Exclusions) -> set[Tensor]:
    """Return the parameters that an `exclude` argument names."""
    named: set[Tensor] = set()
    for item in [exclude] if isinstance(exclude, str | nn.Module) else exclude:
        if isinstance(item, nn.Module):
            found: set[Tensor] = set(item.parameters()).intersection(model.parameters())  # type: ignore[assignment]
        elif isinstance(item, str):
            found = _layers.matching(model, item)
        else:
            raise TypeError(f"exclude takes names and modules, got {type(item).__name__}")
        if not found:
            raise ValueError(f"exclude: {item!r} matches no parameter of the model")
        named |= found
    return named
