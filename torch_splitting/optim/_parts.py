"""Wrappers that hand an optimizer a part of its parameters, with nothing to say how the parts fit."""

import inspect
from typing import Any

from torch import Tensor

from torch_splitting._core import shards


def zero_wrapper() -> Any:
    """Return the ZeroRedundancyOptimizer that is making this optimizer, or None. Only the stack shows it."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_qualname != "ZeroRedundancyOptimizer._init_local_optimizer":
        frame = frame.f_back
    return frame and frame.f_locals["self"]


def check_whole(
    params: list[Tensor], partitioned: bool, per_tensor: str | None, per_group: str | None
) -> None:
    """Refuse what needs whole tensors under FSDP1, and what needs the whole group under ZeRO too."""
    if (need := per_group or per_tensor) and shards.are_flattened(params):
        raise ValueError(
            f"{need} needs whole tensors, and FullyShardedDataParallel (FSDP1) hands over flat pieces of "
            "them: use fully_shard (FSDP2), or an element-wise prox such as L1"
        )
    if per_group and partitioned:
        raise ValueError(
            f"{per_group} needs the whole parameter group, and ZeroRedundancyOptimizer gives each process a "
            "part of it: use fully_shard (FSDP2), or an operator that acts on each tensor alone"
        )
