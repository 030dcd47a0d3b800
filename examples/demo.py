"""Trains sparse models on scikit-learn's digits, and shows what their zeros save: python -m examples.demo."""

import argparse
import time
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from tqdm import trange

import torch_splitting as ts
from examples import payoff
from examples.fashion_data import accuracy
from torch_splitting import compress


def digits() -> tuple[TensorDataset, TensorDataset]:
    images, labels = load_digits(return_X_y=True)
    order = torch.randperm(len(labels))
    inputs, targets = torch.tensor(images / 16, dtype=torch.float32)[order], torch.tensor(labels)[order]
    inputs -= inputs[:1400].mean(0)
    return TensorDataset(inputs[:1400], targets[:1400]), TensorDataset(inputs[1400:], targets[1400:])


def train(
    name: str, model: nn.Module, prox: ts.Prox, data: tuple[TensorDataset, ...], args: argparse.Namespace
) -> str:
    loader = DataLoader(data[0], batch_size=32, shuffle=True)
    optimizer = ts.SDR(ts.param_groups(model, prox), gamma=0.5)
    schedulers = [
        torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.epochs * len(loader)),
        ts.MomentumScheduler(optimizer),
    ]
    with ts.Monitor(optimizer, args.log_dir / name, model=model, every=20, histograms=True) as monitor:
        for _ in (progress := trange(args.epochs, desc=f"{name:8}", unit="epoch", disable=None)):
            total = 0.0
            for inputs, targets in loader:
                optimizer.zero_grad()
                loss = nn.functional.cross_entropy(model(inputs), targets)
                loss.backward()
                optimizer.step()
                for scheduler in schedulers:
                    scheduler.step()
                total += loss.item()
            monitor.log(loss=total / len(loader), test_accuracy=accuracy(model, data[1]))
            progress.set_postfix(loss=f"{total / len(loader):.3f}")
    weights = torch.cat([param.flatten() for param in model.parameters() if param.dim() > 1])
    sparsity = f"sparsity {(weights == 0).float().mean():.1%} of {len(weights):,} weights"
    return f"{name:8}  test accuracy {accuracy(model, data[1]):.1%}  {sparsity}"


def train_wide(name: str, data: TensorDataset, epochs: int, sparsity: float, pattern: str) -> nn.Module:
    layers = nn.Linear(64, 512), nn.ReLU(), nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, 10)
    model, loader = nn.Sequential(*layers), DataLoader(data, batch_size=64, shuffle=True)
    steps, example = epochs * len(loader), data.tensors[0][:1]
    optimizer = ts.sparse_optimizer(model, sparsity, steps, pattern=pattern, example_input=example)
    for _ in trange(epochs, desc=f"{name:8}", unit="epoch", disable=None):
        for inputs, targets in loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs), targets).backward()
            optimizer.step()
    return model


def pay_off(data: tuple[TensorDataset, ...], epochs: int) -> str:
    """Train a wide network dense, with scattered zeros and with dead channels, and compress the last two."""
    batch = data[1].tensors[0][:256]
    models = {
        "dense": train_wide("dense", data[0], epochs, 0, "weights"),
        "90% of the weights, to_sparse": compress.to_sparse(
            train_wide("weights", data[0], epochs, 0.9, "weights"), batch, verbose=False
        ),
        "75% of the channels, shrink": compress.shrink(
            train_wide("channels", data[0], epochs, 0.75, "channels"), batch
        ),
    }
    table = payoff.table(
        models, lambda model: model(batch), "test accuracy", lambda m: f"{accuracy(m, data[1]):.1%}"
    )
    return f"The pay-off for a 64-512-512-10 network, on batches of {len(batch)}:\n{table}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=40)
    parser.add_argument("--log-dir", type=Path, default=Path("runs", time.strftime("demo-%Y%m%d-%H%M%S")))
    args = parser.parse_args()
    torch.manual_seed(0)
    data = digits()
    network = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    results = [
        train("logistic", nn.Linear(64, 10), ts.L1L2(l1=2e-3, l2=1e-5), data, args),
        train("network", network, ts.L1L2(l1=5e-4, l2=1e-5), data, args),
    ]
    gains = pay_off(data, (args.epochs + 1) // 2)
    reason = ts.backends()["cpu"]
    print("", *results, sep="\n")
    print("back end:", "fused C++ kernels" if reason is None else f"plain torch, because {reason}")
    print(f"TensorBoard logs: {args.log_dir}")
    print("", gains, sep="\n")


if __name__ == "__main__":
    main()
