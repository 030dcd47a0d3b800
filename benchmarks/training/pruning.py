"""Accuracy against sparsity on Fashion-MNIST, beside magnitude pruning.

python -m benchmarks.training.pruning

Each method tries eight settings at each sparsity (pruning under SGD, twelve) on 50,000 images, and keeps
the one that is most accurate on the other 10,000. That one trains on all 60,000 with three new seeds, and
only those runs meet the test set. Finished runs are kept in --cache, so the benchmark can be interrupted.
"""

import argparse
import functools
import itertools
import json
import multiprocessing
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.utils.data import TensorDataset

import torch_splitting as ts
from benchmarks.timing import markdown_table
from benchmarks.training import pruning_methods as methods
from examples import fashion_data

LEVELS = (0.9, 0.95, 0.98, 0.99)
SEEDS = (1, 2, 3)
Settings = dict[str, Any]


class Method(NamedTuple):
    """How to build a recipe, the settings to choose from, and whether training depends on the target."""

    build: Callable[..., methods.Recipe]
    candidates: list[Settings]
    targeted: bool = True


def grid(*axes: list[Settings], **more: list[Any]) -> list[Settings]:
    named = [[{name: value} for value in values] for name, values in more.items()]
    return [functools.reduce(dict.__or__, parts) for parts in itertools.product(*axes, *named)]


RAMPS = [{"ramp": 0.7, "power": 3}, {"ramp": 0.8, "power": 6}]
AIDED = {"precondition": True, "feedback": 1.0, "regrowth": 0.35, "momentum": 0.95, "bias_rate": 5}
SDR_STEPS = [{"lr": 0.035, "decay": 0.04}, {"lr": 0.05, "decay": 0.024}]
ADMM_STEPS = [{"lr": 0.1, "rho": 30, "decay": 0.04}, {"lr": 0.15, "rho": 20, "decay": 0.024}]
METHODS = {
    "dense SGD": Method(methods.dense, grid(lr=[0.05, 0.1], decay=[0, 1e-4, 3e-4, 1e-3]), targeted=False),
    "ℓ₁ in the loss, then cut": Method(
        methods.l1_in_loss, grid(lr=[0.05, 0.1], l1=[3e-5, 1e-4, 2e-4, 4e-4]), targeted=False
    ),
    "gradual pruning": Method(
        methods.gradual_pruning,
        grid(RAMPS, lr=[0.05, 0.1], decay=[0, 1e-4])
        # The two settings that helped our optimizers and that SGD can use as well.
        + grid(RAMPS, lr=[0.05, 0.1], decay=[2e-4], falling_decay=[True], bias_rate=[5]),
    ),
    "gradual pruning, damped AdamW": Method(
        methods.gradual_pruning, grid(RAMPS, eps=[1e-2], lr=[0.02, 0.04], decay=[0.01, 0.04])
    ),
    "SDR": Method(methods.top_k(ts.SDR), grid([AIDED], RAMPS, SDR_STEPS, falling_decay=[False, True])),
    "InertialADMM": Method(
        methods.top_k(ts.InertialADMM), grid([AIDED], RAMPS, ADMM_STEPS, falling_decay=[False, True])
    ),
}


@functools.cache
def datasets(folder: Path | None) -> dict[str, tuple[TensorDataset, TensorDataset]]:
    train, test = fashion_data.load(folder)
    cut = len(train) * 5 // 6
    return {"validation": (TensorDataset(*train[:cut]), TensorDataset(*train[cut:])), "test": (train, test)}


def job(name: str, level: float, settings: Settings, split: str, seed: int, epochs: int) -> str:
    return json.dumps(
        [name, level if METHODS[name].targeted else 0, settings, split, seed, epochs], sort_keys=True
    )


def train(folder: Path | None, description: str) -> tuple[str, dict[str, float]]:
    """Return the accuracy at each level that the run serves."""
    name, level, settings, split, seed, epochs = json.loads(description)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # SGD's momentum for pruned weights would slow it down otherwise
    fit, held_out = datasets(folder)[split]
    run = methods.Run(METHODS[name].build, fit, level, seed, epochs, **settings)
    for _ in range(epochs):
        run.epoch()
    accuracies = {}
    for target in [level] if level or name == "dense SGD" else LEVELS:
        if not level and target:
            methods.prune_globally(run.model, target)
        accuracies[str(target)] = 100 * fashion_data.accuracy(run.model, held_out)
        weights = torch.cat([layer.weight.flatten() for layer in methods.layers(run.model)])
        if level and (zeros := int((weights == 0).sum())) != round(level * len(weights)):
            raise RuntimeError(f"{description} ended with {zeros} zeros of {len(weights)}")
    return description, accuracies


def complete(jobs: Iterable[str], args: argparse.Namespace) -> dict[str, dict[str, float]]:
    args.cache.parent.mkdir(parents=True, exist_ok=True)
    args.cache.touch()
    done = dict(map(json.loads, args.cache.read_text().splitlines()))
    missing = [description for description in dict.fromkeys(jobs) if description not in done]
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool, args.cache.open("a") as cache:
        for description, accuracies in pool.imap_unordered(functools.partial(train, args.data), missing):
            done[description] = accuracies
            print(json.dumps([description, accuracies]), file=cache, flush=True)
            print(description, accuracies, flush=True)
    return done


def plot(scores: dict[tuple[str, float], list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.9), layout="constrained")
    axes = figure.subplots()
    for name in dict.fromkeys(name for name, _ in scores):
        if (name, 0) in scores:
            axes.axhline(statistics.mean(scores[name, 0]), color="gray", linestyle=":", label=name)
            continue
        runs, kept = torch.tensor([scores[name, level] for level in LEVELS]), [1 - level for level in LEVELS]
        style = "o-" if hasattr(ts, name) else "s--"
        (line,) = axes.plot(kept, runs.mean(1), style, markersize=4, label=name)
        axes.fill_between(kept, runs.amin(1), runs.amax(1), color=line.get_color(), alpha=0.12, linewidth=0)
    axes.set(
        xscale="log", xlabel="weights that are exactly zero", ylabel="test accuracy, %", ylim=(85.6, 90.2)
    )
    axes.set_xticks([1 - level for level in LEVELS], [f"{level:.0%}" for level in LEVELS])
    axes.invert_xaxis()
    axes.minorticks_off()
    axes.set_title("784-300-100-10 on Fashion-MNIST: mean and range of three seeds", fontsize=10)
    axes.legend(loc="lower left", fontsize=8)
    axes.grid(alpha=0.25)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    fashion_data.add_data_argument(parser)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--tune-only", action="store_true", help="stop before the test set")
    parser.add_argument("--cache", type=Path, default=Path("runs/pruning.jsonl"))
    parser.add_argument("--plot", type=Path, default=Path("runs/pruning.png"))
    args = parser.parse_args()
    datasets(args.data)  # downloads once, and fails early

    cells = [
        (name, level) for name in args.methods for level in ([0] if name == "dense SGD" else LEVELS[::-1])
    ]
    tuning = {
        cell: {job(*cell, s, "validation", 0, args.epochs): s for s in METHODS[cell[0]].candidates}
        for cell in cells
    }
    tried = complete(itertools.chain(*tuning.values()), args)
    best = {cell: max(jobs, key=lambda j: tried[j][str(cell[1])]) for cell, jobs in tuning.items()}
    chosen = [[*cell, f"{tried[j][str(cell[1])]:.2f}", tuning[cell][j]] for cell, j in best.items()]
    print(markdown_table(["method", "sparsity", "validation", "chosen settings"], chosen), end="\n\n")
    if args.tune_only:
        return

    finals = {
        cell: [job(*cell, tuning[cell][j], "test", seed, args.epochs) for seed in SEEDS]
        for cell, j in best.items()
    }
    tested = complete(itertools.chain(*finals.values()), args)
    scores = {cell: [tested[j][str(cell[1])] for j in jobs] for cell, jobs in finals.items()}
    shown = {
        cell: f"{statistics.mean(runs):.2f} ± {statistics.stdev(runs):.2f}" for cell, runs in scores.items()
    }
    rows = [[name, *(shown.get((name, level), "") for level in (0, *LEVELS))] for name in args.methods]
    print(markdown_table(["method", "dense", *(f"{level:.0%}" for level in LEVELS)], rows))
    plot(scores, args.plot)


if __name__ == "__main__":
    main()
