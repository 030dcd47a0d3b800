"""Running a model so that it leaves no trace."""

import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import nn


@contextmanager
def same_buffers(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Lend the modules copies of their buffers, so that BatchNorm statistics and the like stay put."""
    originals = [(module._buffers, dict(module._buffers)) for module in modules if module._buffers]
    try:
        for buffers, original in originals:
            buffers.update({name: buffer.clone() for name, buffer in original.items() if buffer is not None})
        yield
    finally:
        for buffers, original in originals:
            buffers.update(original)


@contextmanager
def same_randomness(devices: Iterable[torch.device]) -> Iterator[None]:
    """Rewind the global generators of torch, Python and NumPy afterwards, so that their draws repeat."""
    with ExitStack() as stack:
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        for device in devices:
            if device.type != "cpu":
                backend = torch.get_device_module(device)
                stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)
        stack.callback(random.setstate, random.getstate())
        if numpy_random := sys.modules.get("numpy.random"):
            stack.callback(numpy_random.set_state, numpy_random.get_state(legacy=False))
        yield
