"""The two feasibility problems of Yu and Wang (2020): paths, a table of starts and one of step rules.

Run `python -m examples.split_feasibility`.
"""

import argparse
import math
import statistics
from pathlib import Path

import torch
from torch import Tensor

from torch_splitting import L1Ball, L2Ball, TopK
from torch_splitting.solvers import Result, split_feasibility

CENTER = torch.tensor([0.0, 1.8, 3.0], dtype=torch.float64)
Q = L2Ball(1.0, center=CENTER)
STARTS = {"(π, −log 6)": (math.pi, -math.log(6)), "(1e8, 1e9)": (1e8, 1e9), "(0, 0)": (0.0, 0.0)}
METHODS = {
    "majorize_minimize": "majorize-minimize",
    "projected_gradient": "projected gradient",
    "conditional_gradient": "conditional gradient",
}
# The iterations that the paper reports, for each start and then each method.
PAPER_STARTS = {
    1: [("8", "30", "4"), ("over 500", "5", "10"), ("80", "1", "1")],
    2: [("fails", "4", "2"), ("fails", "6", "2"), ("116", "2", "1")],
}
PAPER_RULES = {"classic": 6, "harmonic": 18, "constant": 4, "armijo": 2, "short": 5}


def paraboloid(x: Tensor) -> Tensor:
    return torch.stack([x[0], x[1], 2 * x[0] ** 2 + 2 * x[1] ** 2 + 1])


def solve(problem: int, start: tuple[float, ...], *, relaxed: bool = True, **options: object) -> Result:
    C = L2Ball(1.0) if problem == 1 else L1Ball(1.0) if relaxed else TopK(1)
    return split_feasibility(paraboloid, torch.tensor(start, dtype=torch.float64), C, Q, **options)


def solve_by_rule(rule: str, start: tuple[float, ...]) -> Result:
    return solve(1, start, step_rule=rule, step=0.5 if rule == "constant" else None)


def outcome(result: Result, problem: int) -> str:
    if not result.converged:
        return "no solution"
    return f"{result.iterations}" + " (not sparse)" * (problem == 2 and bool(result.x.all()))


def table_of_starts() -> None:
    rows = [
        ["problem", "start", *(title for label in METHODS.values() for title in (label, "paper"))],
        ["---"] * 8,
    ]
    for problem, relaxed, label in ((1, True, "1"), (2, True, "2, ℓ₁ ball"), (2, False, "2, `TopK(1)`")):
        for (name, start), reported in zip(STARTS.items(), PAPER_STARTS[problem], strict=True):
            rows.append([label, name])
            for method, paper in zip(METHODS, reported, strict=True):
                if relaxed or method != "conditional_gradient":
                    rows[-1] += [
                        outcome(solve(problem, start, relaxed=relaxed, method=method), problem),
                        paper,
                    ]
                else:
                    rows[-1] += ["refused", ""]
    print("Iterations, each beside the paper's.\n")
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))


def random_starts(count: int) -> list[tuple[float, ...]]:
    points = torch.rand(count, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return [tuple(point) for point in points.tolist()]


def table_of_rules(count: int) -> None:
    print(f"\nProblem 1 from {count} starts, uniform in the unit square.\n")
    print("| step rule | solved | median iterations | most | paper, one start |\n" + "|---" * 5 + "|")
    for rule, paper in PAPER_RULES.items():
        results = [solve_by_rule(rule, start) for start in random_starts(count)]
        counts = [result.iterations for result in results]
        solved = sum(result.converged for result in results)
        print(f"| {rule} | {solved} | {statistics.median(counts):g} | {max(counts)} | {paper} |")


def plot(path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    grid = torch.stack(torch.meshgrid(*[torch.linspace(-2, 2, 500)] * 2, indexing="xy"))
    reaches_q = (paraboloid(grid) - CENTER.view(3, 1, 1)).norm(dim=0)
    start = next(iter(STARTS.values()))
    for problem, axis in enumerate(axes[:2], 1):
        axis.contourf(*grid, grid.norm(p=3 - problem, dim=0), [0, 1], colors="0.9")
        axis.contourf(*grid, reaches_q, [0, 1], colors="gold")
        for method, label in METHODS.items():
            points = [start]
            solve(problem, start, method=method, callback=lambda it, to=points: to.append(it.x.tolist()))
            axis.plot(*zip(*points, strict=True), ".-", linewidth=1, label=label)
        axis.set(xlim=(-1.4, 3.3), ylim=(-2, 2), aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
        axis.set_title(f"Problem {problem}: C in grey, F(x) ∈ Q in yellow")
    axes[0].legend(loc="lower left", fontsize="small")
    for rule, marker in zip(PAPER_RULES, "osD^v", strict=True):  # in grey, since a colour means a method
        values = solve_by_rule(rule, random_starts(1)[0]).history["objective"]
        axes[2].plot(
            range(1, len(values) + 1),
            values,
            color="0.3",
            linewidth=0.8,
            marker=marker,
            fillstyle="none",
            label=rule,
        )
    axes[2].set_yscale("symlog", linthresh=1e-6)
    axes[2].set(xlabel="iteration", ylabel="p(x)", title="Step rules on problem 1")
    axes[2].xaxis.get_major_locator().set_params(integer=True)
    axes[2].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=100, help="random starts for each step rule")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="the folder for the plot")
    args = parser.parse_args(argv)
    table_of_starts()
    table_of_rules(args.starts)
    plot(args.out / "split-feasibility.png")


if __name__ == "__main__":
    main()
