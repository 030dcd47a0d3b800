"""Time to a relative gap of 1e-6 on the sparse recovery problem, beside PyProximal and scikit-learn.

    python -m benchmarks.solvers.admm_time [--gaussian]

Every solver starts from the arrays. All but `lasso` are told beforehand the fewest iterations that reach the
gap. The peers also get, for nothing, the best of a grid of steps, the norm of A, and A in column order.
`lasso` is told nothing, and has to prove its accuracy. A ratio is a time over that of `lasso`.
"""

import argparse
import dataclasses
import functools
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import pyproximal
import torch
from pyproximal.optimization.primal import ADMM, ProximalGradient
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso
from threadpoolctl import threadpool_limits

from benchmarks.timing import interleaved_medians, markdown_table
from examples.sparse_recovery import GAP, Recovery, make_problem
from torch_splitting.solvers import admm, fista, lasso

LIMIT = 3000
Run = Callable[[], object]


class _StopError(Exception):
    """Ends a run of PyProximal, whose callbacks cannot."""


def first_hit(problem: Recovery, run: Callable[..., object], limit: int) -> int:
    """Return the first iteration of a PyProximal run that reaches the gap, or `LIMIT`."""
    gaps = []

    def watch(*points: np.ndarray) -> None:
        gaps.append(problem.gap(torch.from_numpy(points[-1])))
        if not GAP < gaps[-1] < 1e12:
            raise _StopError

    try:
        run(niter=limit, callback=watch)
    except _StopError:
        return len(gaps) if gaps[-1] <= GAP else LIMIT
    return LIMIT


def tuned(problem: Recovery, run: Callable[..., object], steps: list[float]) -> dict[str, Any]:
    """Return the step that needs the fewest iterations, and that number."""
    best = {"niter": LIMIT}
    for tau in steps:
        if (count := first_hit(problem, functools.partial(run, tau=tau), best["niter"])) < best["niter"]:
            best = {"tau": tau, "niter": count}
    if "tau" not in best:
        raise RuntimeError(f"PyProximal does not reach the gap in {LIMIT} iterations")
    return best


def peers(problem: Recovery) -> dict[str, Run]:
    A, b, l1 = problem.A.numpy(), problem.b.numpy(), problem.l1
    start, step = np.zeros(A.shape[1]), np.linalg.norm(A, 2) ** -2

    def splitting(**options: Any) -> object:
        f = pyproximal.L2(pylops.MatrixMult(A), b, densesolver="factorize")
        return ADMM(f, pyproximal.L1(l1), start, callbackz=True, **options)

    def gradient(explicit: bool, **options: Any) -> object:
        operator = pylops.MatrixMult(A)
        operator.explicit = explicit  # L2 forms AᵀA for an explicit operator, though FISTA never uses it
        f = pyproximal.L2(operator, b, solver="cgls")
        return ProximalGradient(f, pyproximal.L1(l1), start, acceleration="fista", **options)

    def descent(epochs: int) -> np.ndarray:
        model = Lasso(l1 / len(b), fit_intercept=False, max_iter=epochs, tol=0, copy_X=False)
        return model.fit(by_columns, b, check_input=False).coef_

    by_columns = np.asfortranarray(A)
    low, high = 0, LIMIT
    while high - low > 1:
        middle = min((low + high) // 2, 2 * low + 8)
        reached = problem.gap(torch.from_numpy(descent(middle))) <= GAP
        low, high = (low, middle) if reached else (middle, high)
    for_admm = tuned(problem, splitting, [step * tau for tau in (10, 5, 3, 20, 40, 80)])
    for_fista = tuned(problem, functools.partial(gradient, False), [step * tau for tau in (1, 1.15, 1.3)])
    return {
        "PyProximal ADMM": functools.partial(splitting, **for_admm),
        "PyProximal FISTA": functools.partial(gradient, True, **for_fista),
        "PyProximal FISTA, kept from forming AᵀA": functools.partial(gradient, False, **for_fista),
        "scikit-learn `Lasso`": functools.partial(descent, high),
    }


def ours(problem: Recovery) -> dict[str, Run]:
    return {
        "`lasso`": functools.partial(lasso, problem.A, problem.b, problem.l1, tol=GAP),
        "`admm`": functools.partial(problem.solve, admm, max_iter=len(problem.trace(admm)[0])),
        "`fista`": functools.partial(problem.solve, fista, max_iter=len(problem.trace(fista)[0])),
    }


def with_gaussian_matrix(problem: Recovery) -> Recovery:
    """Swap the orthonormal rows for Gaussian ones of the same length, which ADMM has to decompose."""
    A = torch.randn_like(problem.A) / problem.A.shape[1] ** 0.5
    return dataclasses.replace(problem, A=A, b=problem.b + (A - problem.A) @ problem.signal)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--gaussian", action="store_true", help="use a matrix without orthonormal rows")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    columns = []
    for l1 in (1e-2, 1e-3):
        runs = []
        for seed in range(args.seeds):
            problem = make_problem(l1, seed)
            problem = with_gaussian_matrix(problem) if args.gaussian else problem
            with threadpool_limits(1):
                runs.append(interleaved_medians(ours(problem) | peers(problem), args.rounds))
        times = {name: statistics.median(run[name] for run in runs) for name in runs[0]}
        columns.append({name: [f"{1e3 * t:.1f}", f"{t / times['`lasso`']:.2f}"] for name, t in times.items()})
    rows = [[name, *columns[0][name], *columns[1][name]] for name in columns[0]]
    print(markdown_table(["", "ms, λ = 1e-2", "ratio", "ms, λ = 1e-3", "ratio"], rows))


if __name__ == "__main__":
    main()
