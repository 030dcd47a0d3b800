"""Every shape, storage, loss and penalty, in single fits and cross-validation, beside the best peer.

python -m benchmarks.linear.grid

The peers are scikit-learn with each solver that applies, adelie and celer, all on one thread. Ours proves
its accuracy of 1e-6. Each peer gets the loosest tolerance with which its final model happens to reach that.
It takes about a quarter of an hour. linear_models.py says how to install adelie.
"""

import argparse
import functools
import itertools
import statistics
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse, special
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

from benchmarks.linear.grid_peers import Peer, Strengths, peers_for
from benchmarks.timing import TARGET, Ratio, markdown_table, race
from torch_splitting import linear

# The rows, the columns and the share of the values that are stored.
SHAPES = {
    "dense, tall": (20_000, 50, 1),
    "dense, square": (600, 600, 1),
    "dense, wide": (100, 4000, 1),
    "sparse, tall": (20_000, 300, 0.03),
    "sparse, square": (3000, 3000, 0.01),
    "sparse, wide": (600, 20_000, 0.005),
}
LOSSES, PENALTIES, MODES = ("squared", "logistic"), ("ℓ₁", "elastic net", "ℓ₂"), ("fit", "CV")
FOLDS, POINTS, SPAN = 5, 30, 0.01  # of a path; a single fit is at its middle
PATIENCE = 3  # a peer that needs more times our time is given up


def samples(rows: int, columns: int, density: float, loss: str) -> tuple[Any, np.ndarray]:
    """Return correlated dense columns, or sparse ones with frequencies like words', and noisy targets."""
    rng = np.random.default_rng(0)
    if density == 1:
        shared = rng.normal(size=(rows, 10)) @ rng.normal(size=(10, columns)) / np.sqrt(10)
        X = np.asfortranarray(shared + rng.normal(size=(rows, columns)))
    else:
        frequencies, count = 1 / (np.arange(columns) + 30), round(density * rows * columns)
        places = rng.integers(rows, size=count), rng.choice(columns, count, p=frequencies / frequencies.sum())
        X = sparse.csc_matrix((rng.exponential(size=count), places), shape=(rows, columns))
    signal = X[:, :30] @ rng.normal(size=30)
    signal = 3 * (signal - signal.mean()) / signal.std()
    noisy = signal + rng.logistic(size=rows)
    return X, noisy if loss == "squared" else 1.0 * (noisy > 0)


class Model(NamedTuple):
    """A result, with the strengths of the objective that it has minimised."""

    l1: float
    l2: float
    weights: np.ndarray
    intercept: float


@dataclass(eq=False)
class Case:
    """One cell of the grid.

    Along a peer's path of the elastic net, l2 falls with l1. Ours keeps the l2 of the middle of that path.
    """

    X: Any
    y: np.ndarray
    loss: str
    penalty: str
    is_validated: bool

    def __post_init__(self) -> None:
        self.by_row = self.X.tocsr() if sparse.issparse(self.X) else np.ascontiguousarray(self.X)
        self.splits = list(KFold(FOLDS).split(self.y))
        largest = np.abs(self.X.T @ (self.y - self.y.mean())).max() / len(self.y)
        middle = largest * np.sqrt(SPAN)
        self.l1s = largest * np.geomspace(1, SPAN, POINTS) if self.is_validated else np.array([middle])
        self.l2 = {"ℓ₁": 0, "elastic net": middle, "ℓ₂": middle / 10}[self.penalty]
        self.strengths = Strengths(self.l1s, 1) if self.penalty == "ℓ₁" else Strengths(2 * self.l1s, 0.5)
        if self.penalty == "ℓ₂":
            self.l1s, self.strengths = np.zeros(1), Strengths(np.array([self.l2]), 0)

    def losses(self, margins: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (margins - y) ** 2 / 2 if self.loss == "squared" else -special.log_expit((2 * y - 1) * margins)

    def single(self, l1: float, l2: float, tol: float = TARGET) -> Any:
        kind = linear.SparseLinearRegression if self.loss == "squared" else linear.SparseLogisticRegression
        return kind(l1, l2, tol=tol).fit(self.X, self.y)

    def excess(self, model: Model) -> float:
        weights = np.ravel(model.weights)
        penalty = model.l1 * np.abs(weights).sum() + model.l2 / 2 * weights @ weights
        objective = self.losses(self.X @ weights + model.intercept, self.y).mean() + penalty
        return objective / self.single(model.l1, model.l2, 1e-10).objective_ - 1

    def ours(self) -> Model:
        if not self.is_validated:
            fitted = self.single(self.l1s[0], self.l2)
            return Model(fitted.l1, self.l2, fitted.coef_, fitted.intercept_)
        kind = (
            linear.SparseLinearRegressionCV if self.loss == "squared" else linear.SparseLogisticRegressionCV
        )
        fitted = kind(self.l1s, self.l2, cv=self.splits).fit(self.X, self.y)
        return Model(fitted.l1_, self.l2, fitted.coef_, fitted.intercept_)

    def theirs(self, peer: Peer, tol: float) -> Model:
        """Fit once. Or use the peer's cross-validation, or else fit each fold and the path to the best."""
        X, (totals, ratio) = self.by_row if peer.by_row else self.X, self.strengths
        if self.is_validated and peer.validated is not None:
            fitted = peer.validated(alphas=totals, l1_ratio=ratio, cv=self.splits, tol=tol).fit(X, self.y)
            return Model(fitted.alpha_ * ratio, fitted.alpha_ * (1 - ratio), fitted.coef_, fitted.intercept_)
        held_out = np.zeros(len(totals))
        for train, test in self.splits if self.is_validated else ():
            path = peer.path(X[train], self.y[train], self.strengths, tol)
            weights, intercepts = map(np.array, zip(*path, strict=True))
            held_out[: len(path)] += self.losses(X[test] @ weights.T + intercepts, self.y[test, None]).sum(0)
            held_out[len(path) :] = np.inf
        best = held_out.argmin()
        path = peer.path(X, self.y, Strengths(totals[: best + 1], ratio), tol)
        return Model(totals[best] * ratio, totals[best] * (1 - ratio), *path[-1])


def measured(case: Case, rounds: int) -> tuple[float, str, Ratio]:
    """Return our seconds, the name of the best peer, and our time over its."""
    ladders = {}
    for name, peer in peers_for(case.loss, case.penalty, case.X, case.is_validated).items():
        ladders[name] = [
            [functools.partial(case.theirs, peer, tol) for tol in peer.loosest * np.logspace(0, -7, 15)]
        ]
    seconds, limit = race({"ours": case.ours}, ladders, case.excess, rounds, PATIENCE, least_limit=0.2)
    ours = seconds.pop("ours")
    return ours, min(seconds, key=seconds.get, default="none"), Ratio.of(ours, seconds.values(), limit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--losses", nargs="+", choices=LOSSES, default=LOSSES)
    parser.add_argument("--penalties", nargs="+", choices=PENALTIES, default=PENALTIES)
    parser.add_argument("--rounds", type=int, default=3, help="three times as many for quick fits")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    import adelie, celer  # noqa: E401, F401, I001 (before the limit on threads, and before any fork)

    rows, ratios = [], []
    with threadpool_limits(1):
        for loss, shape in itertools.product(args.losses, args.shapes):
            data, cells = samples(*SHAPES[shape], loss), []
            for mode, penalty in itertools.product(MODES, args.penalties):
                seconds, peer, ratio = measured(Case(*data, loss, penalty, mode == "CV"), args.rounds)
                print(
                    loss, shape, mode, penalty, f"{1e3 * seconds:.1f} ms", peer, ratio, sep=" | ", flush=True
                )
                cells.append(ratio)
            rows.append([loss, shape, *cells])
            ratios += [ratio.value for ratio in cells]
    columns = [f"{mode}, {penalty}" for mode, penalty in itertools.product(MODES, args.penalties)]
    print(markdown_table(["loss", "data", *columns], rows))
    print(f"geometric mean at most {statistics.geometric_mean(ratios):.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    main()
