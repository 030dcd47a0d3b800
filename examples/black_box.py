"""Tune the stock levels of a simulated shop from its noisy cost alone, by RSGF and 2-RSGF.

The simulation is NumPy, with no gradient. Run `python -m examples.black_box`.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_splitting import RSGF, NonNegative, estimate_constants
from torch_splitting.solvers import two_phase

DEMAND = np.array([1.0, 0.8, 1.0, 1.4, 2.4, 3.0, 0.6])  # the mean for each day of the week
HOLDING, SHORTAGE, SPOILED = 1.0, 4.0, 0.3


def weekly_cost(levels: Tensor, weeks: int = 8, rng: np.random.Generator | None = None) -> float:
    """Simulate independent weeks in which each morning the stock is filled up to that day's level."""
    demands = DEMAND * (rng or np.random).gamma(8.0, 1 / 8, size=(weeks, 7))
    stock, cost = np.zeros(weeks), 0.0
    for level, demand in zip(levels.tolist(), demands.T, strict=True):
        left = np.maximum(stock, level) - demand
        cost += np.where(left > 0, HOLDING * left, -SHORTAGE * left).mean()
        stock = (1 - SPOILED) * left.clip(min=0)
    return float(cost)


def true_cost(levels: Tensor) -> float:
    return weekly_cost(levels, 5000, np.random.default_rng(0))


def start() -> Tensor:
    return torch.ones(7, dtype=torch.float64)


def descend(evaluations: int, each_step: int, **options: object) -> list[tuple[int, float]]:
    """Return the true cost along a run with a constant step."""
    levels = start()
    optimizer = RSGF([levels], prox=NonNegative(), smoothing=0.05, seed=0, **options)
    curve = [(0, true_cost(levels))]
    for step in range(1, evaluations // each_step + 1):
        optimizer.step(lambda: weekly_cost(levels))
        if step * each_step >= curve[-1][0] + 16:
            curve.append((step * each_step, true_cost(levels)))
    return curve


def stop_at_random(trials: int, steps: int) -> dict[str, list[float]]:
    """Return the true costs of single runs with the theoretical step, and of the best of four."""
    levels = start()
    constants = estimate_constants([levels], lambda: weekly_cost(levels), zeroth_order=True, radius=0.3)
    print(f"Estimated at the start: {constants}\n")
    costs: dict[str, list[float]] = {"RSGF": [], "2-RSGF": []}
    for seed in range(trials):
        levels.copy_(start())
        options = {"method": "rsgf", "select": "loss", "seed": seed, **constants._asdict()}
        result = two_phase([levels], lambda: weekly_cost(levels), runs=4, steps=steps, samples=10, **options)
        costs["RSGF"] += map(true_cost, result.candidates)
        costs["2-RSGF"].append(true_cost(levels))
    return costs


def plot(curves: dict[str, list[tuple[int, float]]], costs: dict[str, list[float]], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for name, curve in curves.items():
        left.plot(*zip(*curve, strict=True), label=name)
    left.set(xlabel="simulations", ylabel="weekly cost", title="RSGF with a constant step")
    for name, values in costs.items():
        right.ecdf(values, complementary=True, label=name)
    right.set(xlabel="weekly cost", ylabel="share that end above it", title="Stopping at random")
    left.legend()
    right.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    plt.close(figure)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300, help="the budget N of a run")
    parser.add_argument("--trials", type=int, default=40, help="how often to repeat the two-phase method")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="the folder for the plot")
    args = parser.parse_args(argv)
    np.random.seed(0)
    curves = {
        "forward": descend(2 * args.steps, 2, lr=0.01),
        "central": descend(2 * args.steps, 2, lr=0.01, difference="central"),
        "forward, 7 directions": descend(2 * args.steps, 8, lr=0.05, directions=7),
    }
    costs = stop_at_random(args.trials, args.steps)
    print(f"The weekly cost at the start is {true_cost(start()):.2f}.\n")
    print("| method | runs | median cost | worst cost |\n|---|---|---|---|")
    finals = {f"constant step, {name}": [curve[-1][1]] for name, curve in curves.items()} | costs
    for name, values in finals.items():
        print(f"| {name} | {len(values)} | {np.median(values):.2f} | {max(values):.2f} |")
    plot(curves, costs, args.out / "black-box.png")


if __name__ == "__main__":
    main()
