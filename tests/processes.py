"""Runs a module as two gloo processes on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]
LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def run_two(module, folder):
    """Give each process its rank and the folder, and return what each has saved there."""
    command = [sys.executable, "-m", module.__name__]
    ranks = [subprocess.Popen([*command, str(rank), folder], cwd=ROOT, env=LOOPBACK) for rank in range(2)]
    try:
        assert [rank.wait(timeout=300) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    return [torch.load(folder / f"results{rank}.pt") for rank in range(2)]
