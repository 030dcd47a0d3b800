"""How much memory there is to use, and keeping the process from holding more than it uses."""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

import torch

from torch_splitting._core import checks

# The default limit, as a share of the memory that is free. The rest is for a layer's statistics, for the
# batch that is running, and for the system's cache of the file.
SHARE_OF_FREE_MEMORY = 0.4
SLACK = 1 / 16  # the share of the limit by which a process may grow before it gives freed memory back
_LEAST_SLACK = 1 << 24  # bytes; after a trim, the next batch has to fault its pages in again


class Heap:
    """glibc keeps the memory of freed tensors, and those holes can come to twice a limit on the live ones."""

    def __init__(self, limit: int) -> None:
        import psutil

        self._process = psutil.Process()
        self._trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
        self._slack = max(SLACK * limit, _LEAST_SLACK)
        self._trimmed_size = self._process.memory_info().rss

    def trim_if_grown(self) -> None:
        """Give freed memory back to the system, if the process has grown since that was last done."""
        if self._trim is not None and self._process.memory_info().rss > self._trimmed_size + self._slack:
            self._trim(0)
            self._trimmed_size = self._process.memory_info().rss


def checked_memory(memory: int | None, device: torch.device) -> int:
    """Return the user's limit, or one that fits the device on which the activations are."""
    if memory is not None:
        return int(checks.nonnegative("memory, a number of bytes,", memory))
    if device.type == "cpu":
        processes = int(os.environ.get("LOCAL_WORLD_SIZE", 1))  # which torchrun sets
        return int(SHARE_OF_FREE_MEMORY * _free_host_memory() / processes)
    try:
        free, _ = torch.accelerator.get_memory_info(device)
    except RuntimeError:  # a device that shares the host's memory may not say
        free = _free_host_memory()
    return int(SHARE_OF_FREE_MEMORY * free)


def _free_host_memory() -> int:
    import psutil

    free = psutil.virtual_memory().available
    for limit_file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):  # a container may have less than its host
            free = min(free, int(Path(limit_file).read_text()) - psutil.Process().memory_info().rss)
    return max(free, 0)
