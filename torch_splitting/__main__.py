"""Prints versions and which back ends are active: python -m torch_splitting."""

import platform

import torch

from torch_splitting import __version__, backends


def main() -> None:
    """Print the report."""
    print(f"torch_splitting {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    for name, reason in backends().items():
        print(f"{name} kernels: {'active' if reason is None else f'not active: {reason}'}")
    print("plain torch: active wherever the kernels do not apply")


if __name__ == "__main__":
    main()
