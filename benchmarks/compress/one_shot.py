"""`compress.prune` beside magnitude pruning, Wanda and SparseGPT, on one thread.

python -m benchmarks.compress.one_shot minilm MODEL stsb-en-train.csv stsb-en-dev.csv
python -m benchmarks.compress.one_shot time MODEL stsb-en-train.csv stsb-en-dev.csv
python -m benchmarks.compress.one_shot trained tinyshakespeare.txt
python -m benchmarks.compress.one_shot growth

MODEL is a folder or the hub name of all-MiniLM-L6-v2, and the CSV files are those of the STS Benchmark.
"""

import argparse
import copy
import functools
import multiprocessing
import resource
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from scipy.stats import spearmanr
from torch import nn

import torch_splitting as ts
from benchmarks import sentences
from benchmarks.compress import one_shot_rivals as rivals
from benchmarks.compress.one_shot_rivals import Level
from benchmarks.real_models import read_pairs
from benchmarks.timing import interleaved_medians, markdown_table
from benchmarks.training import target_rivals
from benchmarks.training.target_tasks import TASKS
from examples import characters, fashion_data
from torch_splitting import compress

LEVELS: tuple[Level, ...] = (0.5, "2:4", 0.7, 0.9)
RIVALS = {"magnitude": rivals.magnitude, "Wanda": rivals.wanda, "SparseGPT": rivals.sparse_gpt}
OURS = {"`prune`": "tensor", "`prune`, shared budget": "group"}
DAMPINGS = (0.01, 0.1)


def pruned(
    dense: nn.Module, blocks: Sequence[str], data: Sequence[Any], method: Any, level: Level
) -> nn.Module:
    """Return a copy with these blocks pruned, by a rival's function or with one of our scopes."""
    model = copy.deepcopy(dense)
    if callable(method):
        rivals.prune(model, list(map(model.get_submodule, blocks)), data, method, level)
    else:
        inside = tuple(f"{block}." for block in blocks)
        others = [name for name, _ in model.named_parameters() if not name.startswith(inside)]
        prox = ts.NMSparsity(2, 4) if level == "2:4" else ts.TopK(sparsity=level, scope=method)
        compress.prune(model, data, prox, exclude=others, progress=False)
    return model


def compared(
    make: Callable[[Any, Level], nn.Module],
    score: Callable[[nn.Module], str],
    merit: Callable[[nn.Module], float],
    levels: Sequence[Level],
) -> str:
    """Return a table of every method at every level. SparseGPT's damping is chosen on validation data."""
    tried = [functools.partial(rivals.sparse_gpt, damping=damping) for damping in DAMPINGS]
    methods = RIVALS | {"SparseGPT": max(tried, key=lambda method: merit(make(method, 0.7)))} | OURS
    rows = [
        [
            name,
            *("" if (method, level) == ("group", "2:4") else score(make(method, level)) for level in levels),
        ]
        for name, method in methods.items()
    ]
    return markdown_table(["method", *(x if isinstance(x, str) else f"{x:.0%}" for x in levels)], rows)


def sentence_data(
    dense: nn.Module, tokenizer: Any, train_file: Path, test_file: Path
) -> tuple[list[Any], list[Any], Callable[[nn.Module], tuple[float, float]]]:
    """Return the batches for calibration and validation, and what scores a model on 500 test pairs.

    The scores are the mean cosine to the dense embeddings, and Spearman's correlation in percent.
    """
    train, test = read_pairs(train_file), read_pairs(test_file)[:500]
    calibration, validation = (
        sentences.batches(tokenizer, sorted((row[0] for row in part), key=len))
        for part in (train[:512], train[-256:])
    )
    test.sort(key=lambda row: len(row[0] + row[1]))
    data = sentences.batches(tokenizer, [sentence for row in test for sentence in row[:2]])
    expected = sentences.embeddings(dense, data)

    def score(model: nn.Module) -> tuple[float, float]:
        found = sentences.embeddings(model, data)
        correlation = spearmanr((found[::2] * found[1::2]).sum(1), [float(row[2]) for row in test]).statistic
        return float((found * expected).sum(1).mean()), 100 * correlation

    return calibration, validation, score


def minilm(args: Any) -> None:
    dense, tokenizer = sentences.load(args.model)
    calibration, validation, scores = sentence_data(dense, tokenizer, args.train, args.test)
    make = functools.partial(
        pruned, dense, [f"encoder.layer.{i}" for i in range(len(dense.encoder.layer))], calibration
    )
    if args.task == "time":
        runs = {"SparseGPT": rivals.sparse_gpt, **OURS}
        seconds = interleaved_medians(
            {name: functools.partial(make, how, 0.7) for name, how in runs.items()}, 3, warmup=0
        )
        print(
            markdown_table(
                ["method", "time", "ratio"],
                [[name, f"{s:.1f} s", f"{s / seconds['SparseGPT']:.2f}×"] for name, s in seconds.items()],
            )
        )
        return
    aim = sentences.embeddings(dense, validation)

    def score(model: nn.Module) -> str:
        return "{:.3f}, {:.1f}".format(*scores(model))

    print(f"cosine to the dense embedding, and Spearman's correlation (dense: {score(dense)})")
    print(
        compared(
            make, score, lambda model: float((sentences.embeddings(model, validation) * aim).sum()), LEVELS
        )
    )


def trained(args: Any) -> None:
    for name, blocks in ("CNN", ["3", "4", "5"]), ("transformer", ["blocks.0", "blocks.1"]):
        print(train_and_compare(args, name, blocks))


def train_and_compare(args: Any, name: str, blocks: Sequence[str]) -> str:
    torch.manual_seed(0)
    task, seen = TASKS[name], []
    problem, held_out = task.make(args, "validation"), task.make(args, "test")
    step = target_rivals.dense(problem.model, task, 0, "AdamW", **task.starts["AdamW"])
    with problem.model.register_forward_pre_hook(lambda module, inputs: seen.append(inputs[0])):
        for _ in range(task.steps):
            problem.model.zero_grad()
            next(problem.losses).backward()
            step()
    dense = copy.deepcopy(problem.model).eval()

    def scored(on: Any, model: nn.Module) -> float:
        on.model.eval().load_state_dict(model.state_dict())
        return on.score()

    def shown(model: nn.Module) -> str:
        return f"{scored(held_out, model):.{3 if task.sign < 0 else 1}f}"

    make = functools.partial(pruned, dense, blocks, seen[: 512 // len(seen[0])])
    table = compared(make, shown, lambda model: task.sign * scored(problem, model), (0.5, 0.7, 0.9))
    return f"{name} (dense: {shown(dense)})\n{table}"


def cost(depth: int, batches: int) -> tuple[float, float]:
    """Return the seconds and the megabytes that pruning a character transformer takes, in a new process."""
    torch.set_num_threads(1)
    compress.prune(
        characters.Transformer(65), [torch.randint(65, (2, 32))], ts.TopK(sparsity=0.7), progress=False
    )
    model, data = characters.Transformer(65, 128, depth), torch.randint(65, (batches, 32, 32)).unbind()
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    compress.prune(model, data, ts.TopK(sparsity=0.7), progress=False)
    return time.perf_counter() - start, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def growth(args: Any) -> None:
    sizes = (4, 16), (40, 16), (4, 160)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        costs = pool.starmap(cost, sizes, chunksize=1)
    rows = [
        [depth, f"{32 * count:,}", f"{s:.1f} s", f"{mb:,.0f} MB"]
        for (depth, count), (s, mb) in zip(sizes, costs, strict=True)
    ]
    print(markdown_table(["blocks", "sequences", "time", "added memory"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    tasks = parser.add_subparsers(dest="task", required=True)
    for name in ("minilm", "time"):
        (task := tasks.add_parser(name)).add_argument("model")
        task.add_argument("train", type=Path)
        task.add_argument("test", type=Path)
    (task := tasks.add_parser("trained")).add_argument("text", type=Path)
    fashion_data.add_data_argument(task)
    tasks.add_parser("growth")
    args = parser.parse_args()
    torch.set_num_threads(1)
    {"trained": trained, "growth": growth}.get(args.task, minilm)(args)


if __name__ == "__main__":
    main()
