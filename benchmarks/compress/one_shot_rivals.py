"""Magnitude pruning, Wanda (Sun et al., 2023) and SparseGPT (Frantar and Alistarh, 2023), written plainly.

As in their papers, a network is taken block by block: one pass gathers the inputs of all of a block's layers,
and a second gives the pruned block's outputs to the next.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

Level = float | str  # a share of zeros, or "2:4"
BLOCK, DAMPING = 128, 0.01


def smallest(scores: Tensor, level: Level) -> Tensor:
    """Mark a share of the smallest scores in each row, or two of every four."""
    rows, share = (scores.reshape(-1, 4), 0.5) if level == "2:4" else (scores, level)
    chosen = rows.topk(round(share * rows.shape[1]), largest=False, sorted=False).indices
    return torch.zeros_like(rows, dtype=torch.bool).scatter_(1, chosen, True).view(scores.shape)


def magnitude(weight: Tensor, gram: Tensor, level: Level) -> Tensor:
    return weight * ~smallest(weight.abs().view(1, -1), level).view(weight.shape)


def wanda(weight: Tensor, gram: Tensor, level: Level) -> Tensor:
    return weight * ~smallest(weight.abs() * gram.diagonal().sqrt(), level)


def sparse_gpt(weight: Tensor, gram: Tensor, level: Level, damping: float = DAMPING) -> Tensor:
    """Walk over the columns, drop the cheapest weights, and make up for each in the columns that follow."""
    gram = gram + damping * gram.diagonal().mean() * torch.eye(len(gram))
    upper = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(gram)), upper=True)
    columns = weight.T.contiguous()  # so that each column is contiguous
    for start in range(0, len(columns), BLOCK):
        block, factor = columns[start : start + BLOCK], upper[start : start + BLOCK, start:]
        pivots, errors = factor.diagonal()[:, None], torch.zeros_like(block)
        dropped = torch.zeros_like(block, dtype=torch.bool)
        if level != "2:4":
            dropped = smallest((block / pivots).abs().view(1, -1), level).view(block.shape)
        for j in range(len(block)):
            if level == "2:4" and j % 4 == 0:
                dropped[j : j + 4] = smallest((block[j : j + 4] / pivots[j : j + 4]).abs().T, level).T
            errors[j] = block[j] * dropped[j] / pivots[j]
            block[j:].addr_(factor[j, j : len(block)], errors[j], alpha=-1)
        block.masked_fill_(dropped, 0)
        columns[start + BLOCK :] -= factor[:, BLOCK:].T @ errors
    return columns.T


class _Reached(Exception):
    pass


@torch.no_grad()
def prune(
    model: nn.Module,
    blocks: Sequence[nn.Module],
    batches: Sequence[Any],
    method: Callable[..., Tensor],
    level: Level,
) -> None:
    """Prune the linear layers and convolutions of some blocks, each of which feeds the next."""
    calls: list[Any] = []

    def catch(module: nn.Module, args: Any, kwargs: Any) -> None:
        calls.append((args, kwargs))
        raise _Reached

    with blocks[0].register_forward_pre_hook(catch, with_kwargs=True):
        for batch in batches:
            with contextlib.suppress(_Reached):
                model(batch) if isinstance(batch, Tensor) else model(**batch)
    masks = [None if isinstance(batch, Tensor) else batch["attention_mask"].bool() for batch in batches]

    def note(grams: dict[nn.Module, Any], mask: Tensor | None, layer: Any, args: Any) -> None:
        x = args[0] if mask is None else args[0][mask]
        if isinstance(layer, nn.Conv2d):
            x = nn.functional.unfold(x, layer.kernel_size, layer.dilation, layer.padding, layer.stride).mT
        grams[layer].addmm_((x := x.reshape(-1, x.shape[-1])).T, x)

    for block in blocks:
        layers = [layer for layer in block.modules() if isinstance(layer, nn.Linear | nn.Conv2d)]
        grams = {layer: torch.zeros(2 * [layer.weight[0].numel()]) for layer in layers}
        for (args, kwargs), mask in zip(calls, masks, strict=True):
            with contextlib.ExitStack() as hooks:
                for layer in layers:
                    hooks.enter_context(layer.register_forward_pre_hook(functools.partial(note, grams, mask)))
                block(*args, **kwargs)
        for layer in layers:
            layer.weight.copy_(
                method(layer.weight.flatten(1).contiguous(), grams[layer], level).view(layer.weight.shape)
            )
        calls[:] = [((block(*args, **kwargs), *args[1:]), kwargs) for args, kwargs in calls]
