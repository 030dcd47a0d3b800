"""`AdamSDR` with a penalty as its prox, beside Adam with the same penalty in the loss.

python -m benchmarks.training.penalties tinyshakespeare.txt

Each method keeps the best of the same step sizes. The figure is the objective that both minimise: the mean
training loss plus the penalty. It takes about half a core-hour.
"""

import argparse
import functools
import itertools
import multiprocessing
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

import torch_splitting as ts
from benchmarks.timing import markdown_table
from benchmarks.training import target_rivals
from benchmarks.training.target_tasks import TASKS, WEIGHT_TASKS, Residual, weights_of
from examples import characters, fashion_data

STEPS = 600
STEP_SIZES = {"transformer": (0.005, 0.01, 0.02), "CNN": (0.005, 0.01, 0.02), "MLP": (0.001, 0.003, 0.01)}
# The strengths run from some zeros to many, and none empties a model.
PENALTIES = {
    "transformer": (ts.L1(1e-5), ts.L1(1e-4), ts.GroupLasso(3e-4), ts.GroupLasso(1e-3)),
    "CNN": (ts.L1(1e-4), ts.L1(1e-3), ts.GroupLasso(2e-2), ts.GroupLasso(5e-2)),
    "MLP": (ts.L1(1e-4), ts.L1(1e-3), ts.GroupLasso(3e-3), ts.GroupLasso(1e-2)),
}
SCORED_BATCHES = 100


class Case(NamedTuple):
    """A task, whether its last layers or scales start at zero, and a penalty."""

    task: str
    zero_start: bool
    penalty: ts.Prox


def start_at_zero(model: nn.Module) -> None:
    """Zero the last scale or layers of each residual branch. A model with none loses its last layer."""
    last = []
    for module in model.modules():
        if isinstance(module, Residual):
            last.append(module.body[-1])
        elif isinstance(module, characters.Block):
            last += [module.out, module.mlp[-1]]
    for layer in last or [model[-1]]:
        nn.init.zeros_(layer.weight)


def train(args: argparse.Namespace, case: Case, lr: float, as_prox: bool) -> tuple[float, float]:
    """Return the objective after a run, and the share of the weights that are exactly zero."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    problem = TASKS[case.task].make(args, "test")
    if case.zero_start:
        start_at_zero(problem.model)
    weights = weights_of(problem.model, TASKS[case.task])
    groups = target_rivals.groups_of(problem.model, TASKS[case.task], decay=0.0)
    if as_prox:
        groups[0]["prox"] = case.penalty
    optimizer = ts.AdamSDR(groups, lr) if as_prox else target_rivals.base_optimizer(groups, "AdamW", lr)
    step = target_rivals.scheduled(optimizer, STEPS, linear=True)
    for loss in itertools.islice(problem.losses, STEPS):
        if not as_prox:
            loss = loss + sum(map(case.penalty.value, weights))
        loss.backward()
        step()
        optimizer.zero_grad()
    with torch.no_grad():
        mean_loss = sum(itertools.islice(problem.losses, SCORED_BATCHES)) / SCORED_BATCHES
        zeros = torch.cat([weight.flatten() == 0 for weight in weights]).float().mean()
        return float(mean_loss + case.penalty.value_group(weights)), float(zeros)


def row(args: argparse.Namespace, case: Case) -> list[str]:
    ours, zeros = min(train(args, case, lr, as_prox=True) for lr in STEP_SIZES[case.task])
    adams, _ = min(train(args, case, lr, as_prox=False) for lr in STEP_SIZES[case.task])
    start = "zero" if case.zero_start else "ordinary"
    figures = [f"{ours:.3f}", f"{adams:.3f}", f"{ours / adams - 1:+.1%}", f"{zeros:.1%}"]
    print(cells := [case.task, start, f"`{case.penalty}`", *figures], flush=True)
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("text", type=Path, help="the text file of the transformer")
    fashion_data.add_data_argument(parser)
    parser.add_argument("--tasks", nargs="+", choices=WEIGHT_TASKS, default=WEIGHT_TASKS)
    parser.add_argument("--processes", type=int, default=torch.get_num_threads())
    args = parser.parse_args()
    cases = [
        Case(task, zero, penalty)
        for task in args.tasks
        for zero in (True, False)
        for penalty in PENALTIES[task]
    ]
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        rows = pool.map(functools.partial(row, args), cases, chunksize=1)
    header = ["model", "start", "penalty", "`AdamSDR`", "Adam", "difference", "our zeros"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
