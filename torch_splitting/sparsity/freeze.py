"""Fine-tuning with the zeros held in place."""

from torch.optim import Optimizer

from torch_splitting._core.shards import whole
from torch_splitting.prox import FixedSupport, Prox


def freeze_zeros(optimizer: Optimizer, prox: Prox | None = None) -> None:
    """Hold every weight that is zero now at zero, and lift the penalty from the others.

    The operator of each group that has one becomes a `FixedSupport`. If no group has one, as in a new
    optimizer for a sparse model, every group gets one. The masks travel in the optimizer's `state_dict()`.
    To undo it, assign another operator to `group["prox"]`.

    Args:
        optimizer: An optimizer that takes a `prox`.
        prox: An element-wise operator to act on the other weights, such as a `Box` that must still hold.

    Example:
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
    frozen = [FixedSupport([whole(x) != 0 for x in group["params"]], prox) for group in groups]
    for group, operator in zip(groups, frozen, strict=True):
        group["prox"] = operator
