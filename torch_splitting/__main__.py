"""The command line: python -m torch_splitting, which prints versions and back ends, and its `compress`."""

import argparse
import platform
import sys
from collections.abc import Sequence

import torch

from torch_splitting import __version__, backends
from torch_splitting._command import arguments


def main(argv: Sequence[str] = ()) -> None:
    """Run a command, or with none print the report."""
    parser = argparse.ArgumentParser(
        "python -m torch_splitting", description="Prints versions and back ends."
    )
    command = arguments.add_to(parser.add_subparsers(dest="command"))
    args = parser.parse_args(argv)
    if args.command is None:
        _report()
        return
    arguments.check(command, args)
    from torch_splitting._command import pipeline  # it needs extras

    pipeline.run(args)


def _report() -> None:
    print(f"torch_splitting {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    for name, reason in backends().items():
        print(f"{name} kernels: {'active' if reason is None else f'not active: {reason}'}")
    print("plain torch: active wherever the kernels do not apply")


if __name__ == "__main__":
    main(sys.argv[1:])
