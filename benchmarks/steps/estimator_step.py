"""The cost of one estimate, against a plain backward pass over the same batch.

python -m benchmarks.steps.estimator_step
"""

import argparse
import sys
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.timing import interleaved_medians, markdown_table
from torch_splitting import SAGA, SARAH, SVRG, indexed


def models() -> dict[str, tuple[nn.Module, tuple[int, ...]]]:
    layers = [nn.Linear(784, 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU(), nn.Linear(100, 10)]
    convolutions = [nn.Conv2d(1, 16, 3, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2), nn.ReLU(), nn.Flatten()]
    return {
        "linear, 100 → 10": (nn.Linear(100, 10), (100,)),
        "MLP, 784-300-100-10": (nn.Sequential(*layers), (784,)),
        "two convolutions, 28 × 28": (nn.Sequential(*convolutions, nn.Linear(1152, 10)), (1, 28, 28)),
    }


def measure(model: nn.Module, shape: tuple[int, ...], rounds: int) -> dict[str, float]:
    def loss_fn(batch: list[Tensor]) -> Tensor:
        return F.cross_entropy(model(batch[0]), batch[1])

    def plain() -> None:
        model.zero_grad()
        loss_fn(batch.batch).backward()

    dataset = TensorDataset(torch.randn(256, *shape), torch.randint(10, (256,)))
    in_order, shuffled = DataLoader(dataset, 128), DataLoader(dataset, 128, shuffle=True)
    batch = next(iter(indexed(in_order)))
    estimators = {
        "SVRG": SVRG(model, loss_fn, in_order, period=sys.maxsize),
        "SARAH": SARAH(model, loss_fn, in_order, period=sys.maxsize),
        "SAGA, batches": SAGA(model, loss_fn, in_order),
        "SAGA, samples": SAGA(model, loss_fn, shuffled),
    }
    rivals = {name: partial(estimator.backward, batch) for name, estimator in estimators.items()}
    return interleaved_medians({"plain": plain} | rivals, rounds)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=9)
    rounds, rows = parser.parse_args(arguments).rounds, []
    torch.set_num_threads(1)
    for name, (model, shape) in models().items():
        seconds = measure(model, shape, rounds)
        plain = seconds.pop("plain")
        rows.append([name, f"{1000 * plain:.2f}", *(f"{time / plain:.1f}×" for time in seconds.values())])
    print(markdown_table(["model, batch of 128", "plain backward (ms)", *seconds], rows))


if __name__ == "__main__":
    main()
