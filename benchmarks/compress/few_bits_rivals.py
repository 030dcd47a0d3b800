"""Rounding and GPTQ (Frantar et al., 2023), written plainly, with the library's search for the grid."""

import contextlib
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

import torch_splitting as ts
from benchmarks.compress.one_shot_rivals import BLOCK
from torch_splitting.compress._fitting import rounding
from torch_splitting.prox import _grid


def grid_for(weight: Tensor, gram: Tensor, prox: ts.Quantized) -> tuple[Tensor, Tensor, Tensor]:
    """Return the scale, the least and the largest integer of each weight. Errors count by diag H."""
    groups = prox.grouped(weight)
    importance = prox.grouped(gram.diagonal()[None])
    grid = _grid.search(groups, prox.levels, weight.dtype, rounding.RANGES, importance)
    parts = grid.scales, -grid.zero_points, grid.top - grid.zero_points
    return tuple(prox.ungrouped(part.expand_as(groups), weight.shape) for part in parts)


def damped(gram: Tensor, damping: float) -> Tensor:
    return gram + damping * (gram.diagonal().mean().item() or 1) * torch.eye(len(gram))


def nearest(weight: Tensor, gram: Tensor, prox: ts.Quantized) -> Tensor:
    scales, least, most = grid_for(weight, damped(gram, 0.01), prox)
    return (weight / scales).round().clamp(least, most) * scales


def gptq(weight: Tensor, gram: Tensor, prox: ts.Quantized, damping: float) -> Tensor:
    """Round the columns by falling diag H, and make up for each in the columns that follow. Zeros stay."""
    gram = damped(gram, damping)
    order = gram.diagonal().argsort(descending=True)
    scales, least, most = (part.T[order] for part in grid_for(weight, gram, prox))
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram[order][:, order]))
    upper = torch.linalg.cholesky(inverse, upper=True)
    columns = weight.T[order]  # so that each column is contiguous
    least, most = least * (columns != 0), most * (columns != 0)
    for start in range(0, len(columns), BLOCK):
        block, factor = columns[start : start + BLOCK], upper[start : start + BLOCK, start:]
        errors = torch.zeros_like(block)
        for j, column in enumerate(range(start, start + len(block))):
            rounded = (block[j] / scales[column]).round_().clamp_(least[column], most[column]) * scales[
                column
            ]
            errors[j] = (block[j] - rounded) / factor[j, j]
            block[j + 1 :].addr_(factor[j, j + 1 : len(block)], errors[j], alpha=-1)
            block[j] = rounded
        columns[start + BLOCK :] -= factor[:, BLOCK:].T @ errors
    return columns[order.argsort()].T


class _Reached(Exception):
    pass


@torch.no_grad()
def quantize_convolutions(
    model: nn.Module,
    block: nn.Module,
    batches: Sequence[Tensor],
    method: Callable[..., Tensor],
    prox: ts.Quantized,
) -> None:
    """Quantise the convolutions of one block, each group on its own inputs in the model as it is now."""
    layers = [layer for layer in block.modules() if isinstance(layer, nn.Conv2d)]
    grams = {layer: torch.zeros(layer.groups, *2 * [layer.weight[0].numel()]) for layer in layers}

    def note(layer: nn.Conv2d, args: tuple[Tensor]) -> None:
        x = nn.functional.unfold(layer.static_padding(args[0]), layer.kernel_size, stride=layer.stride)
        x = x.transpose(0, 1).reshape(*grams[layer].shape[:2], -1)
        grams[layer].baddbmm_(x, x.mT)
        if layer is layers[-1]:
            raise _Reached

    with contextlib.ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(note))
        for batch in batches:
            with contextlib.suppress(_Reached):
                model(batch)
    for layer in layers:
        weights = layer.weight.flatten(1).chunk(layer.groups)
        rounded = [method(weight, gram, prox) for weight, gram in zip(weights, grams[layer], strict=True)]
        layer.weight.copy_(torch.cat(rounded).view(layer.weight.shape))
