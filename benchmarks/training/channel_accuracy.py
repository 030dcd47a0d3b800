"""Channel training beside Torch-Pruning and a narrow network, on the residual CNN.

python -m benchmarks.training.channel_accuracy

Every method takes the same number of steps and ends with the same multiply-adds. It takes about half a
core-hour. Finished runs are kept in --cache, so it can be stopped and started again.
"""

import argparse
import functools
import itertools
import multiprocessing
import statistics
from pathlib import Path
from typing import Any

import torch
from torch import nn

import torch_splitting as ts
from benchmarks.timing import markdown_table
from benchmarks.training import target_rivals as rivals
from benchmarks.training.target_rivals import Step
from benchmarks.training.target_search import merit_of, score, search, tuned
from benchmarks.training.target_tasks import TASKS, Task, cnn
from examples import fashion_data

TASK, SEEDS, EXAMPLE = "channels", (1, 2, 3), torch.zeros(1, 1, 28, 28)


def make(
    model: nn.Module, task: Task, level: float, lr: float | None = None, decay: float | None = None
) -> ts.AdamSDR:
    return ts.sparse_optimizer(
        model, level, task.steps, pattern="channels", example_input=EXAMPLE, lr=lr, weight_decay=decay
    )


def ours(model: nn.Module, task: Task, level: float, **settings: float) -> Step:
    return make(model, task, level, **settings).step


def narrow(model: nn.Sequential, task: Task, level: float, **settings: Any) -> Step:
    for place, module in enumerate(cnn(1 - level)):
        model[place] = module
    return rivals.dense(model, task, level, **settings)


def torch_pruning(
    model: nn.Module,
    task: Task,
    level: float,
    base: str,
    lr: float,
    decay: float,
    dense: float,
    linear: bool = False,
) -> Step:
    """Train dense for a share of the steps, prune by the groups' magnitudes, and fine-tune for the rest."""
    import torch_pruning as tp

    def phase(steps: int) -> Step:
        return rivals.scheduled(
            rivals.base_optimizer(rivals.groups_of(model, task, decay), base, lr), steps, linear
        )

    first, count = round(dense * task.steps), itertools.count(1)
    advance = phase(first)

    def step() -> None:
        nonlocal advance
        advance()
        if next(count) == first:
            importance = tp.importance.GroupMagnitudeImportance(p=2)
            tp.pruner.BasePruner(
                model.eval(), EXAMPLE, importance, pruning_ratio=level, ignored_layers=[model[-1]]
            ).step()
            for param in model.train().parameters():  # a fused optimizer needs one layout throughout
                param.data = param.data.contiguous()
            model.to(memory_format=torch.channels_last)
            advance = phase(task.steps - first)

    return step


def cells(args: Any, method: str) -> dict[str, list[str]]:
    """Tune a method at each level on validation data, and return its rows of test accuracies."""
    rows: dict[str, list[str]] = {}
    start = {"base": "AdamW"} | TASKS[TASK].starts["AdamW"]
    for level in TASKS[TASK].levels:
        if method == "ours":
            group = make(cnn(), TASKS[TASK], level).param_groups[0]
            first = {"lr": group["lr"], "decay": group["weight_decay"]}
            best = search(
                merit_of(args, TASK, level, ours), first, 6 if level == TASKS[TASK].levels[0] else 3
            )[1]
            runs = {"`sparse_optimizer`, defaults": (ours, first), "`sparse_optimizer`, tuned": (ours, best)}
        elif method == "narrow":
            runs = {"the narrow network, tuned": (narrow, tuned(args, TASK, level, narrow, [start]))}
        else:
            merit = merit_of(args, TASK, TASKS[TASK].levels[0], torch_pruning)
            timed = max((start | {"dense": share} for share in (0.25, 0.5)), key=merit)
            runs = {"Torch-Pruning, tuned": (torch_pruning, tuned(args, TASK, level, torch_pruning, [timed]))}
        for name, (build, settings) in runs.items():
            scores = [score(args, TASK, level, build, settings, seed) for seed in SEEDS]
            rows.setdefault(name, []).append(
                f"{statistics.mean(scores):.2f} ± {statistics.stdev(scores):.2f}"
            )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    fashion_data.add_data_argument(parser)
    parser.add_argument("--cache", type=Path, default=Path("runs", "channel_accuracy.jsonl"))
    parser.add_argument("--processes", type=int, default=torch.get_num_threads())
    parser.add_argument(
        "--methods", nargs="+", choices=(methods := ["narrow", "torch-pruning", "ours"]), default=methods
    )
    args = parser.parse_args()
    args.cache.parent.mkdir(parents=True, exist_ok=True)
    args.cache.touch()
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        parts = pool.map(functools.partial(cells, args), args.methods, chunksize=1)
    header = ["method", *(f"{level:.0%} of the channels cut" for level in TASKS[TASK].levels)]
    print(markdown_table(header, [[name, *row] for part in parts for name, row in part.items()]))


if __name__ == "__main__":
    main()
