"""Time of `fit` to within 1e-6 of the optimum, against skglm, scikit-learn and LIBLINEAR, on one thread.

    python -m benchmarks.linear.logistic_regression elastic-net --data FOLDER   # a9a, w8a and news20.bz2
    python -m benchmarks.linear.logistic_regression l1 --data FOLDER
    python -m benchmarks.linear.logistic_regression fashion --data IDX_FOLDER

SparseLogisticRegression runs at tol=1e-6 and so has to prove its accuracy. Each peer is told the optimum:
it gets the loosest tolerance, or the fewest passes, with which it comes close enough. skglm also gets
the better of two sizes for its first working set.
"""

import argparse
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse
from skglm import GeneralizedLinearEstimator
from skglm.datafits import Logistic
from skglm.penalties import L1_plus_L2
from skglm.solvers import ProxNewton
from sklearn.datasets import load_svmlight_file
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize
from threadpoolctl import threadpool_limits

from benchmarks.timing import TARGET, Fit, Ratio, markdown_table, race
from examples import fashion_data
from torch_splitting import _native
from torch_splitting.linear import SparseLogisticRegression

PATIENCE = 20  # a peer that has not arrived in this many times our time is not followed further


@dataclass
class Task:
    """A problem without an intercept, with labels ±1."""

    name: str
    X: Any
    y: np.ndarray
    l1: float
    l2: float

    def objective(self, model: Any) -> float:
        w = model.coef_.ravel()
        return np.logaddexp(0, -self.y * (self.X @ w)).mean() + self.l1 * abs(w).sum() + self.l2 / 2 * w @ w

    def ours(self, tol: float = TARGET) -> Any:
        return SparseLogisticRegression(self.l1, self.l2, fit_intercept=False, tol=tol).fit(self.X, self.y)

    def ours_without_extension(self) -> Any:
        with mock.patch.object(_native, "why_inactive", return_value="it is switched off"):
            return self.ours()

    def skglm(self, working_set: int) -> Iterable[Fit]:
        by_column = self.X.tocsc() if sparse.issparse(self.X) else np.asfortranarray(self.X)  # not timed
        penalty = L1_plus_L2(self.l1 + self.l2, self.l1 / (self.l1 + self.l2))
        for tol in np.geomspace(1e-4, 1e-8, 13):
            solver = ProxNewton(p0=working_set, tol=tol, max_iter=100, fit_intercept=False)
            yield lambda s=solver: GeneralizedLinearEstimator(Logistic(), penalty, s).fit(by_column, self.y)

    def saga(self) -> Iterable[Fit]:
        for passes in [*range(6, 24), 26, 30, 35, 40, 50, 60]:
            yield self._scikit_learn(solver="saga", tol=0, max_iter=passes)

    def liblinear(self) -> Iterable[Fit]:
        for tol in np.geomspace(1e-2, 1e-7, 16):
            yield self._scikit_learn(solver="liblinear", tol=tol, max_iter=1000)

    def _scikit_learn(self, **options: Any) -> Fit:
        total = self.l1 + self.l2
        options |= {"C": 1 / (total * len(self.y)), "l1_ratio": self.l1 / total, "fit_intercept": False}
        return lambda: LogisticRegression(random_state=0, **options).fit(self.X, self.y)


def libsvm_tasks(folder: Path, l2: float) -> Iterable[Task]:
    for name in "a9a", "w8a", "news20.bz2":
        X, y = load_svmlight_file(folder / name)
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)  # the peers insist
        labels = np.where(y <= 10, 1.0, -1.0) if name == "news20.bz2" else y
        yield Task(name.removesuffix(".bz2"), normalize(X), labels, 1e-5, l2)


def fashion_task(folder: Path | None) -> Task:
    images, labels = fashion_data.load(folder)[0].tensors
    X = normalize(images.flatten(1).double().numpy(), copy=False)
    return Task("Fashion-MNIST", X, np.where(labels.numpy() < 5, 1.0, -1.0), 1e-5, 1e-5)


def measure(task: Task, peers: list[str], rounds: int) -> list[str]:
    optimum = task.objective(task.ours(tol=1e-10))
    model = task.ours()
    ladders = {}
    for peer in peers:
        if peer == "skglm":
            next(iter(replace(task, X=task.X[::100], y=task.y[::100]).skglm(10)))()  # compiles it
            ladders[peer] = [list(task.skglm(10)), list(task.skglm(1000))]
        else:
            ladders[peer] = [list(getattr(task, peer)())]
    ours = {"ours": task.ours, "plain": task.ours_without_extension}
    times, patience = race(ours, ladders, lambda model: task.objective(model) / optimum - 1, rounds, PATIENCE)
    cells = {name: f"{1e3 * times[name]:.0f}" for name in times}
    return [
        task.name,
        f"{optimum:.10f}",
        f"{model.n_passes_} + {model.n_iter_ - model.n_passes_}",
        cells["ours"],
        *(cells.get(peer, f"over {1e3 * patience:.0f}") for peer in peers),
        str(Ratio.of(times["ours"], (times[peer] for peer in peers if peer in times), patience)),
        cells["plain"],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", choices=["elastic-net", "l1", "fashion"])
    parser.add_argument("--data", type=Path, help="the folder of the suite's files")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--peers", nargs="+", choices=["skglm", "saga", "liblinear"])
    args = parser.parse_args()
    if args.suite == "fashion":
        tasks: Iterable[Task] = [fashion_task(args.data)]
    elif args.data is None:
        parser.error("--data must name a folder with a9a, w8a and news20.bz2 from LIBSVM Data")
    else:
        tasks = libsvm_tasks(args.data, 0 if args.suite == "l1" else 1e-5)
    peers = args.peers or ["skglm", "liblinear" if args.suite == "l1" else "saga"]
    warnings.simplefilter("ignore", ConvergenceWarning)
    with threadpool_limits(1):
        rows = [measure(task, peers, args.rounds) for task in tasks]
    header = ["data", "optimum", "passes + Newton steps", "ours, ms", *(f"{peer}, ms" for peer in peers)]
    print(markdown_table([*header, "ours / best peer", "ours without the extension, ms"], rows))


if __name__ == "__main__":
    main()
