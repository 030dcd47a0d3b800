"""The ways of training a sparse 784-300-100-10 network that benchmarks.training.pruning compares."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import prune
from torch.utils.data import TensorDataset

import torch_splitting as ts
from examples.fashion_data import mlp

BATCH = 128
PRUNE_EVERY = 20


@dataclass
class Recipe:
    """An optimizer, with what its method does besides."""

    optimizer: torch.optim.Optimizer
    after_step: Callable[[], None] = field(default=lambda: None)
    penalty: Callable[[], Tensor] | None = None


def layers(model: nn.Module) -> list[nn.Linear]:
    return [module for module in model.modules() if isinstance(module, nn.Linear)]


def decay_groups(model: nn.Module, decay: float) -> list[dict[str, Any]]:
    weights, biases = [m.weight for m in layers(model)], [m.bias for m in layers(model)]
    return [{"params": weights, "weight_decay": decay}, {"params": biases, "weight_decay": 0.0}]


def prune_globally(model: nn.Module, sparsity: float) -> None:
    """Mask the smallest weights of all layers. Weights that were masked are zero, and so stay masked."""
    for layer in layers(model):
        if prune.is_pruned(layer):
            prune.remove(layer, "weight")
    prune.global_unstructured([(m, "weight") for m in layers(model)], prune.L1Unstructured, amount=sparsity)


def dense(model: nn.Module, sparsity: float, steps: int, lr: float, decay: float) -> Recipe:
    return Recipe(torch.optim.SGD(decay_groups(model, decay), lr, momentum=0.9, fused=True))


def l1_in_loss(model: nn.Module, sparsity: float, steps: int, lr: float, l1: float) -> Recipe:
    """This leaves no exact zeros, so its smallest weights are cut once training is over."""
    optimizer = dense(model, sparsity, steps, lr, 0.0).optimizer
    return Recipe(optimizer, penalty=lambda: l1 * sum(m.weight.abs().sum() for m in layers(model)))


def gradual_pruning(
    model: nn.Module,
    sparsity: float,
    steps: int,
    lr: float,
    decay: float,
    ramp: float,
    power: float,
    eps: float = 0,
) -> Recipe:
    """Prune by magnitude under SGD or, given an `eps`, under AdamW damped as our preconditioner is."""
    if eps:
        optimizer = torch.optim.AdamW(decay_groups(model, decay), lr, betas=(0.9, 0.99), eps=eps, fused=True)
    else:
        optimizer = dense(model, sparsity, steps, lr, decay).optimizer
    step, end = 0, round(ramp * steps)

    def after_step() -> None:
        nonlocal step
        step += 1
        if step == end or (step < end and step % PRUNE_EVERY == 0):
            prune_globally(model, sparsity * (1 - (1 - step / end) ** power))

    return Recipe(optimizer, after_step)


def top_k(optimizer_class: type) -> Callable[..., Recipe]:
    def build(
        model: nn.Module, sparsity: float, steps: int, decay: float, ramp: float, power: float, **options: Any
    ) -> Recipe:
        weights, biases = decay_groups(model, decay)
        optimizer = optimizer_class(
            [weights | {"prox": ts.TopK(sparsity=sparsity, scope="group")}, biases], **options
        )
        return Recipe(optimizer, ts.SparsityScheduler(optimizer, round(ramp * steps), power=power).step)

    return build


class Run:
    """One network in training, with cosine decay of the step to 0.

    Two settings serve every method: `bias_rate` multiplies the biases' step, and `falling_decay` lowers
    weight decay with the step.
    """

    def __init__(
        self,
        build: Callable[..., Recipe],
        data: TensorDataset,
        sparsity: float,
        seed: int,
        epochs: int,
        **settings: Any,
    ) -> None:
        torch.manual_seed(seed)
        self.model, self.data = mlp(), data
        self.order = torch.Generator().manual_seed(seed)
        steps = epochs * math.ceil(len(data) / BATCH)
        bias_rate, falling_decay = settings.pop("bias_rate", 1), settings.pop("falling_decay", False)
        self.recipe = build(self.model, sparsity, steps, **settings)
        biases = self.recipe.optimizer.param_groups[1]
        biases["lr"] *= bias_rate
        if "rho" in biases:  # or it would cap the longer step
            biases["rho"] /= bias_rate
        self.schedulers: list[Any] = [
            torch.optim.lr_scheduler.CosineAnnealingLR(self.recipe.optimizer, steps)
        ]
        if falling_decay:
            self.schedulers.append(ts.WeightDecayScheduler(self.recipe.optimizer))

    def epoch(self) -> None:
        inputs, targets = self.data.tensors
        for rows in torch.randperm(len(targets), generator=self.order).split(BATCH):
            self.recipe.optimizer.zero_grad()
            loss = nn.functional.cross_entropy(self.model(inputs.index_select(0, rows)), targets[rows])
            (loss + self.recipe.penalty() if self.recipe.penalty else loss).backward()
            self.recipe.optimizer.step()
            for scheduler in self.schedulers:
                scheduler.step()
            self.recipe.after_step()
