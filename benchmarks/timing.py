"""Times rivals in turn within one run, so that a drift of the machine's speed hits them all alike."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence


def interleaved_medians(
    rivals: Mapping[str, Callable[[], object]], rounds: int, *, calls: int = 1, warmup: int = 1
) -> dict[str, float]:
    """Return each rival's median seconds per call. Each round times `calls` calls of each rival."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    names = list(rivals)
    for turn in range(warmup + rounds):
        shift = turn % len(names)  # no rival always follows the same other
        for name in names[shift:] + names[:shift]:
            start = time.perf_counter()
            for _ in range(calls):
                rivals[name]()
            times[name].append((time.perf_counter() - start) / calls)
    return {name: statistics.median(seconds[warmup:]) for name, seconds in times.items()}


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table for the docs."""
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    )
