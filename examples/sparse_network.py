"""Trains a sparse 784-300-100-10 network on Fashion-MNIST, to a target sparsity or under an ℓ₁ penalty.

python -m examples.sparse_network --sparsity 0.98 --optimizer adam
python -m examples.sparse_network --l1 1e-4
"""

import argparse
import time
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader
from tqdm import tqdm

import torch_splitting as ts
from examples import fashion_data

METHODS: dict[str, Any] = {"sdr": ts.SDR, "admm": ts.InertialADMM, "adam": ts.AdamSDR}


def configure(
    model: nn.Module, steps: int, args: argparse.Namespace
) -> tuple[torch.optim.Optimizer, list[Any]]:
    """Return the optimizer, and the schedulers to step after it."""
    method = METHODS[args.optimizer]
    cosine = torch.optim.lr_scheduler.CosineAnnealingLR
    if method is ts.AdamSDR:
        if args.l1 is None:
            return ts.sparse_optimizer(model, args.sparsity, steps), []
        optimizer = method(ts.param_groups(model, ts.L1(args.l1)), lr=0.002)
        return optimizer, [cosine(optimizer, steps)]
    if args.l1 is not None:
        optimizer = method(ts.param_groups(model, ts.L1(args.l1)), lr=0.5)
        return optimizer, [cosine(optimizer, steps), ts.MomentumScheduler(optimizer)]

    weights, biases = ts.param_groups(model, ts.TopK(sparsity=args.sparsity, scope="group"))
    if method is ts.SDR:
        groups = [weights | {"lr": 0.05, "weight_decay": 0.024}, biases | {"lr": 0.25}]
    else:
        groups = [weights | {"lr": 0.1, "rho": 30, "weight_decay": 0.04}, biases | {"lr": 0.5, "rho": 6}]
    optimizer = method(groups, momentum=0.95, precondition=True, feedback=1, regrowth=0.35)
    return optimizer, [cosine(optimizer, steps), ts.SparsityScheduler(optimizer, round(0.8 * steps), power=6)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    fashion_data.add_data_argument(parser)
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument(
        "--sparsity", type=float, default=0.95, help="the share of weights to zero (default: 0.95)"
    )
    goal.add_argument("--l1", type=float, help="or the strength of an ℓ₁ penalty")
    parser.add_argument("--optimizer", choices=list(METHODS), default="sdr")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--log-dir", type=Path, default=Path("runs", time.strftime("network-%Y%m%d-%H%M%S")))
    args = parser.parse_args()

    torch.manual_seed(0)
    train, test = fashion_data.load(args.data)
    loader, model = DataLoader(train, batch_size=128, shuffle=True), fashion_data.mlp()
    try:
        optimizer, schedulers = configure(model, args.epochs * len(loader), args)
    except ValueError as error:
        parser.error(str(error))
    with ts.Monitor(optimizer, args.log_dir, model=model, every=100) as monitor:
        for epoch in range(1, args.epochs + 1):
            for inputs, targets in tqdm(
                loader, desc=f"epoch {epoch}/{args.epochs}", leave=False, disable=None
            ):
                optimizer.zero_grad()
                loss = nn.functional.cross_entropy(model(inputs), targets)
                loss.backward()
                optimizer.step()
                for scheduler in schedulers:
                    scheduler.step()
            monitor.log(loss=loss, test_accuracy=fashion_data.accuracy(model, test))

    report = ts.sparsity_report(model, test.tensors[0][:1])
    print(report)
    print(f"test accuracy {fashion_data.accuracy(model, test):.1%}, sparsity {report.total.sparsity:.1%}")
    print(f"TensorBoard logs: {args.log_dir}")


if __name__ == "__main__":
    main()
