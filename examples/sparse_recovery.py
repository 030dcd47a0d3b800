"""Recover a sparse signal from half as many measurements: the experiment of Xue, Sun and Huo (2024).

    python -m examples.sparse_recovery

It plots the objective at 5% nonzeros, and the time and the error from 1% to 10%.
"""

import argparse
import functools
import importlib.util
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torch_splitting import L1
from torch_splitting.solvers import Iterate, LeastSquares, Result, admm, fista, lasso

GAP = 1e-6
PERCENTS = (1, 2, 5, 7, 10)
METHODS: dict[str, Callable[..., Result]] = {
    "ADMM, accelerated": admm,
    "ADMM, inertial": functools.partial(admm, variant="inertial"),
    "ADMM, plain": functools.partial(admm, variant="plain"),
    "FISTA, textbook": functools.partial(fista, backtracking=False, restart=False),
    "FISTA, with restart and backtracking": fista,
}


@dataclass
class Recovery:
    """Minimise ½‖Ax − b‖² + l1·‖x‖₁, where b is a noisy measurement of `signal`."""

    A: Tensor
    b: Tensor
    l1: float
    signal: Tensor

    @functools.cached_property
    def optimum(self) -> float:
        """The least objective, as the duality gap certifies it."""
        result = lasso(self.A, self.b, self.l1, tol=1e-11)
        if not result.converged:
            raise RuntimeError(f"no reference solution: {result.message}")
        return result.history["objective"][-1]

    def gap(self, x: Tensor) -> float:
        """Return the relative excess of the objective at `x`."""
        return ((self.A @ x - self.b).square().sum() / 2 + self.l1 * x.abs().sum()).item() / self.optimum - 1

    def trace(self, method: Callable[..., Result], **options: object) -> tuple[list[float], Tensor]:
        """Run until the gap is `GAP`. Return the gap after each iteration, and the last point."""
        gaps, points = [], []

        def watch(iterate: Iterate) -> bool:
            points[:] = [iterate.x if iterate.z is None else iterate.z]
            gaps.append(self.gap(points[0]))
            return gaps[-1] <= GAP

        self.solve(method, callback=watch, max_iter=20_000, **options)
        if gaps[-1] > GAP:
            raise RuntimeError(f"the gap is still {gaps[-1]:.1e} after {len(gaps)} iterations")
        return gaps, points[0]

    def solve(self, method: Callable[..., Result], **options: object) -> Result:
        """Run a method from nothing, with its own stopping rule off."""
        return method(LeastSquares(self.A, self.b), L1(self.l1), tol=0, **options)


def make_problem(
    l1: float, seed: int = 0, percent: float = 5, length: int = 1024, noise: float = 0.005
) -> Recovery:
    """Draw Gaussian nonzeros, and a matrix with orthonormal rows."""
    generator = torch.Generator().manual_seed(seed)
    draw = functools.partial(torch.randn, generator=generator, dtype=torch.float64)
    A = torch.linalg.qr(draw(length, length // 2)).Q.T.contiguous()
    signal, count = torch.zeros(length, dtype=torch.float64), max(round(length * percent / 100), 1)
    signal[torch.randperm(length, generator=generator)[:count]] = draw(count)
    return Recovery(A, A @ signal + noise * draw(len(A)), l1, signal)


@dataclass
class Outcome:
    """How one method did on one problem."""

    gaps: list[float]
    milliseconds: float
    mse: float


def measure(problem: Recovery, method: Callable[..., Result]) -> Outcome:
    gaps, x = problem.trace(method)
    seconds = statistics.median(
        problem.solve(method, max_iter=len(gaps)).history["time"][-1] for _ in range(3)
    )
    return Outcome(gaps, 1e3 * seconds, (x - problem.signal).square().mean().item())


def plot(outcomes: dict[str, dict[int, Outcome]], problem: Recovery, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.8), layout="constrained")
    curves, times, signal = figure.subplots(1, 3)
    for name, runs in outcomes.items():
        curves.semilogy(range(1, len(runs[5].gaps) + 1), runs[5].gaps, label=name)
        times.plot(PERCENTS, [run.milliseconds for run in runs.values()], "o-")
    curves.set(title="Objective at 5% nonzeros", xlabel="iteration", ylabel="relative gap", ylim=(GAP, None))
    times.set(title=f"Time to a gap of {GAP:g}", xlabel="nonzeros (%)", ylabel="ms", ylim=(0, None))
    shown = slice(200)
    found = lasso(problem.A, problem.b, problem.l1).x[shown]
    true = signal.vlines(range(len(found)), 0, problem.signal[shown], color="0.6")
    (dots,) = signal.plot(found.nonzero()[:, 0], found[found != 0], "ko", markersize=3)
    signal.axhline(0, color="0.8", linewidth=0.5, zorder=0)
    signal.set(title="Recovery at 5% nonzeros", xlabel="index", ylabel="value")
    signal.legend([true, dots], ["true", "recovered nonzeros"], fontsize="small")
    figure.legend(loc="outside lower center", ncols=len(outcomes), frameon=False)
    figure.savefig(path, dpi=90)


def main(argv: Sequence[str] | None = None) -> dict[str, dict[int, Outcome]]:
    """Return each method's outcome at each share of nonzeros."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--l1", type=float, default=1e-2, help="weight of the penalty (%(default)s)")
    parser.add_argument("--noise", type=float, default=0.005, help="its deviation (%(default)s)")
    parser.add_argument("--length", type=int, default=1024, help="of the signal (%(default)s)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs"), help="folder for the plot (%(default)s)")
    args = parser.parse_args(argv)
    if not (0 < args.l1 < torch.inf and 0 <= args.noise < torch.inf and args.length >= 2):
        parser.error("--l1 must be above 0, --noise 0 or more, and --length 2 or more")
    if importlib.util.find_spec("matplotlib") is None:
        parser.error("the plot needs Matplotlib: pip install 'torch_splitting[examples]'")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot use {args.out} as a folder: {error}")

    outcomes: dict[str, dict[int, Outcome]] = {name: {} for name in METHODS}
    print(f"nonzeros  {'method':<38}iterations       ms      MSE")
    for percent in PERCENTS:
        problem = make_problem(args.l1, args.seed, percent, args.length, args.noise)
        for name, method in METHODS.items():
            try:
                run = outcomes[name][percent] = measure(problem, method)
            except RuntimeError as error:
                raise SystemExit(f"{name} at {percent}% nonzeros: {error}. Try a larger --l1.") from error
            print(f"{percent:>7}%  {name:<38}{len(run.gaps):>10}{run.milliseconds:>9.1f}{run.mse:>9.1e}")
    plot(
        outcomes,
        make_problem(args.l1, args.seed, 5, args.length, args.noise),
        path := args.out / "sparse_recovery.png",
    )
    print(f"Wrote {path}")
    return outcomes


if __name__ == "__main__":
    main()
