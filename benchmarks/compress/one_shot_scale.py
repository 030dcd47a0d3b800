"""`compress.prune` on MiniLM under a limit on memory, and in several processes.

python -m benchmarks.compress.one_shot_scale memory MODEL stsb-en-train.csv
torchrun --nproc-per-node 2 -m benchmarks.compress.one_shot_scale processes MODEL stsb-en-train.csv

MODEL is a folder or the hub name of all-MiniLM-L6-v2, and the CSV file is that of the STS Benchmark.
"""

import argparse
import copy
import multiprocessing
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

import torch_splitting as ts
from benchmarks import sentences
from benchmarks.real_models import read_pairs
from benchmarks.timing import PeakMemory, markdown_table
from torch_splitting import compress

USUAL_SENTENCES = 512
NO_LIMIT = 2**62


def load(args: argparse.Namespace, count: int) -> tuple[nn.Module, list[Any], list[Any]]:
    """Return the model, so many sentences in batches, and some batches of others."""
    model, tokenizer = sentences.load(args.model)
    texts = [row[0] for row in read_pairs(args.train)]
    calibration, held_out = (sorted(part, key=len) for part in (texts[:count], texts[-256:]))
    return model, sentences.batches(tokenizer, calibration), sentences.batches(tokenizer, held_out)


def prune(model: nn.Module, batches: list[Any], **options: Any) -> None:
    compress.prune(model, batches, ts.TopK(sparsity=0.7), progress=False, **options)


def weights(model: nn.Module) -> Tensor:
    return torch.cat([param.detach().flatten() for param in model.encoder.parameters() if param.dim() == 2])


def cost(args: argparse.Namespace, memory: int) -> tuple[float, float, np.ndarray]:
    """Return the seconds, the added megabytes and the weights of a run. It needs a process of its own."""
    torch.set_num_threads(1)
    model, batches, _ = load(args, args.times * USUAL_SENTENCES)
    with torch.no_grad():  # the weights are read from their file as they are first used
        model(**batches[0])
    peak, start = PeakMemory(), time.perf_counter()
    prune(model, batches, memory=memory)
    return time.perf_counter() - start, peak.megabytes(), weights(model).numpy()


def memory(args: argparse.Namespace) -> None:
    limits = [NO_LIMIT, *(int(1e6 * megabytes) for megabytes in args.megabytes)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        costs = pool.starmap(cost, [(args, limit) for limit in limits], chunksize=1)
    unit, _, expected = costs[0]
    rows = []
    for limit, (seconds, megabytes, found) in zip(limits, costs, strict=True):
        name = "no limit" if limit == NO_LIMIT else f"{limit / 1e6:,.0f} MB"
        difference = np.abs(found - expected).max()
        rows.append(
            [name, f"{megabytes:,.0f} MB", f"{seconds:.0f} s", f"{seconds / unit:.2f}×", f"{difference:g}"]
        )
    print(
        markdown_table(
            ["`memory`", "added peak memory", "time", "÷ no limit", "largest change of a weight"], rows
        )
    )


def processes(args: argparse.Namespace) -> None:
    dist.init_process_group("gloo")
    rank, size = dist.get_rank(), dist.get_world_size()
    dense, batches, held_out = load(args, USUAL_SENTENCES)
    rows = []
    for dtype in torch.float32, torch.float64:
        together, alone = copy.deepcopy(dense).to(dtype), copy.deepcopy(dense).to(dtype)
        prune(together, batches[rank::size], distributed=True)
        of_first = weights(together)
        dist.broadcast(of_first, 0)
        assert torch.equal(of_first, weights(together)), "the processes have different weights"
        if rank == 0:
            prune(alone, batches, distributed=False)
            same_zeros = ((weights(together) == 0) == (weights(alone) == 0)).double().mean()
            difference = (weights(together) - weights(alone)).abs().max()
            expected = sentences.embeddings(dense, held_out)
            cosines = [
                (sentences.embeddings(model, held_out) * expected).sum(1).mean()
                for model in (alone, together)
            ]
            name = str(dtype).removeprefix("torch.")
            rows.append([name, f"{same_zeros:.2%}", f"{difference:.0e}", *(f"{x:.4f}" for x in cosines)])
        dist.barrier()
    if rank == 0:
        header = [
            "dtype",
            "zeros that agree",
            "largest change of a weight",
            "cosine, 1 process",
            f"cosine, {size}",
        ]
        print(markdown_table(header, rows))
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["memory", "processes"])
    parser.add_argument("model")
    parser.add_argument("train", type=Path)
    parser.add_argument("--times", type=int, default=10, help="how many times the usual 512 sentences")
    parser.add_argument("--megabytes", type=float, nargs="+", default=[1000], help="the limits")
    args = parser.parse_args()
    torch.set_num_threads(1)
    {"memory": memory, "processes": processes}[args.task](args)


if __name__ == "__main__":
    main()
