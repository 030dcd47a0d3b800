"""The runs of a comparison in training, kept in a file, and the search that every method gets."""

import argparse
import functools
import json
import math
import multiprocessing
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from benchmarks.training.target_rivals import Step, dense, gradual_pruning
from benchmarks.training.target_tasks import TASKS, Level
from examples import fashion_data

Settings = dict[str, Any]
FACTORS = {"lr": 2, "decay": 3}


def train(
    args: Any, task: str, level: Level, build: Callable[..., Step], settings: Settings, seed: int
) -> float:
    """Return the score of a run: on validation data with seed 0, and else on test data."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # the rivals' averages for pruned weights would slow them down otherwise
    torch.manual_seed(seed)
    problem = TASKS[task].make(args, "test" if seed > 0 else "validation")
    step = build(problem.model, TASKS[task], level, **settings)
    for _ in range(TASKS[task].steps):
        problem.model.zero_grad()
        if not (loss := next(problem.losses)).isfinite():
            return -TASKS[task].sign * math.inf
        loss.backward()
        step()
    if fault := TASKS[task].shortfall(problem.model, TASKS[task], level):
        raise RuntimeError(f"{build.__name__} ended with {fault}")
    return problem.score()


def score(
    args: Any, task: str, level: Level, build: Callable[..., Step], settings: Settings, seed: int
) -> float:
    """Do as `train`, unless the file of finished runs has the answer."""
    key = json.dumps([task, level, build.__name__, settings, seed], sort_keys=True)
    if key not in (done := dict(map(json.loads, args.cache.read_text().splitlines()))):
        done[key] = train(args, task, level, build, settings, seed)
        with args.cache.open("a") as cache:
            print(json.dumps([key, done[key]]), file=cache)
        print(key, f"{done[key]:.4f}", flush=True)
    return done[key]


def search(merit: Callable[[Settings], float], start: Settings, budget: int) -> tuple[float, Settings]:
    """Return the best of so many settings. Each option in turn moves up or down for as long as that helps."""
    tried = [(merit(start), start)]

    def best() -> tuple[float, Settings]:
        return max(tried, key=lambda pair: pair[0])

    for power in (1, 0.5):
        for name, factor in FACTORS.items():
            for change in (factor**power, factor**-power):
                while len(tried) < budget:
                    settings = best()[1] | {name: float(f"{best()[1][name] * change:.4g}")}
                    if any(
                        all(math.isclose(settings[n], old[n], rel_tol=0.01) for n in FACTORS)
                        for _, old in tried
                    ):
                        break
                    tried.append((merit(settings), settings))
                    if best()[1] is not settings:
                        break
    return best()


def merit_of(args: Any, task: str, level: Level, build: Callable[..., Step]) -> Callable[[Settings], float]:
    return lambda settings: TASKS[task].sign * score(args, task, level, build, settings, seed=0)


def tuned(args: Any, task: str, level: Level, build: Callable[..., Step], starts: list[Settings]) -> Settings:
    """Return a rival's best settings on validation data.

    At a task's first level, and dense, each start gets five runs, and the best of all gets a sixth with the
    other shape of decay. Any other level starts from the first level's result, and gets three runs.
    """
    merit = merit_of(args, task, level, build)
    if level and level != (first := TASKS[task].levels[0]):
        return search(merit, tuned(args, task, first, build, starts), budget=3)[1]
    best = max((search(merit, start, budget=5) for start in starts), key=lambda pair: pair[0])[1]
    return max([best, best | {"linear": not best.get("linear")}], key=merit)


def rival(args: Any, task: str, level: Level, build: Callable[..., Step]) -> Settings:
    """Tune a rival. Pruning tries both optimizers, and the others start from the step and decay that won."""
    starts = [{"base": base} | start for base, start in TASKS[task].starts.items()]
    if build is dense:
        return tuned(args, task, level, build, starts[:1])
    if build is not gradual_pruning:
        won = tuned(args, task, TASKS[task].levels[0], gradual_pruning, starts)
        starts = [{name: value for name, value in won.items() if name != "linear"}]
    return tuned(args, task, level, build, starts)


def for_each_task(
    work: Callable[[Any, str], Any], description: str, tasks: list[str], cache: Path
) -> list[Any]:
    """Read the command line, and return what a function makes of each task. They run side by side."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("text", type=Path, help="the text file of the transformer")
    fashion_data.add_data_argument(parser)
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=tasks)
    parser.add_argument("--cache", type=Path, default=cache)
    parser.add_argument("--processes", type=int, default=torch.get_num_threads())
    args = parser.parse_args()
    args.cache.parent.mkdir(parents=True, exist_ok=True)
    args.cache.touch()
    with multiprocessing.get_context("spawn").Pool(min(args.processes, len(args.tasks))) as pool:
        return pool.map(functools.partial(work, args), args.tasks, chunksize=1)
