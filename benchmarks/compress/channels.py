"""Channels cut in one call, with and without `recover`, beside Torch-Pruning. It runs on one thread.

python -m benchmarks.compress.channels minilm DATA --model sentence-transformers/all-MiniLM-L6-v2
python -m benchmarks.compress.channels smollm2 DATA --model HuggingFaceTB/SmolLM2-135M-Instruct
python -m benchmarks.compress.channels efficientnet DATA
python -m benchmarks.compress.channels cnn DATA

DATA is a folder with stsb-en-train.csv, stsb-en-dev.csv, wikitext2-valid.txt, wikitext2-test.txt and
imagenet-sample.zip. With --search it tries multiples of recover's default step on validation data instead.
"""

import argparse
import copy
import functools
import itertools
import time
import warnings
from pathlib import Path

import torch
from torch import nn

import torch_splitting as ts
from benchmarks.compress.channel_tasks import TASKS, Task
from benchmarks.timing import markdown_table
from torch_splitting import compress

METHODS = ("magnitude", "best", "ours", "shared", "weights")


def ours(task: Task, scope: str, level: float) -> nn.Module:
    model = copy.deepcopy(task.dense)
    prox = ts.GroupTopK(sparsity=level, scope=scope)
    compress.prune(model, task.calibration, prox, exclude=task.exclude, progress=False)
    return compress.shrink(model, task.calibration[0])


def single_weights(task: Task, level: float) -> nn.Module:
    model = copy.deepcopy(task.dense)
    compress.prune(model, task.calibration, ts.TopK(sparsity=level, scope="group"), progress=False)
    return model


def recover(
    args: argparse.Namespace, task: Task, model: nn.Module, steps: int, lr: float | None = None
) -> compress.RecoveryReport:
    with torch.autocast("cpu", enabled=args.bfloat16):
        return compress.recover(
            model, task.dense, task.recovery, steps, lr=lr, logits=task.logits, progress=False
        )


def methods(args: argparse.Namespace, task: Task) -> dict[str, functools.partial[nn.Module]]:
    """Return a function of the level for each method. The rival's criterion is chosen on validation data."""
    found = {}
    if {"magnitude", "best"} & set(args.methods):
        from benchmarks.compress.channel_rivals import CRITERIA, TorchPruning

        rival = TorchPruning(task)
        criteria = ["magnitude"] if "magnitude" in args.methods else []
        if "best" in args.methods:
            merits = {
                name: task.merit(rival.cut(name, args.levels[0])) for name in CRITERIA if name != "magnitude"
            }
            print(f"on validation data: {merits}", flush=True)
            criteria.append(max(merits, key=merits.__getitem__))
        found |= {f"Torch-Pruning, {name}": functools.partial(rival.cut, name) for name in criteria}
    own = {
        "ours": ("`prune`", functools.partial(ours, task, "tensor")),
        "shared": ("`prune`, shared budget", functools.partial(ours, task, "group")),
        "weights": ("`prune`, single weights", functools.partial(single_weights, task)),
    }
    return found | dict(own[name] for name in args.methods if name in own)


def compare(args: argparse.Namespace, task: Task) -> None:
    print(f"dense: {task.score(task.dense)}", flush=True)
    rows = []
    for name, cut in methods(args, task).items():
        before, after = [name], [f"{name}, recovered"]
        for level, steps in zip(args.levels, itertools.cycle(args.steps or [task.steps])):
            model = cut(level)
            size = sum(x.numel() for x in model.parameters())
            before.append(task.score(model))
            start = time.perf_counter()
            report = recover(args, task, model, steps)
            seconds = time.perf_counter() - start
            after.append(task.score(model))
            print(
                name,
                level,
                f"{size:,}",
                before[-1],
                "→",
                after[-1],
                f"{seconds:.0f} s",
                f"lr {report.lr:.1e}",
                flush=True,
            )
        rows += [before, after]
    print(markdown_table(["method", *(f"{level:.0%}" for level in args.levels)], rows))


def search(args: argparse.Namespace, task: Task) -> None:
    for name, cut in methods(args, task).items():
        start = cut(args.levels[0])
        print(name, f"before: {task.merit(start):.4g}", flush=True)
        steps, default = args.steps[0] if args.steps else task.steps, None
        for factor in 1, *args.search:
            model = copy.deepcopy(start)
            report = recover(args, task, model, steps, default and factor * default)
            default = default or report.lr
            print(
                f"{factor:g}×, lr {report.lr:.1e}: {task.merit(model):.4g}, held out {report.after:.4g}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", help="the folder or the hub name of MiniLM or SmolLM2")
    parser.add_argument(
        "--fashion", type=Path, help="a folder of Fashion-MNIST's IDX files (default: download)"
    )
    parser.add_argument("--levels", type=float, nargs="+", default=[0.25, 0.5, 0.75])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS[:3])
    parser.add_argument("--steps", type=int, nargs="+", help="those of recover, for all levels or for each")
    parser.add_argument(
        "--bfloat16", action="store_true", help="recover under autocast, which some CPUs speed up"
    )
    parser.add_argument("--search", type=float, nargs="+", help="multiples of the default step")
    args = parser.parse_args()
    if args.model is None and args.task in ("minilm", "smollm2"):
        parser.error(f"{args.task} needs --model")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", "some layers cannot lose|Unwrapped parameters")
    (search if args.search else compare)(args, TASKS[args.task](args))


if __name__ == "__main__":
    main()
