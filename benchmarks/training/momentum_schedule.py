"""Count the exact zeros that ℓ₁ reaches on the 784-300-100-10 network, with and without MomentumScheduler.

python -m benchmarks.training.momentum_schedule --data FOLDER
"""

import argparse
import math

import torch
from torch.utils.data import TensorDataset

from benchmarks.timing import markdown_table
from examples import fashion_data
from torch_splitting import L1, SDR, InertialADMM, MomentumScheduler, param_groups, sparsity_report

BATCH_SIZE = 128


def train(
    method: type[SDR | InertialADMM], rising: bool, data: TensorDataset, epochs: int
) -> torch.nn.Module:
    torch.manual_seed(0)
    model = fashion_data.mlp()
    optimizer = method(param_groups(model, L1(1e-4)), lr=0.5)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * math.ceil(len(data) / BATCH_SIZE))
    schedulers = [decay, MomentumScheduler(optimizer)] if rising else [decay]
    for batch in (batch for _ in range(epochs) for batch in torch.randperm(len(data)).split(BATCH_SIZE)):
        inputs, targets = data[batch]
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(inputs), targets).backward()
        optimizer.step()
        for scheduler in schedulers:
            scheduler.step()
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    fashion_data.add_data_argument(parser)
    parser.add_argument("--epochs", type=int, default=10)
    args = parser.parse_args()
    training, test = fashion_data.load(args.data)
    rows = []
    for method in (SDR, InertialADMM):
        for rising in (False, True):
            model = train(method, rising, training, args.epochs)
            figures = sparsity_report(model).total.sparsity, fashion_data.accuracy(model, test)
            rows.append([method.__name__, "rising" if rising else "0.9", *(f"{x:.1%}" for x in figures)])
    print(markdown_table(["optimizer", "momentum", "zero weights", "test accuracy"], rows))


if __name__ == "__main__":
    main()
