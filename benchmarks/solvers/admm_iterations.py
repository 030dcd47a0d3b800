"""Iterations to a relative gap of 1e-6 on the sparse recovery problem, over five seeds.

    python -m benchmarks.solvers.admm_iterations

Exits with 1 if the default ADMM misses a target: at most half the iterations of plain ADMM, fewer than
textbook FISTA, at most three times as many from a poor ρ or on scaled data, and an MSE under 1e-4.
"""

import dataclasses
import statistics

from benchmarks.timing import markdown_table
from examples.sparse_recovery import METHODS, Recovery, make_problem
from torch_splitting.solvers import admm

DEFAULT = "ADMM, accelerated"


def count(problem: Recovery) -> tuple[dict[str, int], list[str], float]:
    """Return the iterations of each method, the targets that were missed, and the MSE."""
    traces = {name: problem.trace(method) for name, method in METHODS.items()}
    scaled = dataclasses.replace(problem, A=100 * problem.A, b=100 * problem.b, l1=1e4 * problem.l1)
    handicapped = {
        f"{DEFAULT}, from ρ = 1e-3": problem.trace(admm, rho=1e-3),
        f"{DEFAULT}, from ρ = 1e3": problem.trace(admm, rho=1e3),
        f"{DEFAULT}, A and b × 100, λ × 10⁴": scaled.trace(admm),
        f"{DEFAULT}, the same from ρ = 1": scaled.trace(admm, rho=1.0),
    }
    counts = {name: len(gaps) for name, (gaps, _) in (traces | handicapped).items()}
    mse = (traces[DEFAULT][1] - problem.signal).square().mean().item()
    targets = {
        "half of plain ADMM": 2 * counts[DEFAULT] <= counts["ADMM, plain"],
        "fewer than FISTA": counts[DEFAULT] < counts["FISTA, textbook"],
        "MSE": mse < 1e-4,
        **{name: counts[name] <= 3 * counts[DEFAULT] for name in handicapped},
    }
    return counts, [name for name, met in targets.items() if not met], mse


def main() -> None:
    columns, missed = [], []
    for l1 in (1e-2, 1e-3):
        counts, misses, errors = zip(*(count(make_problem(l1, seed)) for seed in range(5)), strict=True)
        missed += [f"λ = {l1:g}, seed {seed}: {name}" for seed, names in enumerate(misses) for name in names]
        values = {name: [run[name] for run in counts] for name in counts[0]}
        cells = {name: f"{statistics.median(v)} ({min(v)}–{max(v)})" for name, v in values.items()}
        columns.append(cells | {"largest MSE": f"{max(errors):.1e}"})
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    print(markdown_table(["median (range)", "λ = 1e-2", "λ = 1e-3"], rows))
    if missed:
        raise SystemExit("Missed:\n" + "\n".join(missed))


if __name__ == "__main__":
    main()
