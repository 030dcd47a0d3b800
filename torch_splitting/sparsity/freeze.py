"""Fine-tuning with the zeros held in place."""

import dataclasses
import warnings

from torch import Tensor
from torch.optim import Optimizer

from torch_splitting._core import checks, names
from torch_splitting._core.shards import whole
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.precision import COMPENSATION
from torch_splitting.prox import FixedSupport, Prox, Quantized, Rounded
from torch_splitting.prox._ramp import limit_of


def freeze_zeros(optimizer: Optimizer, prox: Prox | None = None, *, pin_empty: bool = False) -> None:
    """Hold every weight that is zero now at zero, and lift the penalty from the others.

    The operator of each group that has one becomes a `FixedSupport`. If no group has one, as in a new
    optimizer for a sparse model, every group gets one. The masks travel in the optimizer's `state_dict()`.
    A grid stays. To undo it, assign another operator to `group["prox"]`.

    Args:
        optimizer: An optimizer that takes a `prox`.
        prox: An element-wise operator to act on the other weights, such as a `Box` that must still hold.
        pin_empty: Whether to hold a tensor that is all zero and that this optimizer has never trained. By
            default it is left free, with a warning: it is most often a new bias or adapter.

    Examples:
        >>> from torch_splitting import ProxSGD
        >>> x = torch.tensor([[0.0, 2.0]], requires_grad=True)
        >>> optimizer = ProxSGD([x], lr=0.5)
        >>> freeze_zeros(optimizer)
        >>> x.sum().backward()
        >>> optimizer.step()
        >>> x.detach()
        tensor([[0.0000, 1.5000]])
    """
    if not isinstance(optimizer, Optimizer) or "prox" not in optimizer.defaults:
        kind = type(optimizer).__name__
        raise TypeError(f"freeze_zeros needs an optimizer that takes a prox, such as ProxSGD, got {kind}")
    checks.flag("pin_empty", pin_empty)
    with_prox = [group for group in optimizer.param_groups if group["prox"] is not None]
    groups = with_prox or optimizer.param_groups
    # Whatever can raise, a warning too, comes before the first change.
    supports = [FixedSupport(masks, prox) for masks in _supports(optimizer, groups, pin_empty)]
    operators = list(map(_with_grid_of, groups, supports))
    for group, operator in zip(groups, operators, strict=True):
        if getattr(limit_of(group["prox"]), "power", None):
            _restart_dense_copies(optimizer, group)
        group["prox"] = operator


def _with_grid_of(group: Group, support: FixedSupport) -> Prox:
    """Return the fixed zeros, on the group's grid if it has one."""
    old = group["prox"]
    if isinstance(old, Rounded):
        return dataclasses.replace(old, inner=support)
    if isinstance(old, Quantized) and not isinstance(old.dim, tuple):
        return Rounded(
            support, old, [int(x.dim() > 1) if old.dim is None else old.dim for x in group["params"]]
        )
    if isinstance(old, Prox) and old.discrete:
        raise ValueError(f"freeze_zeros cannot keep the grid of {old!r}")
    return support


def _supports(optimizer: Optimizer, groups: list[Group], pin_empty: bool) -> list[list[Tensor]]:
    """Mark the elements that stay free, and warn of zeros that may be no more than first values."""
    supports = []
    for group in groups:
        masks = {x: whole(x) != 0 for x in group["params"]}
        untrained = [x for x, mask in masks.items() if x not in optimizer.state and not mask.all()]
        empty = [x for x in untrained if not (pin_empty or masks[x].any())]
        vectors = [x for x in untrained if x.dim() < 2 and masks[x].any()]
        if empty:
            warnings.warn(
                f"freeze_zeros leaves {names.of(empty, group)} free to train: all zero, as at the start. "
                "pin_empty=True holds such tensors at zero",
                stacklevel=3,
            )
            masks |= {x: ~masks[x] for x in empty}
        if vectors:
            warnings.warn(
                f"freeze_zeros holds the zeros of {names.of(vectors, group)} too. If those are only first "
                "values, give the weights a prox, as by param_groups(model, L1(0)): only they are then held",
                stacklevel=3,
            )
        supports.append(list(masks.values()))
    return supports


def _restart_dense_copies(optimizer: Optimizer, group: Group) -> None:
    """A smooth top-k leaves the weights below their dense copy, to which they would now jump."""
    for param in group["params"]:
        state = optimizer.state.get(param, {})
        if "dense" in state:
            state["dense"].copy_(precision.load(param, state.get(COMPENSATION)))
