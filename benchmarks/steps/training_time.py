"""The time of a training run under a global top-k, beside dense SGD.

python -m benchmarks.steps.training_time

Batches come straight from memory, with no DataLoader to hide the optimizer behind. The runs take turns,
an epoch at a time.
"""

import argparse
import time

import torch

import torch_splitting as ts
from benchmarks.timing import markdown_table
from benchmarks.training import pruning_methods as methods
from benchmarks.training.pruning import AIDED, RAMPS, SDR_STEPS
from examples import fashion_data

SGD = {"lr": 0.1, "decay": 1e-4}
RIVALS = {
    "dense SGD, fused": (methods.dense, SGD),
    "SDR with `TopK`": (methods.top_k(ts.SDR), {"lr": 1.0, "decay": 1e-4} | RAMPS[0]),
    "the same with `precondition`, `feedback` and `regrowth`": (
        methods.top_k(ts.SDR),
        AIDED | RAMPS[0] | SDR_STEPS[1],
    ),
    "gradual pruning": (methods.gradual_pruning, SGD | RAMPS[0]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    fashion_data.add_data_argument(parser)
    parser.add_argument("--sparsity", type=float, default=0.98)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(True)  # for SGD's sake: our kernels need no help
    train, _ = fashion_data.load(args.data)
    runs = {
        name: methods.Run(build, train, args.sparsity, 0, args.epochs, **s)
        for name, (build, s) in RIVALS.items()
    }
    times = dict.fromkeys(runs, 0.0)
    for _ in range(args.epochs):
        for name, run in runs.items():
            start = time.perf_counter()
            run.epoch()
            times[name] += time.perf_counter() - start

    dense = times["dense SGD, fused"]
    rows = [[name, f"{seconds:.1f}", f"{seconds / dense:.2f}"] for name, seconds in times.items()]
    print(markdown_table(["method", "seconds", "÷ dense"], rows))


if __name__ == "__main__":
    main()
