"""Tensors that are spread over processes (DTensor). An ordinary tensor is its own only shard."""

import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core.numerics import widest


def _dtensor_module() -> Any:
    # Importing it is slow, and no DTensor can exist before someone else has.
    return sys.modules.get("torch.distributed.tensor")


def is_sharded(tensor: Any) -> bool:
    """Whether this is a DTensor."""
    module = _dtensor_module()
    return module is not None and isinstance(tensor, module.DTensor)


def are_flattened(params: Sequence[Tensor]) -> bool:
    """Whether FSDP1 has made flat pieces of these. If it does not shard, it leaves them their shapes."""
    dims = {param.dim() for param in params if getattr(param, "_fsdp_flattened", False)}
    return dims == {1}


def local(tensor: Any, like: Any = None) -> Tensor:
    """Return this process's shard, sharing its memory. With `like`, lay it out as that tensor first."""
    if not is_sharded(tensor):
        return tensor
    with torch.no_grad():
        if like is not None and tensor.placements != like.placements:
            tensor = tensor.redistribute(placements=like.placements)
        return tensor.to_local()


def gather(shard: Tensor, like: Any) -> Tensor:
    """Return the whole tensor, given this process's shard of a tensor laid out as `like`."""
    if not is_sharded(like):
        return shard
    stride = torch.empty(like.shape, device="meta").stride()
    spread = _dtensor_module().DTensor.from_local(
        shard.contiguous(), like.device_mesh, like.placements, shape=like.shape, stride=stride
    )
    return spread.full_tensor()


def whole(tensor: Tensor) -> Tensor:
    """Return a tensor detached, and gathered if it is a DTensor. Every process must then make the call."""
    return gather(local(tensor), tensor).detach()


def scatter(full: Tensor, like: Any) -> Tensor:
    """Return this process's shard of a tensor that every process holds. It undoes `gather`."""
    if not is_sharded(like):
        return full
    distribute = _dtensor_module().distribute_tensor
    return local(distribute(full, like.device_mesh, like.placements, src_data_rank=None))


def splits_only(tensor: Any, dim: int) -> bool:
    """Whether each slice along `dim` lies whole in one shard."""
    placements = tensor.placements if is_sharded(tensor) else ()
    return all(p.is_replicate() or p.is_shard(dim % tensor.dim()) for p in placements)


def total(parts: Sequence[Tensor], likes: Sequence[Any]) -> Tensor:
    """Sum one figure for each tensor of `likes`, computed on its shard, over tensors and processes.

    Replicated shards count once. Every process must make the call. The result is on the CPU.
    """
    sums: dict[tuple[Any, ...], Tensor] = {}
    for part, like in zip(parts, likes, strict=True):
        split = tuple(not p.is_replicate() for p in like.placements) if is_sharded(like) else ()
        key = (part.device, like.device_mesh if split else None, split)
        sums[key] = sums[key] + part if key in sums else part
    result: Any = torch.tensor(0, device="cpu")
    for (_, mesh, split), part in sums.items():
        if any(split):
            module = _dtensor_module()
            placements = [module.Partial() if each else module.Replicate() for each in split]
            part = module.DTensor.from_local(part, mesh, placements).full_tensor()
        result = result + part.cpu()
    return result


def largest(part: Tensor, like: Any) -> Tensor:
    """Return the greatest of each figure in `part` over the shards of a tensor. Every process must call."""
    if not is_sharded(like):
        return part
    module = _dtensor_module()
    placements = [module.Replicate() if p.is_replicate() else module.Partial("max") for p in like.placements]
    return module.DTensor.from_local(part, like.device_mesh, placements).full_tensor()


def in_process_group() -> bool:
    """Whether this is one of several processes of `torch.distributed`."""
    dist = torch.distributed
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def mean_over_processes(values: list[float], device: torch.device) -> list[float]:
    """Return the mean of each value over the default process group."""
    total = torch.tensor(values, dtype=widest(device), device=device)
    torch.distributed.all_reduce(total)
    return (total / torch.distributed.get_world_size()).tolist()
