"""Fine-tuning with the zeros held in place."""

import warnings

from torch.optim import Optimizer

from torch_splitting._core import checks, names
from torch_splitting._core.shards import whole
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.precision import COMPENSATION
from torch_splitting.prox import FixedSupport, Prox
from torch_splitting.prox._ramp import limit_of


def freeze_zeros(optimizer: Optimizer, prox: Prox | None = None, *, pin_empty: bool = False) -> None:
    """Hold every weight that is zero now at zero, and lift the penalty from the others.

    The operator of each group that has one becomes a `FixedSupport`. If no group has one, as in a new
    optimizer for a sparse model, every group gets one. The masks travel in the optimizer's `state_dict()`.
    To undo it, assign another operator to `group["prox"]`.

    Args:
        optimizer: An optimizer that takes a `prox`.
        prox: An element-wise operator to act on the other weights, such as a `Box` that must still hold.
        pin_empty: Whether to hold a tensor that is all zero and that this optimizer has never trained. By
            default it is left free, with a warning: it is most often a new bias or adapter.

    Examples:
        >>> from torch_splitting import ProxSGD
        >>> x = torch.tensor([0.0, 2.0], requires_grad=True)
        >>> optimizer = ProxSGD([x], lr=0.5)
        >>> freeze_zeros(optimizer)
        >>> x.sum().backward()
        >>> optimizer.step()
        >>> x.detach()
        tensor([0.0000, 1.5000])
    """
    if not isinstance(optimizer, Optimizer) or "prox" not in optimizer.defaults:
        kind = type(optimizer).__name__
        raise TypeError(f"freeze_zeros needs an optimizer that takes a prox, such as ProxSGD, got {kind}")
    groups = [
        group for group in optimizer.param_groups if group["prox"] is not None
    ] or optimizer.param_groups
    checks.flag("pin_empty", pin_empty)
    frozen, notices = [], []
    for group in groups:
        masks = {x: whole(x) != 0 for x in group["params"]}
        fresh = [x for x, mask in masks.items() if x not in optimizer.state and not mask.all()]
        if empty := [x for x in fresh if not (pin_empty or masks[x].any())]:
            notices.append(
                f"freeze_zeros leaves {names.of(empty, group)} free to train: all zero, as at the start. "
                "pin_empty=True holds such tensors at zero"
            )
            masks |= {x: ~masks[x] for x in empty}
        if vectors := [x for x in fresh if x.dim() < 2 and masks[x].any() and not masks[x].all()]:
            notices.append(
                f"freeze_zeros holds the zeros of {names.of(vectors, group)} too. If those are only first "
                "values, give the weights a prox, as by param_groups(model, L1(0)): only they are then held"
            )
        frozen.append(FixedSupport(list(masks.values()), prox))
    for notice in notices:
        warnings.warn(notice, stacklevel=2)
    for group, operator in zip(groups, frozen, strict=True):
        smooth, group["prox"] = getattr(limit_of(group["prox"]), "power", None), operator
        for param in group["params"]:  # a smooth top-k leaves the weights below their dense copy
            if smooth and "dense" in (state := optimizer.state.get(param, {})):
                state["dense"].copy_(precision.load(param, state.get(COMPENSATION)))
