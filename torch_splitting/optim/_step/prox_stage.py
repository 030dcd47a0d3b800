"""Applies a prox that is not one of the kernels' formulas, after the rule has run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torch_splitting import _native
from torch_splitting._core import shards
from torch_splitting.optim._step import precision
from torch_splitting.prox import Prox, Rounded
from torch_splitting.prox._selection import select_


def acts_on_shards(prox: Prox, params: list[Tensor]) -> bool:
    """Whether each process can apply an operator to its own part of these tensors."""
    if prox.separable or not any(map(shards.is_sharded, params)):
        return True
    return prox.slice_dim is not None and all(shards.splits_only(p, prox.slice_dim) for p in params)


def taking_part(prox: Prox, params: list[Tensor], has_trained: Callable[[Tensor], bool]) -> list[Tensor]:
    """Return the tensors of a group that an operator counts."""
    return (prox.proportional and list(filter(has_trained, params))) or params


class CutMemory:
    """Where a top-k made its cuts at the last step, which lets the extension find the next ones sooner."""

    def __init__(self) -> None:
        self._memories: dict[tuple[int, int], Tensor] = {}

    def of(self, params: list[Tensor]) -> Tensor:
        """Return the memory of tensors that are ranked together."""
        key = id(params[0]), len(params)
        if key not in self._memories:
            self._memories[key] = _native.selection_memory(len(params))
        return self._memories[key]


def apply_prox_(
    prox: Prox,
    step: float,
    group: list[Tensor],
    active: Mapping[Tensor, Tensor | None],
    cuts: CutMemory | None = None,
) -> None:
    """Replace the `active` parameters, each mapped to its compensation, by their prox.

    Under a joint operator the rest of the group takes part too, but stays as it is.
    """
    if type(prox) is Rounded:  # each stage has its own way with shards
        if prox.inner is not None:
            apply_prox_(prox.inner, step, group, active, cuts)
        for grid, param in zip(prox.grids(), group, strict=True):
            if grid is not None and param in active:
                _apply_together_(grid, step, [param], active, cuts)
    elif prox.joint and active:
        _apply_together_(prox, step, group, active, cuts)
    else:
        for param in active:  # one at a time, to gather no more than one
            _apply_together_(prox, step, [param], active, cuts)


def _apply_together_(
    prox: Prox,
    step: float,
    params: list[Tensor],
    active: Mapping[Tensor, Tensor | None],
    cuts: CutMemory | None,
) -> None:
    stored = [(shards.local(param), shards.local(active.get(param))) for param in params]
    values = [precision.load(*pair) for pair in stored]
    values = [value if p in active else value.clone() for p, value in zip(params, values, strict=True)]
    if (selection := prox.magnitude_selection([param.numel() for param in params])) is not None:
        select_(values, selection, params, None if cuts is None else cuts.of(params))
        results = values
    elif acts_on_shards(prox, params):
        results = checked_results(prox, values, prox.prox_group(values, step))
    else:
        wholes = list(map(shards.gather, values, params))
        wholes = checked_results(prox, wholes, prox.prox_group(wholes, step))
        results = list(map(shards.scatter, wholes, params))

    for param, (shard, compensation), value, result in zip(params, stored, values, results, strict=True):
        if param in active and (result is not value or compensation is not None):
            precision.store(shard, compensation, result)


def checked_results(prox: Prox, values: list[Tensor], results: Sequence[Any]) -> list[Tensor]:
    """Return what an operator made of some tensors, unless it is unlike them."""
    if len(results) != len(values):
        raise ValueError(f"the prox {prox!r} returned {len(results)} tensors for {len(values)}")
    for result, value in zip(results, values, strict=True):
        if not isinstance(result, Tensor):
            raise TypeError(f"the prox {prox!r} must return a tensor, got {type(result).__name__}")
        if result.shape != value.shape:
            shapes = f"{tuple(result.shape)} for a parameter of shape {tuple(value.shape)}"
            raise ValueError(f"the prox {prox!r} returned shape {shapes}")
    return list(results)
