"""The experiment of the SDR paper: elastic-net logistic regression at four sizes, every step tuned.

python -m benchmarks.training.sdr_paper
"""

import argparse
import heapq
import itertools
import math
import re
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.timing import interleaved_medians, markdown_table
from torch_splitting import (
    L1L2,
    SAGA,
    SARAH,
    SDR,
    Estimator,
    FixedBatchSampler,
    ProxSGD,
    RandomSizeBatchSampler,
    indexed,
    soft_threshold,
)
from torch_splitting.prox.base import ProxLike

PENALTY = L1L2(l1=1e-5, l2=1e-5)
SIZES = ["1000x50", "1000x100", "1500x50", "1500x100"]
SEEDS = 3
COARSE_STEPS = 2 ** torch.arange(-10.0, 6.0)
FINE_FACTORS = 2 ** torch.linspace(-1, 1, 17)

PAPER_SDR = partial(SDR, momentum=0, gradient_at="x")  # Algorithm 1 to the letter
METHODS = {
    "SDR, paper's sampler": (PAPER_SDR, "random size"),
    "SDR, SAGA": (PAPER_SDR, "saga"),
    "SDR, SARAH": (PAPER_SDR, "sarah"),
    "PG": (ProxSGD, "full"),
    "Prox-SARAH": (ProxSGD, "sarah"),
}
BASELINE_STYLES = {
    "PG": {"color": "C3", "linestyle": "--"},
    "Prox-SARAH": {"color": "black", "linestyle": "--", "linewidth": 1},  # thin: it lies on SDR with SARAH
}


class Problem:
    """Gaussian features, and labels drawn from a logistic model. Each row is a sample times its label."""

    def __init__(self, samples: int, features: int) -> None:
        draw = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
        inputs = torch.randn(samples, features, **draw)
        truth = 2 * torch.randn(features, **draw) / math.sqrt(features)
        labels = torch.where(torch.rand(samples, **draw) < torch.sigmoid(inputs @ truth), 1.0, -1.0)
        self.rows = labels[:, None] * inputs
        self.optimum = self.objective(self._solve()).item()
        self.rows = self.rows.float()  # ample for gaps of 1e-5 and above

    def _solve(self) -> Tensor:
        weights = self.rows.new_zeros(1, self.rows.shape[1])
        step = 4 * len(self.rows) / torch.linalg.matrix_norm(self.rows, 2).item() ** 2
        for _ in range(100_000):
            descent = torch.sigmoid(-weights @ self.rows.T) @ self.rows / len(self.rows)
            weights, previous = PENALTY.prox(weights + step * descent, step), weights
            if torch.dist(weights, previous) < 1e-10:
                return weights
        raise SystemExit("found no reference optimum: use more samples, so that they are not separable")

    def objective(self, weights: Tensor) -> Tensor:
        """Return F at each row of `weights`."""
        penalty = PENALTY.l1 * weights.abs() + PENALTY.l2 / 2 * weights.square()
        return penalty.sum(1) - F.logsigmoid(weights @ self.rows.T).mean(1)

    def gaps(self, weights: Tensor) -> Tensor:
        """Return (F − F*)/F* at each row of `weights`."""
        return self.objective(weights.detach()) / self.optimum - 1


def iterates(
    problem: Problem, method: str, seed: int, step: float | Tensor
) -> Iterator[tuple[float, Tensor]]:
    """Yield the passes so far and the weights, after each iteration.

    With a tensor of steps, each has its own row of weights, and all are run at once: a step of γ on F is a
    step of 1 on γ·F.
    """
    (samples, features), (optimizer_type, source) = problem.rows.shape, METHODS[method]
    several = isinstance(step, Tensor)
    model = nn.ParameterList([problem.rows.new_zeros(len(step) if several else 1, features)])
    weights = model[0]

    def loss_fn(rows: Tensor) -> Tensor:
        losses = -F.logsigmoid(F.linear(rows, weights))
        return losses.mean(0) @ step if several else losses.mean()

    prox: ProxLike = partial(_scaled_prox, step[:, None]) if several else PENALTY
    optimizer = optimizer_type([weights], lr=1.0 if several else step, prox=prox)
    batches, estimator = _batches(problem.rows, source, seed, model, loss_fn)
    used = 0

    def backward(batch: Tensor) -> Tensor:
        if estimator is not None:
            return estimator.backward(batch)
        weights.grad, loss = None, loss_fn(batch)
        loss.backward()
        return loss

    for batch in batches:
        optimizer.step(partial(backward, batch))
        used = used + len(batch) if estimator is None else estimator.gradient_evaluations
        yield used / samples, weights


def _scaled_prox(steps: Tensor, x: Tensor, _: float) -> Tensor:
    return soft_threshold(x, steps * PENALTY.l1) / (1 + steps * PENALTY.l2)


def _batches(
    rows: Tensor, source: str, seed: int, model: nn.Module, loss_fn: Callable[[Tensor], Tensor]
) -> tuple[Iterator[Any], Estimator | None]:
    """Return endless batches, and the estimator to use on them."""
    generator, size = torch.Generator().manual_seed(seed), math.ceil(math.sqrt(len(rows)))
    if source == "full":
        return itertools.repeat(rows), None
    if source == "random size":
        sampler = RandomSizeBatchSampler(rows, sys.maxsize, seed=seed)
        return (rows.index_select(0, torch.from_numpy(np.array(keys))) for keys in sampler), None
    if source == "saga":
        fixed = indexed([rows[keys] for keys in FixedBatchSampler(rows, size, seed=seed)])
        orders = (torch.randperm(len(fixed), generator=generator).tolist() for _ in itertools.count())
        return (fixed[position] for order in orders for position in order), SAGA(model, loss_fn, fixed)
    shuffles = (rows[torch.randperm(len(rows), generator=generator)] for _ in itertools.count())
    batches = (batch for shuffled in shuffles for batch in shuffled.tensor_split(math.ceil(len(rows) / size)))
    return batches, SARAH(model, loss_fn, [rows])


def race(
    problem: Problem, method: str, steps: Tensor, seeds: int, target: float, budget: int
) -> tuple[float, int]:
    """Return the step whose median run over the seeds reaches the target in the fewest passes, and that seed.

    The runs advance together in order of passes, so the first step to get there on most seeds is the best,
    and the others need go no further. If none gets there, the smallest median gap wins.
    """

    def run(seed: int) -> Iterator[tuple[float, int, Tensor]]:
        for passes, weights in itertools.islice(iterates(problem, method, seed, steps), budget):
            yield passes, seed, problem.gaps(weights)

    best = torch.full((seeds, len(steps)), math.inf)
    for _, seed, gaps in heapq.merge(*map(run, range(seeds))):
        best[seed] = best[seed].minimum(gaps)
        if gaps.min() <= target and (medians := best.median(0).values).min() <= target:
            return steps[medians.argmin()].item(), seed
    medians, middle_seeds = best.median(0)
    return steps[medians.argmin()].item(), int(middle_seeds[medians.argmin()])


@dataclass
class Run:
    """The median run of a method at its best step."""

    step: float
    seed: int
    passes: list[float] = field(default_factory=list)
    gaps: list[float] = field(default_factory=list)
    clocks: list[list[float]] = field(default_factory=list)

    @property
    def milliseconds(self) -> list[float]:
        """The median time to each iteration, over the rounds."""
        return (1000 * torch.tensor(self.clocks).quantile(0.5, dim=0)).tolist()


def tuned_run(problem: Problem, method: str, target: float, budget: int) -> Run:
    coarse, _ = race(problem, method, COARSE_STEPS, 1, target, budget)
    run = Run(*race(problem, method, coarse * FINE_FACTORS, SEEDS, target, budget))
    if not COARSE_STEPS[0] < coarse < COARSE_STEPS[-1] or not 0.51 < run.step / coarse < 1.99:
        print(f"{method}: the best step, {run.step:.3g}, is at the edge of its grid", file=sys.stderr)
    for passes, weights in itertools.islice(iterates(problem, method, run.seed, run.step), budget):
        run.passes.append(passes)
        run.gaps.append(problem.gaps(weights).item())
        if run.gaps[-1] <= target:
            break
    return run


def time_run(problem: Problem, method: str, run: Run) -> None:
    """Repeat a run without evaluating the objective, and note the time at each iteration."""
    steps = itertools.islice(iterates(problem, method, run.seed, run.step), len(run.gaps))
    start = time.perf_counter()
    run.clocks.append([time.perf_counter() - start for _ in steps])


def plot(results: dict[str, dict[str, Run]], target: float, path: Path) -> None:
    figure = Figure(figsize=(max(3 * len(results), 9), 5.6), layout="constrained")
    grid = figure.subplots(2, len(results), sharex="row", sharey=True, squeeze=False)
    for (size, runs), (top, bottom) in zip(results.items(), grid.T, strict=True):
        for method, run in runs.items():
            style = {"label": method} | BASELINE_STYLES.get(method, {"linewidth": 2.2})
            best = list(itertools.accumulate(run.gaps, min))
            top.loglog(run.passes, best, **style)
            bottom.loglog(run.milliseconds, best, **style)
        top.set(title="N = {}, d = {}".format(*size.split("x")), xlabel="passes over the data")
        bottom.set(xlabel="time (ms)", ylim=(target / 2, 1))
    for axes in grid.flat:
        axes.axhline(target, color="grey", linewidth=0.8, linestyle=":")
    figure.supylabel("smallest relative gap so far")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", nargs="+", default=SIZES, metavar="NxD", help="samples x features")
    parser.add_argument("--target", type=float, default=2e-4, help="the relative gap to stop at")
    parser.add_argument("--max-iter", type=int, default=20_000)
    parser.add_argument("--rounds", type=int, default=3, help="timed repeats of each tuned run")
    parser.add_argument("--plot", type=Path, default=Path("runs/sdr-paper.png"))
    options = parser.parse_args(arguments)
    if not all(re.fullmatch(r"[1-9]\d*x[1-9]\d*", size) for size in options.sizes):
        parser.error(f"--sizes takes sizes such as 1000x50, got {' '.join(options.sizes)}")
    if min(options.target, options.max_iter, options.rounds) <= 0:
        parser.error("--target, --max-iter and --rounds must be above 0")
    torch.set_num_threads(1)

    results, rows = {}, []
    for size in options.sizes:
        print(f"tuning and timing {size}", file=sys.stderr)
        problem = Problem(*map(int, size.split("x")))
        runs = {method: tuned_run(problem, method, options.target, options.max_iter) for method in METHODS}
        rivals = {method: partial(time_run, problem, method, run) for method, run in runs.items()}
        seconds = interleaved_medians(rivals, options.rounds, warmup=0)  # tuning has warmed everything up
        results[size] = runs
        for method, run in runs.items():
            missed = "" if run.gaps[-1] <= options.target else f" (stopped at a gap of {min(run.gaps):.1e})"
            counts = f"{run.step:.3g}", len(run.gaps), f"{run.passes[-1]:.1f}"
            times = f"{1000 * seconds[method]:.1f}", f"{seconds[method] / seconds['PG']:.1f}"
            rows.append([size.replace("x", " × "), method + missed, *counts, *times])
    print(markdown_table(["N × d", "method", "step", "iterations", "passes", "ms", "time / PG"], rows))
    plot(results, options.target, options.plot)


if __name__ == "__main__":
    main()
