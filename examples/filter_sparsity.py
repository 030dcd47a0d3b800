"""Train a VGG-style network with BatchNorm on Fashion-MNIST so that whole channels die, then cut them out.

python -m examples.filter_sparsity --sparsity 0.5
"""

import argparse
import math
from collections.abc import Sequence

import torch
from torch import nn
from torch.utils.data import TensorDataset

from examples import fashion_data
from torch_splitting import GroupTopK, compress, sparse_optimizer, sparsity_report

BATCH_SIZE = 128
WIDTHS = (16, 32, 64)


def vgg(widths: Sequence[int]) -> nn.Sequential:
    """Return blocks of convolution, BatchNorm, ReLU and pooling, with a linear classifier on top."""
    layers: list[nn.Module] = []
    for inputs, outputs in zip((1, *widths), widths, strict=False):
        layers += [
            nn.Conv2d(inputs, outputs, 3, padding=1),
            nn.BatchNorm2d(outputs),
            nn.ReLU(),
            nn.MaxPool2d(2),
        ]
    side = 28 // 2 ** len(widths)
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(widths[-1] * side * side, 10))
    return model.to(memory_format=torch.channels_last)


def train(model: nn.Module, data: TensorDataset, sparsity: float, epochs: int) -> None:
    """Train from dense to `sparsity` of the channels dead in every convolution."""
    steps = epochs * math.ceil(len(data) / BATCH_SIZE)
    optimizer = sparse_optimizer(
        model, sparsity, steps, pattern="channels", example_input=data.tensors[0][:1]
    )
    for epoch in range(1, epochs + 1):
        total = 0.0
        for batch in torch.randperm(len(data)).split(BATCH_SIZE):
            inputs, targets = data[batch]
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(inputs), targets)
            loss.backward()
            optimizer.step()
            total += loss.item() * len(batch)
        live = sparsity_report(model).total.live_channels
        print(f"epoch {epoch}: loss {total / len(data):.4f}, {live} live channels", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    fashion_data.add_data_argument(parser)
    parser.add_argument(
        "--sparsity", type=float, default=0.5, help="the share of each layer's channels to kill"
    )
    parser.add_argument(
        "--widths", type=int, nargs=3, default=WIDTHS, help="the channels of each convolution"
    )
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.epochs < 1:
        parser.error("--epochs must be 1 or more")
    if not 0 <= args.sparsity < 1 or GroupTopK(sparsity=args.sparsity).keep(min(args.widths)) < 1:
        parser.error("--sparsity must be in [0, 1) and leave a channel in each of --widths")

    torch.manual_seed(args.seed)
    training, test = fashion_data.load(args.data)
    model = vgg(args.widths)
    train(model, training, args.sparsity, args.epochs)
    print(sparsity_report(model, example := test.tensors[0][:1]))
    small = compress.shrink(model, example)
    for name, network in (("as trained", model), ("dead channels cut out", small)):
        size = sum(x.numel() for x in network.parameters())
        print(f"{name}: {size:,} parameters, test accuracy {fashion_data.accuracy(network, test):.2%}")


if __name__ == "__main__":
    main()
