"""Sparse logistic regression in two ways: the estimator, and SDR in an ordinary DataLoader loop.

    python -m examples.logistic_regression               # scikit-learn's breast cancer data; no download
    python -m examples.logistic_regression a9a a9a.t     # LIBSVM files, plain or .gz, .bz2 or .xz

Both minimise mean logistic loss + l1·‖w‖₁ + (l2/2)·‖w‖². The estimator proves that it reached the optimum.
The loop comes close, and works for any model.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from scipy import sparse
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler
from torch import Tensor, nn
from torch.utils.data import DataLoader

from examples import libsvm_data
from examples.libsvm_data import Samples
from torch_splitting import L1L2, SDR
from torch_splitting.linear import SparseLogisticRegression

BATCH = 64


def train_with_sdr(model: nn.Linear, loader: DataLoader, prox: L1L2, gamma: float, epochs: int) -> None:
    groups = [{"params": [model.weight], "prox": prox}, {"params": [model.bias]}]
    optimizer = SDR(groups, gamma=gamma, momentum=0.99)  # averaging more keeps more weights at zero
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(loader))
    for _ in range(epochs):
        for inputs, targets in loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(logits(model, inputs), targets).backward()
            optimizer.step()
            scheduler.step()


def logits(model: nn.Linear, inputs: Tensor) -> Tensor:
    """Return one logit for each class. A model of two classes has one output, the log-odds of the second."""
    return nn.functional.pad(model(inputs), (int(model.out_features == 1), 0))


def tensors(X: sparse.csr_array, y: np.ndarray) -> tuple[Tensor, Tensor]:
    entries = X.tocoo()
    inputs = torch.sparse_coo_tensor(np.array(entries.coords), entries.data, X.shape, check_invariants=True)
    return inputs, torch.from_numpy(y)


def safe_gamma(X: sparse.csr_array, outputs: int) -> float:
    """Return 10/L, where L estimates the curvature of a batch's loss. Momentum makes that step stable."""
    vector, largest = np.ones(X.shape[1]), 0.0
    for _ in range(10):  # the power method, for the largest eigenvalue of XᵀX/n
        vector = X.T @ (X @ vector) / X.shape[0] / (np.linalg.norm(vector) or 1)
        largest = float(np.linalg.norm(vector))
    return (40 if outputs == 1 else 20) / (1 + largest + X.data @ X.data / X.shape[0] / BATCH)


@torch.no_grad()
def report(name: str, model: nn.Linear, prox: L1L2, parts: list[Samples], seconds: float) -> None:
    batches = [tensors(*part) for part in parts]
    objective = nn.functional.cross_entropy(logits(model, batches[0][0]), batches[0][1]) + prox.value(
        model.weight
    )
    accuracies = [(logits(model, inputs).argmax(1) == targets).double().mean() for inputs, targets in batches]
    scores = ", ".join(
        f"{part} {value:.2%}" for part, value in zip(("train", "test"), accuracies, strict=False)
    )
    nonzero = int(model.weight.count_nonzero())
    print(
        f"{name:9}  objective {objective:.6f}, {nonzero} nonzero weights, accuracy: {scores}, {seconds:.2f} s"
    )


def breast_cancer() -> list[Samples]:
    X, X_test, y, y_test = train_test_split(*load_breast_cancer(return_X_y=True), random_state=0)
    scale = StandardScaler().fit(X).transform
    return [(sparse.csr_array(scale(X)), y), (sparse.csr_array(scale(X_test)), y_test)]


def read(paths: list[Path], bases: list[int] | None = None) -> list[Samples]:
    """Return each file's samples, with the labels numbered from 0."""
    parts = libsvm_data.load(*paths, bases=bases)
    classes = np.unique(parts[0][1])
    if len(classes) < 2:
        raise SystemExit(f"{paths[0]}: every label is {classes[0]:g}, and at least two classes are needed")
    if len(unknown := np.setdiff1d(parts[-1][1], classes)):
        raise SystemExit(f"{paths[-1]} has the label {unknown[0]:g}, which {paths[0]} does not")
    return [(X, np.searchsorted(classes, y)) for X, y in parts]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("train", nargs="?", type=Path, help="a LIBSVM file")
    parser.add_argument("test", nargs="?", type=Path, help="another, to measure accuracy on")
    parser.add_argument("--bases", type=int, choices=(0, 1), nargs="+", help="the first index of each file")
    parser.add_argument("--l1", type=float, help="default: 1e-4 for a file, 1e-2 for the built-in data")
    parser.add_argument("--l2", type=float, default=1e-4, help="default: 1e-4")
    parser.add_argument("--epochs", type=int, help="of the loop (default: enough for 2000 steps)")
    parser.add_argument("--gamma", type=float, help="the loop's step size (default: from the data)")
    args = parser.parse_args(argv)
    if args.l1 is None:
        args.l1 = 1e-4 if args.train else 1e-2
    for name in "l1", "l2", "epochs", "gamma":
        if not 0 <= (getattr(args, name) or 0) < np.inf:
            parser.error(f"--{name} must be finite and 0 or more")

    paths = [path for path in (args.train, args.test) if path]
    parts = read(paths, args.bases) if paths else breast_cancer()
    (X, y), prox = parts[0], L1L2(args.l1, args.l2)
    print(f"{X.shape[0]} samples, {X.shape[1]} features, {X.count_nonzero()} nonzeros, {y.max() + 1} classes")

    start = time.perf_counter()
    try:
        estimator = SparseLogisticRegression(args.l1, args.l2).fit(X, y)
    except ValueError as error:
        raise SystemExit(f"{args.train}: {error}") from error
    report("estimator", estimator.to_linear(dtype=torch.float64), prox, parts, time.perf_counter() - start)

    start = time.perf_counter()
    model = nn.Linear(X.shape[1], len(estimator.coef_), dtype=torch.float64)
    nn.init.zeros_(model.weight)
    nn.init.zeros_(model.bias)
    loader = DataLoader(
        range(len(y)),
        batch_size=BATCH,
        shuffle=True,
        collate_fn=lambda rows: tensors(X[rows], y[rows]),
        generator=torch.Generator().manual_seed(0),
    )
    gamma = safe_gamma(X, model.out_features) if args.gamma is None else args.gamma
    train_with_sdr(
        model, loader, prox, gamma, -(-2000 // len(loader)) if args.epochs is None else args.epochs
    )
    report("SDR loop", model, prox, parts, time.perf_counter() - start)


if __name__ == "__main__":
    main()
