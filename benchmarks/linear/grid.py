"""Every shape, storage, loss and penalty, in single fits and cross-validation, beside the best peer.

python -m benchmarks.linear.grid

The peers are scikit-learn with each solver that applies, adelie and celer, all on one thread. Ours proves
its accuracy of 1e-6. Each peer gets the loosest tolerance with which it happens to reach that, at every
point of its path on all the rows. It takes about ten minutes. linear_models.py says how to install adelie.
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
from benchmarks.timing import TARGET, Ratio, first_accurate, interleaved_medians, markdown_table, seconds_once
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
PATIENCE, LEAST_LIMIT = 3, 0.2  # a peer is given up beyond so many times our time, and so many seconds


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


class Trial(NamedTuple):
    """A peer at a tolerance."""

    peer: Peer
    tol: float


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

    @functools.cached_property
    def optima(self) -> list[float]:
        """The least objective at each point of the peers' path."""
        kind = linear.SparseLinearRegression if self.loss == "squared" else linear.SparseLogisticRegression
        model, (totals, ratio) = kind(tol=1e-9, warm_start=True), self.strengths
        fits = (
            model.set_params(l1=total * ratio, l2=total * (1 - ratio)).fit(self.X, self.y) for total in totals
        )
        return [fit.objective_ for fit in fits]

    def excess(self, result: Any) -> float:
        """Return our proved gap, or how far a peer's path on all the rows is above the optima."""
        if not isinstance(result, Trial):
            return result.gap_
        path = result.peer.path(
            self.by_row if result.peer.by_row else self.X, self.y, self.strengths, result.tol
        )
        (totals, ratio), objectives = self.strengths, []
        for total, (w, intercept) in zip(totals, path, strict=False):
            penalty = total * (ratio * np.abs(w).sum() + (1 - ratio) / 2 * w @ w)
            objectives.append(self.losses(self.X @ w + intercept, self.y).mean() + penalty)
        return (np.divide(objectives, self.optima) - 1).max() if len(path) == len(totals) else np.inf

    def ours(self) -> Any:
        if self.is_validated:
            kind = (
                linear.SparseLinearRegressionCV
                if self.loss == "squared"
                else linear.SparseLogisticRegressionCV
            )
            return kind(self.l1s, self.l2, cv=self.splits).fit(self.X, self.y)
        single = linear.SparseLinearRegression if self.loss == "squared" else linear.SparseLogisticRegression
        return single(self.l1s[0], self.l2).fit(self.X, self.y)

    def theirs(self, trial: Trial) -> Trial:
        """Fit once. Or use the peer's cross-validation, or else fit each fold and the path to the best."""
        (peer, tol), (totals, ratio) = trial, self.strengths
        X = self.by_row if peer.by_row else self.X
        if self.is_validated and peer.validated is not None:
            peer.validated(alphas=totals, l1_ratio=ratio, cv=self.splits, tol=tol).fit(X, self.y)
            return trial
        held_out = np.zeros(len(totals))
        for train, test in self.splits if self.is_validated else ():
            path = peer.path(X[train], self.y[train], self.strengths, tol)
            weights, intercepts = map(np.array, zip(*path, strict=True))
            held_out[: len(path)] += self.losses(X[test] @ weights.T + intercepts, self.y[test, None]).sum(0)
            held_out[len(path) :] = np.inf
        peer.path(X, self.y, Strengths(totals[: held_out.argmin() + 1], ratio), tol)
        return trial


def measured(case: Case, rounds: int) -> tuple[float, str, Ratio]:
    """Return our seconds, the name of the best peer, and our time over its."""
    assert case.optima  # computed here once, and not in each process that tries a peer
    assert case.excess(case.ours()) <= TARGET
    limit = max(PATIENCE * seconds_once(case.ours), LEAST_LIMIT)
    rivals = {"ours": case.ours}
    for name, peer in peers_for(case.loss, case.penalty, case.X, case.is_validated).items():
        ladder = [functools.partial(Trial, peer, tol) for tol in peer.loosest * np.logspace(0, -7, 15)]
        # A path is a sixth of a cross-validation, and a third of the limit leaves it twice its share.
        found = first_accurate(ladder, case.excess, max(limit / 3, 1) if case.is_validated else limit)
        if found is not None:
            rivals[name] = functools.partial(case.theirs, found())
    seconds = interleaved_medians(rivals, rounds if case.is_validated else 3 * rounds, warmup=0)
    ours = seconds.pop("ours")
    return ours, min(seconds, key=seconds.get, default="none"), Ratio.of(ours, seconds.values(), limit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--losses", nargs="+", choices=LOSSES, default=LOSSES)
    parser.add_argument("--penalties", nargs="+", choices=PENALTIES, default=PENALTIES)
    parser.add_argument("--rounds", type=int, default=3, help="three times as many for single fits")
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
