"""Brings the layers that are thawed in mid-run into the groups of `sparse_optimizer`, and into its target."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_splitting._core import names
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.rule import DENSE
from torch_splitting.sparsity import _course
from torch_splitting.sparsity._layout import LAYOUT, MATRICES, VECTORS, Grouping


class Thawing:
    """Knows an optimizer's groups by their role, and the parameters that are in none."""

    def __init__(self, grouping: Grouping, groups: dict[str, Group]) -> None:
        self._grouping = grouping
        self._first = {role: list(group["params"]) for role, group in groups.items()}
        self._places = {role: place for place, role in enumerate(groups)}
        self._waiting = grouping.left_out(list(groups.values()))

    def admit(self, optimizer: Optimizer) -> None:
        """Have the parameters that have got their first gradient train from the next step on."""
        if not any(map(_is_thawed, self._waiting)):
            return
        left_out = set(self._grouping.left_out(optimizer.param_groups))  # the user may have added some
        thawed = [param for param in self._waiting if _is_thawed(param) and param in left_out]
        self._waiting = [param for param in self._waiting if not _is_thawed(param)]
        if thawed and _course.has_ramp(optimizer.param_groups[0]["prox"]):
            self._regroup(optimizer, thawed)
        left_out = set(self._grouping.left_out(optimizer.param_groups))
        if refused := [param for param in thawed if param in left_out]:
            warnings.warn(
                f"{names.listed(self._grouping.names(refused))} were thawed, and do not train: the zeros are "
                "frozen, or a scheduler has fixed the groups. Give them to optimizer.add_param_group",
                stacklevel=1,
            )

    def arranged_like(self, saved: list[Group], optimizer: Optimizer) -> list[Group]:
        """Return the optimizer's groups, with the parameters that those of a checkpoint had."""
        live = optimizer.param_groups
        own = {role: live[place] for role, place in self._places.items()}
        added = [group for place, group in enumerate(live) if place not in self._places.values()]
        if any(LAYOUT in group for group in saved):
            arranged = []
            for group in saved:
                if LAYOUT in group:
                    role, members = group[LAYOUT]
                    template = own.get(role, optimizer.defaults)
                    arranged.append(template | {"params": self._grouping.named(members)})
                elif added:
                    arranged.append(added.pop(0))
            return arranged + added
        if any(LAYOUT in group for group in live):  # the checkpoint is from before the thaw
            return [
                own.get(role, optimizer.defaults) | {"params": x} for role, x in self._first.items()
            ] + added
        return live

    def follow(self, groups: list[Group]) -> None:
        """Take note of groups that have been loaded."""
        places = {group[LAYOUT][0]: place for place, group in enumerate(groups) if LAYOUT in group}
        self._places = places or {role: place for place, role in enumerate(self._first)}
        self._waiting = self._grouping.left_out(groups)

    def _regroup(self, optimizer: Optimizer, thawed: list[Tensor]) -> None:
        live = optimizer.param_groups
        members = [param for place in self._places.values() for param in live[place]["params"]]
        wanted = self._grouping.regrouped(live[0]["prox"], members + thawed)
        if "initial_lr" in live[0]:
            wanted = _within_roles(wanted, self._places)
        for role, place in self._places.items():
            _refill(optimizer, live[place], wanted.pop(role, {"params": [], "prox": None}))
        for role, group in wanted.items():
            self._places[role] = len(live)
            optimizer.add_param_group(group)
            _ramp_anew(optimizer, group)
        for role, place in self._places.items():
            live[place][LAYOUT] = role, self._grouping.names(live[place]["params"])
        for param in set(members).difference(*(group["params"] for group in live)):
            optimizer.state.pop(param, None)  # the model no longer has it


def _is_thawed(param: Tensor) -> bool:
    return param.requires_grad and param.grad is not None


def _within_roles(groups: dict[str, Group], roles: dict[str, int]) -> dict[str, Group]:
    """Return only groups with these roles. The two kinds with no operator may stand in for each other."""
    kept = {role: group for role, group in groups.items() if role in roles}
    for missing, other in (MATRICES, VECTORS), (VECTORS, MATRICES):
        if missing in groups and missing not in roles and other in roles:
            kept.setdefault(other, {"params": [], "prox": None})["params"] += groups[missing]["params"]
    return kept


def _refill(optimizer: Optimizer, live: Group, wanted: Group) -> None:
    has_changed = set(live["params"]) != set(wanted["params"])
    live["params"] = wanted["params"]
    if has_changed and wanted["prox"] is not None:
        live["prox"] = wanted["prox"]
        _ramp_anew(optimizer, live)


@torch.no_grad()
def _ramp_anew(optimizer: Optimizer, group: Group) -> None:
    """Ramp a group from the sparsity that it has now, with no jump in any weight."""
    if group["prox"] is None:
        return
    made = _course.progress_made(group["prox"], group["params"])
    group |= _course.ramp_from(group, made, optimizer.defaults["ramp"])
    for param in group["params"]:
        state: dict[str, Any] = optimizer.state.get(param, {})
        if DENSE in state:
            state[DENSE].copy_(precision.load(param, state.get(precision.COMPENSATION)))
