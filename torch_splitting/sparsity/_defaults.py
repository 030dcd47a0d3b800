"""What `sparse_optimizer` reads off a model: its step size, and how its layers share the nonzeros."""

import math
import statistics
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_splitting._core import shards
from torch_splitting._core.numerics import precise
from torch_splitting.sparsity._layers import Weight

STEP_SCALE, LONGEST_STEP, FINE_TUNING = 1.5, 0.03, 0.1
DECAY_OVER_THE_RUN, STRONGEST_DECAY = 4.0, 0.1
FLOOR = 0.1  # of the overall density
BALANCE = 0.8
LEARNED = 1.2  # the `_structure` beyond which a layer is no longer random
LAYERS_PROBED = 7


def step_size(weights: Sequence[Weight], sparsity: float) -> float:
    """Return a peak step size. Adam moves every weight by about that, so wide layers need a shorter one."""
    sizes = [weight.tensor.numel() for weight in weights]
    outputs = [weight.tensor.shape[int(weight.input_dim == 0)] for weight in weights]
    fan_in = sum(size * size / count for size, count in zip(sizes, outputs, strict=True)) / sum(sizes)
    from_scratch = min(STEP_SCALE / (fan_in * math.sqrt(1 - sparsity)), LONGEST_STEP)
    return from_scratch * (FINE_TUNING if is_trained(weights) else 1)


def weight_decay(lr: float, total_steps: int) -> float:
    """Return a decay that does not grow in effect with the length of the run."""
    return DECAY_OVER_THE_RUN / max(lr * total_steps, DECAY_OVER_THE_RUN / STRONGEST_DECAY)


def balance(weights: Sequence[Weight], sparsity: float) -> float | None:
    """Return the `balance` of the top-k.

    Adam gives the weights of all layers about one size, and a global ranking then starves the small, early
    convolutions, whose weights do the most work. Linear layers do better unaided, and a model that is pruned
    already keeps the shares that it has.
    """
    tensors = [weight.tensor for weight in weights]
    total, in_filters = sum(x.numel() for x in tensors), sum(x.numel() for x in tensors if x.dim() > 2)
    if not in_filters:
        return None
    zeros = int(shards.total([(shards.local(x) == 0).sum() for x in tensors], tensors))
    return None if zeros > total * sparsity / 2 else round(BALANCE * in_filters / total, 2)


def is_trained(weights: Sequence[Weight]) -> bool:
    """Whether most of the largest layers have a structure that a random initialisation lacks."""
    tensors = sorted((weight.tensor for weight in weights), key=lambda x: -x.numel())
    large = [x for x in tensors if 4 * x.numel() >= tensors[0].numel()]
    probed = large[:: math.ceil(len(large) / LAYERS_PROBED)]
    return statistics.median(map(_structure, probed)) > LEARNED


@torch.no_grad()
def _structure(weight: Tensor) -> float:
    """Return the largest singular value over σ·(√rows + √columns), which it is for independent elements."""
    matrix = precise(shards.whole(weight)).flatten(1)
    vector = matrix[matrix.norm(dim=1).argmax()]
    for _ in range(12):  # the power method
        vector = torch.nn.functional.normalize(matrix @ vector @ matrix, dim=0, eps=1e-30)
    if_random = float(matrix.norm()) / math.sqrt(matrix.numel()) * sum(map(math.sqrt, matrix.shape))
    return float((matrix @ vector).norm()) / if_random if if_random else 0.0
