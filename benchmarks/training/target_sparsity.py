"""`sparse_optimizer` beside three ways of pruning, on a transformer, a residual CNN and an MLP.

python -m benchmarks.training.target_sparsity tinyshakespeare.txt

It takes about three core-hours. Finished runs are kept in --cache, so it can be stopped and started again.
"""

import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import nn

import torch_splitting as ts
from benchmarks.timing import markdown_table
from benchmarks.training import target_rivals as rivals
from benchmarks.training.target_rivals import Step
from benchmarks.training.target_search import Settings, for_each_task, merit_of, rival, score, search
from benchmarks.training.target_tasks import TASKS, WEIGHT_TASKS, Level, Task

SEEDS = 1, 2, 3


def make(
    model: nn.Module, task: Task, level: Level, lr: float | None = None, decay: float | None = None
) -> ts.AdamSDR:
    sparsity, pattern = (0.5, level) if isinstance(level, str) else (level, "weights")
    return ts.sparse_optimizer(
        model, sparsity, task.steps, pattern=pattern, exclude=task.exclude, lr=lr, weight_decay=decay
    )


def ours(model: nn.Module, task: Task, level: Level, **settings: float) -> Step:
    return make(model, task, level, **settings).step


def unreflected(model: nn.Module, task: Task, level: Level) -> Step:
    """The defaults, with g in place of 2g − g'."""

    def corrections(*arguments: Any) -> tuple[float, ...]:
        ahead, _, root_scale = ts.AdamSDR._corrections(*arguments)
        return ahead / 2, 0.0, root_scale

    optimizer = make(model, task, level)
    optimizer._corrections = corrections
    return optimizer.step


def in_place_of_adamw(
    model: nn.Module, task: Task, level: Level, base: str, lr: float, decay: float, linear: bool = False
) -> Step:
    return rivals.scheduled(ts.AdamSDR(rivals.groups_of(model, task, decay), lr), task.steps, linear)


def defaults(args: Any, task: str, level: Level) -> Settings:
    group = make(TASKS[task].make(args, "validation").model, TASKS[task], level).param_groups[0]
    return {"lr": group["lr"], "decay": group["weight_decay"]}


def methods(args: Any, task: str, level: Level) -> dict[str, tuple[Callable[..., Step], Settings]]:
    """Return what to run at one level of a task, each with the settings that its search finds."""
    if not level:
        settings = rival(args, task, level, rivals.dense)
        return {
            "dense AdamW": (rivals.dense, settings),
            "dense `AdamSDR`, with AdamW's settings": (in_place_of_adamw, settings),
        }
    names = {"gradual pruning": rivals.gradual_pruning, "Feather": rivals.feather, "torchao": rivals.torchao}
    found = {name: (build, rival(args, task, level, build)) for name, build in names.items()}
    start, first = defaults(args, task, level), level == TASKS[task].levels[0]
    _, best = search(merit_of(args, task, level, ours), start, budget=6 if first else 3)
    found |= {"`sparse_optimizer`, defaults": (ours, start), "`sparse_optimizer`, tuned": (ours, best)}
    if first:
        found["the defaults without the reflection"] = unreflected, {}
    return found


def columns(args: Any, task: str) -> dict[str, dict[str, str]]:
    """Return a task's columns of the table: the mean and the standard deviation of each method's score."""
    table: dict[str, dict[str, str]] = {}
    digits = 3 if TASKS[task].sign < 0 else 2
    for level in (0, *TASKS[task].levels):
        title = f"{task}, {level if isinstance(level, str) else f'{level:.0%}'}"
        for name, (build, settings) in methods(args, task, level).items():
            scores = [score(args, task, level, build, settings, seed) for seed in SEEDS]
            cell = f"{statistics.mean(scores):.{digits}f} ± {statistics.stdev(scores):.{digits}f}"
            table.setdefault(title, {})[name] = cell
    dense = table.pop(f"{task}, 0%")
    return {title: dense | column for title, column in table.items()}


def main() -> None:
    parts = for_each_task(columns, __doc__, WEIGHT_TASKS, Path("runs", "target_sparsity.jsonl"))
    table = {title: column for part in parts for title, column in part.items()}
    names = dict.fromkeys(name for column in table.values() for name in column)
    rows = [[name, *(column.get(name, "") for column in table.values())] for name in names]
    print(markdown_table(["method", *table], rows))


if __name__ == "__main__":
    main()
