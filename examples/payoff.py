"""What a compressed model gains: the size of its file, and its latency."""

import statistics
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import torch
from torch import nn

from torch_splitting import compress


def file_size(model: nn.Module) -> int:
    with tempfile.TemporaryDirectory() as folder:
        compress.save(model, path := Path(folder, "model.safetensors"))
        return path.stat().st_size


@torch.no_grad()
def table(
    models: Mapping[str, nn.Module],
    run: Callable[[nn.Module], object],
    measure: str,
    quality: Callable[[nn.Module], str],
    rounds: int = 30,
) -> str:
    """Return a line for each model, beside the first. They are timed in turn, to meet the same noise."""
    times: dict[str, list[float]] = {name: [] for name in models}
    for _ in range(rounds):
        for name, model in models.items():
            run(model.eval())  # brings it into the cache
            start = time.perf_counter()
            run(model)
            times[name].append(time.perf_counter() - start)
    figures = {name: (file_size(model), statistics.median(times[name])) for name, model in models.items()}
    (first_size, first_seconds), width = next(iter(figures.values())), max(map(len, models))
    lines = [f"{'':{width}}  {measure}  {'file':>10}{'':17}{'latency':>10}"]
    for name, (size, seconds) in figures.items():
        room = f"{size / 1000:7,.0f} kB {f'({first_size / size:.1f}× smaller)' if lines[1:] else '':15}"
        pace = f"{seconds * 1000:7.2f} ms {f'({first_seconds / seconds:.1f}× as fast)' if lines[1:] else ''}"
        lines.append(f"{name:{width}}  {quality(models[name]):>{len(measure)}}  {room} {pace}".rstrip())
    return "\n".join(lines)
