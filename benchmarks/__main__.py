"""Reruns every timed figure of the manual, one after another, and keeps each command's output in a file.

python -m benchmarks DATA MODEL --fashion IDX_FOLDER

DATA is a folder with a9a, w8a, news20.bz2, reuters, german.numer, leukemia.mat, stsb-en-train.csv and
stsb-en-dev.csv. MODEL is a folder or the hub name of all-MiniLM-L6-v2. It takes about an hour, on a quiet
machine.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path


def commands(args: argparse.Namespace) -> dict[str, list[object]]:
    fashion, train = ["--data", args.fashion] * bool(args.fashion), args.data / "stsb-en-train.csv"
    logistic = "benchmarks.linear.logistic_regression"
    return {
        "step": ["benchmarks.steps.step_time"],
        "training": ["benchmarks.steps.training_time", *fashion],
        "sparse-layers": ["benchmarks.compress.sparse_layers"],
        "whole-models": ["benchmarks.compress.compression", "speed", args.model, train],
        "prune": ["benchmarks.compress.one_shot", "time", args.model, train, args.data / "stsb-en-dev.csv"],
        "prune-growth": ["benchmarks.compress.one_shot", "growth"],
        **{
            task: ["benchmarks.linear.linear_models", task, args.data, *["--rounds", 7] * (task == "lasso")]
            for task in ("fits", "paths", "lasso", "growth")
        },
        "grid": ["benchmarks.linear.grid"],
        **{task: [logistic, task, "--data", args.data] for task in ("elastic-net", "l1")},
        "fashion": [logistic, "fashion", "--rounds", 1, "--peers", "saga", *fashion],
        "awkward": ["benchmarks.linear.logistic_robustness"],
        "recovery": ["benchmarks.solvers.admm_time", "--seeds", 3, "--rounds", 5],
        "recovery-gaussian": ["benchmarks.solvers.admm_time", "--gaussian", "--seeds", 3, "--rounds", 3],
        "recovery-plot": ["examples.sparse_recovery", "--out", args.out],
        "operators": ["benchmarks.steps.operators"],
        "estimators": ["benchmarks.steps.estimator_step"],
        "frank-wolfe": ["benchmarks.steps.frank_wolfe_rsgf"],
        "sdr-paper": ["benchmarks.training.sdr_paper", "--plot", args.out / "sdr-paper.png"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("model")
    parser.add_argument(
        "--fashion", type=Path, help="a folder of Fashion-MNIST's IDX files (default: download)"
    )
    parser.add_argument("--only", nargs="+", help="the names of some of the files, without .md")
    parser.add_argument("--out", type=Path, default=Path("runs", "benchmarks"))
    args = parser.parse_args()
    if unknown := set(args.only or ()) - (known := commands(args)).keys():
        parser.error(f"--only takes {', '.join(known)}, and not {', '.join(unknown)}")
    args.out.mkdir(parents=True, exist_ok=True)
    failed = []
    for name in args.only or known:
        start, command = time.perf_counter(), [sys.executable, "-m", *map(str, known[name])]
        with (args.out / f"{name}.md").open(
            "w"
        ) as file:  # a command that compares thread counts sets its own
            threads = {} if name in ("step", "sparse-layers", "whole-models") else {"OMP_NUM_THREADS": "1"}
            failed += [name] * bool(subprocess.run(command, stdout=file, env=os.environ | threads).returncode)
        print(f"{file.name}: {time.perf_counter() - start:.0f} s", flush=True)
    if failed:
        raise SystemExit(f"these failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
