"""Times rivals in turn within one run, so that a drift of the machine's speed hits them all alike."""

import math
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

TARGET = 1e-6  # how far above the optimum a solver may end, relative to it
Fit = Callable[[], Any]
Excess = Callable[[Any], float]  # from a fit's result to how far that is above the optimum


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


def seconds_once(call: Callable[[], object]) -> float:
    """Return the time of one call."""
    return interleaved_medians({"call": call}, 1, warmup=0)["call"]


def first_accurate(ladder: Sequence[Fit], excess: Excess, patience: float) -> Fit | None:
    """Return the first of ever more thorough fits that is accurate, unless one takes too long before it."""

    def climb(pipe: Any) -> None:
        for fit in ladder:
            pipe.send(excess(fit()))

    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=climb, args=[theirs])
    child.start()  # since compiled code cannot be stopped otherwise
    try:
        for fit in ladder:
            if not ours.poll(patience):
                assert child.is_alive(), "a peer has crashed"
                break
            error = ours.recv()
            assert error > -1e-8, "a peer went below the supposed optimum"
            if error <= TARGET:
                return fit
    finally:
        child.kill()
    return None


def race(
    ours: Mapping[str, Fit],
    peers: Mapping[str, Sequence[Sequence[Fit]]],
    excess: Excess,
    rounds: int,
    patience: float,
) -> tuple[dict[str, float], float]:
    """Time solvers at equal accuracy. Return the seconds of each that got there, and the limit on a peer's.

    Args:
        ours: Our fits. The first sets the limit.
        peers: For each peer, one or more ladders of ever more thorough fits. It gets the quickest that is
            accurate.
        excess: The error of a result.
        rounds: How often each is timed. Quick fits get three times as many rounds.
        patience: A peer is given up once a fit takes so many times as long as ours, and a second at least.
    """
    first = next(iter(ours.values()))
    assert excess(first()) <= TARGET
    once = seconds_once(first)
    limit = max(patience * once, 1)
    rivals = dict(ours)
    for name, ladders in peers.items():
        tuned = [
            fit for fit in (first_accurate(ladder, excess, limit) for ladder in ladders) if fit is not None
        ]
        if tuned:
            rivals[name] = min(tuned, key=seconds_once) if len(tuned) > 1 else tuned[0]
    return interleaved_medians(rivals, rounds if once > 0.05 else 3 * rounds, warmup=0), limit


class Ratio(NamedTuple):
    """Our time over the best peer's. If no peer was faster than the limit, it is only an upper bound."""

    value: float
    is_bound: bool

    @classmethod
    def of(cls, ours: float, peers: Iterable[float], limit: float) -> "Ratio":
        """Compare our seconds with those of the peers that finished, and with the limit on the others."""
        best = min(peers, default=math.inf)
        return cls(ours / min(best, limit), best > limit)

    def __str__(self) -> str:
        return f"{'< ' * self.is_bound}{self.value:.2f}"


class PeakMemory:
    """Measures how far this process's resident memory rises above what it is now. It needs Linux."""

    def __init__(self) -> None:
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
        self._start = self._peak()

    def megabytes(self) -> float:
        """Return the rise so far."""
        return self._peak() - self._start

    @staticmethod
    def _peak() -> float:
        kibibytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
        return int(kibibytes) * 1024 / 1e6


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table for the docs."""
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    )
