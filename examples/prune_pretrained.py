"""Runs `python -m torch_splitting compress`, by default with --sparsity 0.9, --steps 100 and a file here."""

import sys

from torch_splitting.__main__ import main as command


def main() -> None:
    given = sys.argv[1:]
    limit = [] if any(word.startswith("--channels") for word in given) else ["--sparsity", "0.9"]
    defaults = ["--steps", "100", "--format", "safetensors", "--output", "pruned.safetensors"]
    command(["compress", *limit, *defaults, *given])


if __name__ == "__main__":
    main()
