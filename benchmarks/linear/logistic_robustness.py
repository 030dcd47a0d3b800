"""SparseLogisticRegression at its defaults, on awkward data.

python -m benchmarks.linear.logistic_robustness
"""

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits
from threadpoolctl import threadpool_limits

from benchmarks.timing import interleaved_medians, markdown_table
from torch_splitting.linear import SparseLogisticRegression


def labels(X: Any, rng: np.random.Generator, informative: int, positives: float = 0.5) -> np.ndarray:
    margins = X[:, :informative] @ rng.normal(size=informative)
    noisy = 2 * margins / margins.std() + rng.logistic(size=len(margins))
    return noisy > np.quantile(noisy, 1 - positives)


def random_rows(rows: int, columns: int, per_row: int, rng: np.random.Generator) -> sparse.csr_array:
    return sparse.random_array((rows, columns), density=per_row / columns, format="csr", random_state=rng)


def awkward(rng: np.random.Generator) -> Iterator[tuple[str, Any, np.ndarray]]:
    X = rng.normal(size=(5000, 100))
    yield "scales from 1 to 1e5, off centre", (X + 3) * np.logspace(0, 5, 100), labels(X, rng, 30)
    yield "3% positives", X, labels(X, rng, 30, positives=0.03)
    X = rng.normal(size=(100, 5000))
    yield "wide", X, labels(X, rng, 10)
    yield "wide, scales from 1 to 1e5", X * rng.permutation(np.logspace(0, 5, 5000)), labels(X, rng, 10)
    X = random_rows(5000, 50_000, 3, rng)
    yield "sparse, with empty rows and columns", X, labels(X, rng, 50_000)
    yield "breast cancer, unscaled", *load_breast_cancer(return_X_y=True)
    yield "digits, 10 classes, unscaled", *load_digits(return_X_y=True)


def robustness(rounds: int) -> str:
    rows = []
    for name, X, y in awkward(np.random.default_rng(0)):
        models = {"default": SparseLogisticRegression(), "lasso": SparseLogisticRegression(l2=0)}
        fits = {key: functools.partial(model.fit, X, y) for key, model in models.items()}
        times = interleaved_medians(fits, rounds, warmup=0)
        cells = [
            (f"{1e3 * times[key]:.0f}", f"{m.n_passes_} + {m.n_iter_ - m.n_passes_}", f"{m.gap_:.0e}")
            for key, m in models.items()
        ]
        rows.append([name, "{} × {}".format(*X.shape), *cells[0], *cells[1]])
    columns = ["ms", "passes + Newton steps", "gap"]
    return markdown_table(["data", "shape", *columns, *(f"l2 = 0: {name}" for name in columns)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        print(robustness(args.rounds))


if __name__ == "__main__":
    main()
