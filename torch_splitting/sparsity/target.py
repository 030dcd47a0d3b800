"""Whether a run has reached the sparsity that it was asked for."""

import math
from collections.abc import Container

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim._step.prox_stage import taking_part
from torch_splitting.optim.base import operator_value, unwrapped
from torch_splitting.prox import Prox
from torch_splitting.prox._ramp import limit_of, ramped, top_k_of


def target_reached(optimizer: Optimizer) -> bool:
    """Whether the weights, as they are now, have the sparsity at which the optimizer's ramp ends.

    A checkpoint from before that is denser, and so usually scores better. Choose the best one, and stop
    early, only once this is True. It reads all the weights, and with sharded ones every process must call it.

    Args:
        optimizer: That of `sparse_optimizer`, or any other with a constraint, which a `SparsityScheduler`
            may be ramping in. The wrappers of Lightning and Accelerate will do too.

    Examples:
        >>> from torch_splitting import sparse_optimizer
        >>> model = torch.nn.Linear(50, 50)
        >>> optimizer = sparse_optimizer(model, sparsity=0.9, total_steps=5)
        >>> for _ in range(5):
        ...     model(torch.randn(8, 50)).square().mean().backward()
        ...     optimizer.step()
        ...     print(target_reached(optimizer), end=" ")
        False False True True True
    """
    inner = unwrapped(optimizer)
    if not isinstance(inner, Optimizer):
        raise TypeError(f"optimizer must be a torch optimizer, got {type(optimizer).__name__}")
    groups = [group for group in inner.param_groups if has_target(group)]
    if not groups:
        found = [group.get("prox") for group in inner.param_groups]
        raise ValueError(f"no parameter group has a constraint as its target: their prox are {found}")
    return all([meets_target(group, inner.state) for group in groups])  # noqa: C419 (processes keep in step)


def has_target(group: Group) -> bool:
    """Whether a group's operator is a constraint, or wraps a limit on the nonzeros."""
    prox = group.get("prox")
    return isinstance(prox, Prox) and (prox.indicator or limit_of(prox) is not None)


@torch.no_grad()
def meets_target(group: Group, trained: Container[Tensor]) -> bool:
    """Whether the weights of a group that has a target meet it."""
    prox, params = group["prox"], group["params"]
    written, target = group.get("sparsity_ramp", (None, None))  # which a SparsityScheduler keeps
    limit = top_k_of(prox)
    if written is not None and limit is not None and tuple(written) == (limit.k, limit.sparsity):
        prox = ramped(prox, params, target, progress=1.0)
    return not math.isinf(operator_value(prox, taking_part(prox, params, trained.__contains__)))
