"""What `sparse_optimizer` reads off a model: its step size, and how its layers share the nonzeros."""

import math
import statistics
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_splitting._core import shards
from torch_splitting._core.numerics import precise
from torch_splitting._model.layers import Weight

# These five were chosen on validation data, with the tasks of benchmarks/training/target_sparsity.py.
STEP_SCALE = 1.5  # the step size times the fan-in, in a dense model
LONGEST_STEP = 0.03
DECAY_OVER_THE_RUN = 4.0  # weight_decay · lr · total_steps
STRONGEST_DECAY = 0.1
BALANCE = 0.8  # in a model that is all convolutions
# These two were chosen in the same way, with benchmarks/training/few_bits.py.
PULL_OVER_THE_RUN = 12.0  # (1 − feedback) · total_steps
PULL_OVER_THE_STEP = 0.5  # (1 − feedback) / lr, at most

FINE_TUNING = 0.1  # of the step size for a fresh model, which would wipe out what a trained one has learned
USUAL_GAIN = 1.5  # σ·√fan-in; He's initialisation has √2, and most trained models stay below this
LEARNED = 1.2  # the `_structure` beyond which a layer is no longer random
TRAINED_SHARE = 0.25  # of the layers; under LoRA, two of every three are fresh
LAYERS_PROBED = 16  # and no more, since each costs 25 passes over its weight


def step_size(weights: Sequence[Weight], sparsity: float) -> float:
    """Return a peak step size. Adam moves every weight by about that, so wide layers need a shorter one."""
    sizes = [weight.tensor.numel() for weight in weights]
    fan_in = statistics.fmean(map(_fan_in, weights), sizes)
    from_scratch = min(STEP_SCALE / (fan_in * math.sqrt(1 - sparsity)), LONGEST_STEP)
    learned = _learned_layers(weights)
    if not learned:
        return from_scratch
    # Training can leave weights far larger than they began, and the step has to be in proportion.
    growth = statistics.median(map(_gain, learned)) / USUAL_GAIN
    return from_scratch * min(FINE_TUNING * max(growth, 1), 1)


def weight_decay(lr: float, total_steps: int) -> float:
    """Return a decay that does not grow in effect with the length of the run."""
    return DECAY_OVER_THE_RUN / max(lr * total_steps, DECAY_OVER_THE_RUN / STRONGEST_DECAY)


def feedback(lr: float, total_steps: int) -> float:
    """Return the feedback under a grid.

    What it leaves out draws the dense copy towards the grid. So a weight does not drift far beyond the ends
    of its grid, nor flicker between two levels. That has to be weak beside the steps themselves.
    """
    return 1 - min(PULL_OVER_THE_RUN / total_steps, PULL_OVER_THE_STEP * min(lr, LONGEST_STEP))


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


def _learned_layers(weights: Sequence[Weight]) -> list[Weight]:
    """Return some layers with a structure that a random initialisation lacks, or none if those are rare.

    Each layer counts once, whatever its size, since a fresh head may be larger than all the rest.
    """
    telling = [weight for weight in weights if _can_show_structure(weight.tensor)]
    probed = telling[:: max(math.ceil(len(telling) / LAYERS_PROBED), 1)]
    learned = [weight for weight in probed if _structure(weight.tensor) > LEARNED]
    return learned if len(learned) >= TRAINED_SHARE * len(probed) else []


def _fan_in(weight: Weight) -> float:
    outputs = weight.tensor.shape[1 if weight.input_dim == 0 else 0]
    return weight.tensor.numel() / outputs


def _gain(weight: Weight) -> float:
    """Return the factor by which a layer scales inputs that are independent."""
    mean_square = precise(shards.whole(weight.tensor)).square().mean()
    return math.sqrt(float(mean_square) * _fan_in(weight))


def _can_show_structure(weight: Tensor) -> bool:
    """Whether a matrix of this shape can lie well above `LEARNED`. Rank 1 gives the most."""
    rows, columns = len(weight), weight.numel() // len(weight)
    return math.sqrt(rows * columns) / (math.sqrt(rows) + math.sqrt(columns)) > 1.5 * LEARNED


@torch.no_grad()
def _structure(weight: Tensor) -> float:
    """Return the largest singular value over σ·(√rows + √columns), which it is for independent elements."""
    matrix = precise(shards.whole(weight)).flatten(1)
    vector = matrix[matrix.norm(dim=1).argmax()]
    for _ in range(12):  # the power method
        vector = torch.nn.functional.normalize(matrix @ vector @ matrix, dim=0, eps=1e-30)
    if_random = float(matrix.norm()) / math.sqrt(matrix.numel()) * sum(map(math.sqrt, matrix.shape))
    return float((matrix @ vector).norm()) / if_random if if_random else 0.0
