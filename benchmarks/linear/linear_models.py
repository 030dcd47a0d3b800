"""ℓ₁ fits and paths beside adelie, skglm, LIBLINEAR, celer and scikit-learn, at equal objective.

python -m benchmarks.linear.linear_models fits FOLDER
python -m benchmarks.linear.linear_models paths FOLDER
python -m benchmarks.linear.linear_models lasso FOLDER
python -m benchmarks.linear.linear_models growth

FOLDER holds a9a, w8a, news20.bz2, reuters, german.numer and leukemia.mat.

Ours runs at tol=1e-6, and so has to prove its accuracy. Each peer is told the optimum, and gets the loosest
tolerance with which it happens to come within 1e-6 of it. Everyone gets the matrix in the layout that it
prefers. adelie's requirements are too old to install beside ours: `pip install --no-deps adelie`, and `pip
install ipython`.
"""

import argparse
import functools
import multiprocessing
import statistics
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn import linear_model
from threadpoolctl import threadpool_limits

from benchmarks.linear import linear_data
from benchmarks.linear.grid_peers import constant
from benchmarks.solvers.admm_time import with_gaussian_matrix
from benchmarks.timing import (
    TARGET,
    Excess,
    Fit,
    PeakMemory,
    Ratio,
    interleaved_medians,
    markdown_table,
    race,
)
from examples.sparse_recovery import make_problem
from torch_splitting.linear import SparseLogisticRegression
from torch_splitting.solvers import lasso

AtTolerance = Callable[[float], Any]


def compared(
    ours: Fit, peers: Mapping[str, tuple[AtTolerance, float]], excess: Excess, rounds: int, patience: float
) -> tuple[list[str], Ratio]:
    """Return the milliseconds of ours and of each peer, and our time over the best peer's.

    Each peer comes with its loosest tolerance, which falls by factors of √10.
    """
    ladders = {}
    for name, (fit, loosest) in peers.items():
        ladders[name] = [[functools.partial(fit, tol) for tol in loosest * np.logspace(0, -9, 19)]]
    seconds, limit = race({"ours": ours}, ladders, excess, rounds, patience)
    cells = [
        f"{1e3 * seconds[name]:,.{int(seconds[name] < 0.1)}f}" if name in seconds else "–"
        for name in ("ours", *peers)
    ]
    return cells, Ratio.of(seconds.pop("ours"), seconds.values(), limit)


class Logistic:
    """ℓ₁ logistic regression with an intercept. A result has (weights, intercept) for each l1."""

    def __init__(self, X: Any, y: np.ndarray) -> None:
        self.X, self.y, self.by_row = X, y, X.tocsr() if sparse.issparse(X) else np.ascontiguousarray(X)
        self.largest = np.abs(X.T @ (y - y.mean())).max() / len(y)

    def excess(self, l1s: np.ndarray) -> Callable[[Any], float]:
        def objectives(result: Any) -> np.ndarray:
            margins = ((self.X @ np.ravel(w) + b) * (1 - 2 * self.y) for w, b in result)
            return np.array([np.logaddexp(0, m).mean() for m in margins]) + l1s * [
                abs(w).sum() for w, _ in result
            ]

        optima = objectives(self.ours(l1s, 1e-10))
        return lambda result: (objectives(result) / optima - 1).max() if len(result) == len(l1s) else np.inf

    def ours(self, l1s: np.ndarray, tol: float = TARGET) -> Any:
        model = SparseLogisticRegression(l1s[0], 0, tol=tol)
        return [
            (m.coef_, m.intercept_)
            for m in (model.path(self.X, self.y, l1s) if l1s[1:].size else [model.fit(self.X, self.y)])
        ]

    def adelie(self, l1s: np.ndarray, tol: float) -> Any:
        import adelie

        X = (
            adelie.matrix.sparse(sparse.csc_matrix(self.X), method="naive")
            if sparse.issparse(self.X)
            else self.X
        )
        options = {"tol": tol, "irls_tol": tol, "early_exit": False, "progress_bar": False}
        state = adelie.grpnet(X, adelie.glm.binomial(self.y), lmda_path=l1s, **options)
        return list(zip(state.betas.toarray(), state.intercepts, strict=True))

    def skglm(self, l1s: np.ndarray, tol: float) -> Any:
        import skglm

        model = skglm.SparseLogisticRegression(l1s[0], tol=tol * l1s[0], max_iter=100)
        return [(model.fit(self.X, self.y).coef_, model.intercept_)]

    def liblinear(self, l1s: np.ndarray, tol: float) -> Any:
        """It penalises the intercept, which a large constant column makes negligible."""
        options = {
            "solver": "liblinear",
            "l1_ratio": 1,
            "intercept_scaling": constant(l1s[0]),
            "random_state": 0,
            "max_iter": 100,
        }
        model = linear_model.LogisticRegression(C=1 / (l1s[0] * len(self.y)), tol=tol, **options)
        return [(model.fit(self.by_row, self.y).coef_, model.intercept_)]

    def celer(self, l1s: np.ndarray, tol: float) -> Any:
        """It has no intercept, and gets the same constant column, for nothing."""
        import celer

        signs, alphas = 2 * self.y - 1, l1s * len(self.y)
        w = celer.celer_path(
            self._with_constant(l1s[0]), signs, "logreg", alphas=alphas, tol=tol, use_PN=True
        )[1][:, 0]
        return [(w[:-1], constant(l1s[0]) * w[-1])]

    @functools.cache  # noqa: B019
    def _with_constant(self, l1: float) -> Any:
        column = np.full((len(self.y), 1), constant(l1))
        return (
            sparse.csc_matrix(sparse.hstack([self.X, column]))
            if sparse.issparse(self.X)
            else np.asfortranarray(np.c_[self.X, column])
        )


def logistic(args: Any) -> None:
    rows, ratios = [], []
    firsts = {"adelie": 1e-5} | (
        {"skglm": 0.1, "LIBLINEAR": 1e-2, "celer": 1e-2} if args.task == "fits" else {}
    )
    for name in args.names:
        task = Logistic(*linear_data.load(args.folder, name))
        corner = task.X[:60, :20]
        small = Logistic(
            corner if sparse.issparse(corner) else np.asfortranarray(corner), np.arange(60.0) % 2
        )
        for peer in firsts:  # imports and compiles
            getattr(small, peer.lower())(np.array([1e-3]), 1e-2)
        for shares in ([0.1], [0.01], [0.001]) if args.task == "fits" else [np.geomspace(1, 1e-3, 100)]:
            l1s = task.largest * np.array(shares)
            peers = {
                peer: (functools.partial(getattr(task, peer.lower()), l1s), first)
                for peer, first in firsts.items()
            }
            cells, ratio = compared(
                functools.partial(task.ours, l1s), peers, task.excess(l1s), args.rounds, 6
            )
            rows.append([name, *[f"λmax/{1 / shares[0]:.0f}"] * (args.task == "fits"), *cells, str(ratio)])
            ratios.append(ratio.value)
            print(*rows[-1], flush=True)
    print(
        markdown_table(["data", *["l1"] * (args.task == "fits"), "ours", *firsts, "ours over the best"], rows)
    )
    print(f"geometric mean {statistics.geometric_mean(ratios):.2f}, worst {max(ratios):.2f}")


def lasso_row(A: Any, b: np.ndarray, l1: float, rounds: int) -> list[str]:
    import celer

    def objective(x: Any) -> float:
        return np.square(A @ np.asarray(x) - b).sum() / 2 + l1 * np.abs(np.asarray(x)).sum()

    def descent(tol: float) -> Any:
        model = linear_model.Lasso(l1 / len(b), fit_intercept=False, tol=tol, max_iter=10**5, copy_X=False)
        return model.fit(A, b, check_input=False).coef_

    def by_celer(tol: float) -> Any:
        return celer.celer_path(A, b, "lasso", alphas=[l1 / len(b)], tol=tol, max_iter=100)[1][:, 0]

    optimum, peers = (
        objective(lasso(A, b, l1, tol=1e-11).x),
        {"scikit-learn": (descent, 1e-2), "celer": (by_celer, 1e-2)},
    )
    cells, ratio = compared(
        lambda: lasso(A, b, l1, tol=TARGET).x, peers, lambda x: objective(x) / optimum - 1, rounds, 30
    )
    return [*cells, str(ratio)]


def lassos(args: Any) -> None:
    rows = []
    for l1 in (1e-2, 1e-3):
        problem = with_gaussian_matrix(make_problem(l1))
        rows.append(
            [
                "Gaussian recovery",
                f"{l1:g}",
                *lasso_row(np.asfortranarray(problem.A), problem.b.numpy(), l1, args.rounds),
            ]
        )
    for name in ("reuters", "leukemia"):
        X, y = linear_data.load(args.folder, name)
        X, b = sparse.csc_matrix(X) if sparse.issparse(X) else X, y - y.mean()
        rows += [
            [name, f"λmax/{d}", *lasso_row(X, b, np.abs(X.T @ b).max() / d, args.rounds)]
            for d in (10, 100, 1000)
        ]
    print(markdown_table(["data", "l1", "`lasso`", "scikit-learn", "celer", "ours over the best"], rows))


def cost(rows: int, columns: int, density: float) -> tuple[int, float, float]:
    """Return the stored values, and the seconds and megabytes that a path of 20 takes, in a new process."""
    rng = np.random.default_rng(0)
    X = (
        rng.normal(size=(columns, rows)).T
        if density == 1
        else sparse.random_array((rows, columns), density=density, format="csc", rng=rng)
    )
    signal = X[:, :20] @ rng.normal(size=20)
    y = 3 * (signal - signal.mean()) / signal.std() + rng.logistic(size=rows) > 0
    SparseLogisticRegression().fit(X[:100, :5], np.arange(100) % 2)
    peak = PeakMemory()
    with threadpool_limits(1):
        seconds = interleaved_medians(
            {"path": lambda: SparseLogisticRegression(l2=0).path(X, y, 20, span=0.1)}, 3, warmup=0
        )
    return X.size, seconds["path"], peak.megabytes()


def growth(args: Any) -> None:
    bases = (2000, 1000, 1), (20_000, 5000, 0.02)
    shapes = [
        (rows * a, columns * b, density)
        for rows, columns, density in bases
        for a, b in ((1, 1), (10, 1), (1, 10))
    ]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        costs = pool.starmap(cost, shapes, chunksize=1)
    table = [
        [
            f"{'dense' if density == 1 else 'sparse'}, {rows:,} × {columns:,}",
            f"{stored:,}",
            f"{1e3 * seconds:,.0f} ms",
            f"{room:,.0f} MB",
        ]
        for (rows, columns, density), (stored, seconds, room) in zip(shapes, costs, strict=True)
    ]
    print(markdown_table(["data", "stored values", "time", "added memory"], table))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["fits", "paths", "lasso", "growth"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--names", nargs="+", choices=linear_data.NAMES, default=linear_data.NAMES)
    parser.add_argument("--rounds", type=int, default=3, help="three times as many for quick fits")
    args = parser.parse_args()
    if args.folder is None and args.task != "growth":
        parser.error(f"{args.task} needs the folder of the data sets")
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    with threadpool_limits(1):
        {"lasso": lassos, "growth": growth}.get(args.task, logistic)(args)


if __name__ == "__main__":
    main()
