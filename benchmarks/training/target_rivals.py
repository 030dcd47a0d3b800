"""The rivals in benchmarks.training.target_sparsity. Each returns the function to call after `backward`."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.training.target_tasks import Level, Task, weights_of

Step = Callable[[], None]
WARM_UP, PRUNE_EVERY = 50, 20


def groups_of(model: nn.Module, task: Task, decay: float) -> list[dict]:
    """Return the weights to prune, the other matrices, and the vectors, which do not decay."""
    weights = weights_of(model, task)
    rest = [param for param in model.parameters() if all(param is not weight for weight in weights)]
    parts = (
        (weights, decay),
        ([p for p in rest if p.dim() > 1], decay),
        ([p for p in rest if p.dim() < 2], 0.0),
    )
    return [{"params": params, "weight_decay": strength} for params, strength in parts if params]


def base_optimizer(groups: list[dict], base: str, lr: float) -> torch.optim.Optimizer:
    if base == "SGD":
        return torch.optim.SGD(groups, lr, momentum=0.9, fused=True)
    return torch.optim.AdamW(groups, lr, betas=(0.9, 0.99), fused=True)


def scheduled(optimizer: torch.optim.Optimizer, steps: int, linear: bool, step: Step | None = None) -> Step:
    """Take a step and advance its size, which warms up and then falls to 0 along a cosine or a line."""

    def share(k: int) -> float:
        return min(1, (k + 1) / WARM_UP) * (
            1 - k / steps if linear else (1 + math.cos(math.pi * k / steps)) / 2
        )

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
    return lambda: ((step or optimizer.step)(), scheduler.step())


def cuts(weights: list[Tensor], level: Level, progress: float) -> list[Tensor]:
    """Return the largest magnitude to prune: over all the weights, or in each block of four."""
    if level != "2:4":
        sizes = torch.cat([weight.flatten() for weight in weights]).abs_().numpy()
        count = round(level * progress * len(sizes))
        return [torch.tensor(np.partition(sizes, count - 1)[count - 1] if count else 0.0)] * len(weights)
    # The two smallest of each block are the candidates, and the smallest share of those go first.
    blocks = [weight.abs().unflatten(1, (-1, 4)).sort().values for weight in weights]
    cut = cuts([block[..., :2] for block in blocks], 1.0, progress)[0]
    return [block[..., 1].clamp(max=cut).repeat_interleave(4, dim=1) for block in blocks]


def cubic(step: int, end: int) -> float:
    return 1 - (1 - min(step / end, 1)) ** 3


def dense(
    model: nn.Module, task: Task, level: Level, base: str, lr: float, decay: float, linear: bool = False
) -> Step:
    return scheduled(base_optimizer(groups_of(model, task, decay), base, lr), task.steps, linear)


def gradual_pruning(
    model: nn.Module, task: Task, level: Level, base: str, lr: float, decay: float, linear: bool = False
) -> Step:
    """Zhu and Gupta, 2017: prune the smallest weights now and then, for good."""
    descend, weights = dense(model, task, level, base, lr, decay, linear), weights_of(model, task)
    masks, counter, end = (
        [torch.ones_like(weight) for weight in weights],
        itertools.count(1),
        round(0.7 * task.steps),
    )

    @torch.no_grad()
    def step() -> None:
        descend()
        torch._foreach_mul_(weights, masks)
        if (k := next(counter)) == end or (k < end and k % PRUNE_EVERY == 0):
            for mask, weight, cut in zip(masks, weights, cuts(weights, level, cubic(k, end)), strict=True):
                weight.mul_(mask.copy_(weight.abs() > cut))

    return step


def feather(
    model: nn.Module, task: Task, level: Level, base: str, lr: float, decay: float, linear: bool = False
) -> Step:
    """Glentis Georgoulakis et al., 2023: train a dense copy straight through a threshold with p = 3."""
    groups, counter = groups_of(model, task, decay), itertools.count(1)
    weights, copies = groups[0]["params"], [weight.detach().clone() for weight in groups[0]["params"]]
    descend = scheduled(
        base_optimizer([groups[0] | {"params": copies}, *groups[1:]], base, lr), task.steps, linear
    )
    theta = 0.5 if level != "2:4" and level >= 0.95 else 1.0

    @torch.no_grad()
    def step() -> None:
        for weight, copy in zip(weights, copies, strict=True):
            copy.grad = torch.where(weight == 0, theta * weight.grad, weight.grad)
        descend()
        progress = cubic(next(counter), round(0.6 * task.steps))
        for weight, copy, cut in zip(weights, copies, cuts(copies, level, progress), strict=True):
            size = copy.abs()
            weight.copy_((size**3 - cut**3).clamp_(min=1e-30).pow_(1 / 3).mul_(size > cut).copysign_(copy))

    return step


def torchao(
    model: nn.Module, task: Task, level: Level, base: str, lr: float, decay: float, linear: bool = False
) -> Step:
    """Torchao's PruneOptimizer: a latent copy under a hard projection, and a fixed mask at the end."""
    from torchao.prototype.pat.optim import PruneOptimizer

    groups = groups_of(model, task, decay)
    if level == "2:4":
        groups[0] |= {"prox_type": "NMSparseConstraint", "n_nonzero": 2, "k": 4}
    else:
        groups[0] |= {"prox_type": "GlobalMinSparsityConstraint", "min_sparsity": level, "k": 1}
        groups[0] |= {"min_sparsity_schedule": True}
    groups[0]["group_type"] = "KElementGrouper"
    model.to(memory_format=torch.contiguous_format)  # it takes views of the weights
    optimizer = base_optimizer(groups, base, lr)
    return scheduled(
        optimizer, task.steps, linear, PruneOptimizer(optimizer, WARM_UP, round(0.7 * task.steps)).step
    )
