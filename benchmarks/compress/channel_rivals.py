"""Torch-Pruning, with each of its criteria that need no labels."""

import copy
import functools
from typing import Any

import torch
import torch_pruning as tp
from torch import Tensor, nn

from benchmarks.compress.channel_tasks import Task

CRITERIA = {
    "magnitude": tp.importance.GroupMagnitudeImportance,
    "FPGM": tp.importance.FPGMImportance,
    "activation": tp.importance.ActivationImportance,
    "Taylor": tp.importance.GroupTaylorImportance,
    "Hessian": tp.importance.GroupHessianImportance,
}


def first_output(model: nn.Module, batch: Any) -> Tensor:
    output = model(batch) if isinstance(batch, Tensor) else model(**batch)
    return output if isinstance(output, Tensor) else output[0]


class TorchPruning:
    """Cuts a task's model. What a criterion needs is measured once, on the batches that `prune` gets."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def cut(self, criterion: str, level: float) -> nn.Module:
        task, model = self._task, copy.deepcopy(self._task.dense).requires_grad_(True)
        if criterion in ("Taylor", "Hessian"):
            for name, param in model.named_parameters():
                param.grad = self._gradients[name][int(criterion == "Hessian")].clone()
        if criterion == "activation":
            for name, sizes in self._activations.items():
                model.get_submodule(name)._importance = sizes
        batch = task.calibration[0]
        tp.pruner.BasePruner(
            model,
            (batch[:1] if isinstance(batch, Tensor) else dict(batch)),
            CRITERIA[criterion](),
            pruning_ratio=level,
            ignored_layers=list(map(model.get_submodule, task.exclude)),
            num_heads={model.get_submodule(name): count for name, count in task.heads.items()},
            prune_num_heads=bool(task.heads),
            prune_head_dims=not task.heads,
            head_pruning_ratio=level if task.heads else 0.0,
            forward_fn=first_output,
        ).step()
        model.zero_grad()
        for param, original in zip(model.parameters(), task.dense.parameters(), strict=True):
            param.requires_grad_(original.requires_grad)
        self._measure_batch_norms(model)
        return model.eval()

    @torch.no_grad()
    def _measure_batch_norms(self, model: nn.Module) -> None:
        """That needs no labels either, and mends much."""
        norms = [module for module in model.modules() if isinstance(module, nn.BatchNorm2d)]
        for norm in norms:
            norm.momentum = None  # a plain mean over the batches
            norm.train().reset_running_stats()
        for batch in torch.cat(list(self._task.calibration)).split(25) if norms else ():
            model(batch)

    @functools.cached_property
    def _gradients(self) -> dict[str, Tensor]:
        """Return the sums over the batches of each parameter's gradients, and of their squares."""
        model = copy.deepcopy(self._task.dense).requires_grad_(True)
        sums = {name: x.new_zeros(2, *x.shape) for name, x in model.named_parameters()}
        for batch in self._task.calibration:
            gradients = torch.autograd.grad(self._loss(model, batch), list(model.parameters()))
            for total, gradient in zip(sums.values(), gradients, strict=True):
                total[0] += gradient
                total[1] += gradient**2
        return sums

    def _loss(self, model: nn.Module, batch: Any) -> Tensor:
        """Return the next token's loss, that of labels which the model draws, or a random projection."""
        outputs = first_output(model, batch)
        if not isinstance(batch, Tensor):
            sums = (outputs * batch["attention_mask"][..., None]).sum(1)
            return (nn.functional.normalize(sums) * torch.randn_like(sums)).sum()
        if not batch.is_floating_point():
            return nn.functional.cross_entropy(outputs[:, :-1].flatten(0, 1), batch[:, 1:].flatten())
        return nn.functional.cross_entropy(outputs, outputs.softmax(1).multinomial(1)[:, 0])

    @functools.cached_property
    @torch.no_grad()
    def _activations(self) -> dict[str, Tensor]:
        """Sum the criterion's measure over the batches. By itself it would keep only the last."""
        model, sums = copy.deepcopy(self._task.dense), {}
        with tp.importance.ActivationImportance().compute_importance(model):
            for batch in self._task.calibration:
                first_output(model, batch)
                for name, module in model.named_modules():
                    if hasattr(module, "_importance"):
                        sums[name] = sums.get(name, 0) + module._importance
        return sums
