"""The tasks of target_sparsity, channel_accuracy and few_bits in benchmarks.training."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from examples import characters, fashion_data
from torch_splitting import Quantized, sparsity_report

Level = float | str  # a share of zeros, "2:4", or 0 for dense


@dataclass(frozen=True)
class Problem:
    """A fresh model, the loss of its next batch, and its score on held-out data."""

    model: nn.Module
    losses: Iterator[Tensor]
    score: Callable[[], float]


def weights_of(model: nn.Module, task: "Task") -> list[Tensor]:
    layers = (module for name, module in model.named_modules() if name not in task.exclude)
    return [layer.weight for layer in layers if isinstance(layer, nn.Linear | nn.Conv2d)]


def missing_zeros(model: nn.Module, task: "Task", level: Level) -> str | None:
    weights = torch.cat([weight.flatten() for weight in weights_of(model, task)])
    zeros, asked = int((weights == 0).sum()), (0.5 if level == "2:4" else level) * len(weights)
    return f"{zeros} zeros, and not {asked:.0f}" if zeros < asked - 1 else None


def extra_work(model: nn.Module, task: "Task", level: Level) -> str | None:
    """Compare the multiply-adds that remain with those of the narrow network."""
    totals = [sparsity_report(m, torch.zeros(1, 1, 28, 28)).total for m in (model, cnn(1 - level))]
    found, asked = (total.remaining_multiply_adds for total in totals)
    return f"{found} multiply-adds, and not {asked}" if found > asked else None


def grid_of(bits: float) -> Quantized:
    return Quantized(bits, group_size=None)


def off_the_grid(model: nn.Module, task: "Task", bits: Any) -> str | None:
    is_on_it = not bits or all(grid_of(bits).contains(weight) for weight in weights_of(model, task))
    return None if is_on_it else "weights off their grid"


@dataclass(frozen=True)
class Task:
    """A problem, its length and its levels, and the step and the decay at which a search starts."""

    make: Callable[[Any, str], Problem]
    steps: int
    levels: tuple[Level, ...]
    starts: dict[str, dict[str, float]]
    sign: int = 1  # -1 if a lower score is better
    exclude: tuple[str, ...] = ()
    shortfall: Callable[[nn.Module, "Task", Level], str | None] = missing_zeros


class Residual(nn.Module):
    """Two 3 × 3 convolutions beside a skip connection."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.body = nn.Sequential(
            *normalised(inputs, outputs, 3, stride), nn.ReLU(), *normalised(outputs, outputs)
        )
        self.skip = nn.Sequential(*normalised(inputs, outputs, 1, stride) if stride > 1 else ())

    def forward(self, x: Tensor) -> Tensor:
        return (self.body(x) + self.skip(x)).relu()


def normalised(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> tuple[nn.Module, nn.Module]:
    return nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs)


def cnn(share: float = 1) -> nn.Module:
    a, b, c = (round(share * width) for width in (16, 32, 64))
    stem = *normalised(1, a, 3, 2), nn.ReLU()
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(c, 10)
    model = nn.Sequential(*stem, Residual(a, a), Residual(a, b), Residual(b, c), *head)
    return model.to(memory_format=torch.channels_last)


_images, _text = functools.cache(fashion_data.load), functools.cache(characters.read)


def classify(network: Callable[[], nn.Module], batch: int, args: Any, split: str) -> Problem:
    train, held_out = _images(args.data)
    if split == "validation":
        cut = len(train) * 5 // 6
        train, held_out = TensorDataset(*train[:cut]), TensorDataset(*train[cut:])
    model, (inputs, targets) = network(), train.tensors

    def losses() -> Iterator[Tensor]:
        while True:
            for rows in torch.randperm(len(targets)).split(batch)[: len(targets) // batch]:
                yield nn.functional.cross_entropy(model(inputs.index_select(0, rows)), targets[rows])

    return Problem(model, losses(), lambda: 100 * fashion_data.accuracy(model, held_out))


def predict_text(args: Any, split: str) -> Problem:
    tokens, alphabet = _text(Path(args.text))
    train, *held_out = tokens.tensor_split([len(tokens) * 18 // 20, len(tokens) * 19 // 20])
    model, rows = characters.Transformer(len(alphabet)), characters.windows(train)

    def losses() -> Iterator[Tensor]:
        while True:
            yield characters.loss(model, rows[torch.randint(len(rows), (32,))])

    return Problem(model, losses(), lambda: characters.mean_loss(model, held_out[split == "test"]))


def starts(adam: tuple[float, float], sgd: tuple[float, float]) -> dict[str, dict[str, float]]:
    return {name: {"lr": lr, "decay": decay} for name, (lr, decay) in (("AdamW", adam), ("SGD", sgd))}


TASKS = {
    "transformer": Task(
        predict_text, 1500, (0.9, 0.8, "2:4"), starts((0.02, 0.1), (0.4, 1e-4)), -1, ("head",)
    ),
    "CNN": Task(functools.partial(classify, cnn, 64), 1200, (0.95, 0.9), starts((0.02, 0.1), (0.1, 5e-4))),
    "MLP": Task(
        functools.partial(classify, fashion_data.mlp, 128), 4690, (0.99,), starts((0.004, 0.1), (0.05, 1e-4))
    ),
}
WEIGHT_TASKS = list(TASKS)
TASKS["channels"] = replace(TASKS["CNN"], levels=(0.5, 0.75), shortfall=extra_work)
for name in ("transformer", "CNN"):
    TASKS[f"{name}-bits"] = replace(TASKS[name], levels=(1.58, 2), shortfall=off_the_grid)
GRID_TASKS = ["transformer-bits", "CNN-bits"]
