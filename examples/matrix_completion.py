"""Matrix completion in a nuclear-norm ball, by FrankWolfe on all known entries and on minibatches.

Run `python -m examples.matrix_completion`.
"""

import argparse
import functools
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torch_splitting import FrankWolfe, NuclearBall

# The options of each run, and the share of the known entries that a step sees.
RUNS = {
    "classic": ({}, 1.0),
    "armijo": ({"step_rule": "armijo"}, 1.0),
    "minibatch": ({}, 0.05),
    "minibatch, momentum 0.9": ({"momentum": 0.9}, 0.05),
    "minibatch, growing momentum": ({"momentum": "growing"}, 0.05),
}


class Problem(NamedTuple):
    """A matrix, of which some entries are known with noise and the rest are hidden."""

    truth: Tensor
    known: Tensor  # indices into the flattened matrix
    values: Tensor
    hidden: Tensor

    def loss(self, x: Tensor, batch: Tensor | slice = slice(None)) -> Tensor:
        return (x.flatten()[self.known[batch]] - self.values[batch]).square().mean() / 2

    def error(self, x: Tensor) -> float:
        return float((x.detach() - self.truth).take(self.hidden).norm() / self.truth.take(self.hidden).norm())


def make_problem(size: int, rank: int) -> Problem:
    """Return a matrix with entries of variance 1, of which 30% are known with noise of 0.1."""
    torch.manual_seed(0)
    truth = torch.randn(size, rank) @ torch.randn(rank, size) / rank**0.5
    known, hidden = torch.randperm(size * size).tensor_split([int(0.3 * size * size)])
    return Problem(truth, known, truth.take(known) + 0.1 * torch.randn(len(known)), hidden)


def complete(problem: Problem, options: dict, share: float, steps: int) -> dict[str, list[float]]:
    x = torch.zeros_like(problem.truth, requires_grad=True)
    radius = float(torch.linalg.matrix_norm(problem.truth, "nuc"))  # in practice, chosen by validation
    optimizer = FrankWolfe([x], NuclearBall(radius), **options)
    optimizer.watch = True

    def closure(batch: Tensor) -> Tensor:
        optimizer.zero_grad()
        loss = problem.loss(x, batch)
        loss.backward()
        return loss

    history: dict[str, list[float]] = {"loss": [], "gap": [], "error": []}
    for _ in range(steps):
        history["loss"].append(problem.loss(x).item())
        batch = torch.randperm(len(problem.known))[: int(share * len(problem.known))]
        optimizer.step(functools.partial(closure, batch))
        history["gap"].append(optimizer.residuals["gap"])
        history["error"].append(problem.error(x))
    return history


def plot(histories: dict[str, dict[str, list[float]]], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for name, history in histories.items():
        steps = range(1, len(history["error"]) + 1)
        (line,) = left.semilogx(steps, history["error"], label=name)
        if RUNS[name][1] == 1:
            right.loglog(steps, history["loss"], color=line.get_color(), label=f"{name}: loss")
            right.loglog(steps, history["gap"], ":", color=line.get_color(), label=f"{name}: gap")
    left.set(xlabel="step", ylabel="relative error", ylim=(0, 1.8), title="Error on the hidden entries")
    right.set(xlabel="step", ylabel="loss and gap", title="The gap bounds how far the loss can still fall")
    left.legend(loc="upper right", ncols=2)
    right.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100, help="rows and columns")
    parser.add_argument("--rank", type=int, default=3)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--out", type=Path, default=Path("runs"), help="the folder for the plot")
    args = parser.parse_args(argv)
    problem = make_problem(args.size, args.rank)
    histories = {name: complete(problem, *run, args.steps) for name, run in RUNS.items()}
    print("| run | loss | relative error on the hidden entries |\n|---|---|---|")
    for name, history in histories.items():
        print(f"| {name} | {history['loss'][-1]:.4f} | {history['error'][-1]:.3f} |")
    plot(histories, args.out / "matrix-completion.png")


if __name__ == "__main__":
    main()
