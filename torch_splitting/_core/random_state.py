"""Makes a noisy function draw the same random numbers twice."""

import functools
import random
import sys
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


def rewinder(params: Iterable[Tensor]) -> Callable[[], None]:
    """Return a function that puts the global generators of torch, Python and NumPy back to now."""
    saved: list[tuple[Callable[[Any], Any], Any]] = [
        (torch.set_rng_state, torch.get_rng_state()),
        (random.setstate, random.getstate()),
    ]
    if (numpy_random := sys.modules.get("numpy.random")) is not None:
        saved.append((numpy_random.set_state, numpy_random.get_state(legacy=False)))
    for device in {param.device for param in params if not (param.is_cpu or param.is_meta)}:
        module = torch.get_device_module(device)
        saved.append((functools.partial(module.set_rng_state, device=device), module.get_rng_state(device)))

    def rewind() -> None:
        for restore, state in saved:
            restore(state)

    return rewind
