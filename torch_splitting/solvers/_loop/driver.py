"""Runs a method: it stops it, records it, calls back, shows its progress and logs it."""

import time
from collections.abc import Callable, Generator
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torch_splitting._core import progress as bars
from torch_splitting._core.tensorboard import LogDir, check_log_dir, opened
from torch_splitting.solvers._loop.stopping import Verdict


@dataclass(frozen=True, eq=False)
class Iterate:
    """What a callback receives after each iteration. It stops the solver by returning True.

    Attributes:
        iteration: How many iterations are done, from 1.
        x: The current point. Do not change it in place.
        values: What this iteration added to the history.
        z: The second block of variables, in a solver that has one.
    """

    iteration: int
    x: Tensor = field(repr=False)
    values: dict[str, float]
    z: Tensor | None = field(default=None, repr=False)


class Step(NamedTuple):
    """What a method yields for an iteration: figures to record, how far off it is, and a verdict if done."""

    x: Tensor
    values: dict[str, float]
    state: str = ""
    verdict: Verdict | None = None
    z: Tensor | None = None


Callback = Callable[[Iterate], Any]
Method = Generator[Step, None, Verdict]  # it returns a verdict to end with no further iteration


class Driver:
    """One solve, with the arguments that all solvers share. Its clock starts when it is made.

    Examples:
        >>> driver = Driver("demo", lambda it: it.iteration == 2, False, None, None)
        >>> verdict = driver.run((Step(torch.zeros(1), {"objective": 1.0}) for _ in range(9)), max_iter=5)
        >>> verdict.status, driver.history["objective"], list(driver.history)
        ('callback', [1.0, 1.0], ['objective', 'time'])
    """

    def __init__(
        self, name: str, callback: Callback | None, progress: bool, log_dir: LogDir | None, tensorboard: Any
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one Iterate, got {callback!r}")
        if log_dir is not None and tensorboard is not None:
            raise ValueError("log_dir and tensorboard are two spellings of one option: give log_dir alone")
        self._log_dir = log_dir if tensorboard is None else tensorboard
        check_log_dir("log_dir" if tensorboard is None else "tensorboard", self._log_dir)
        self._name, self._callback, self._progress = name, callback, progress
        self._start, self.iterations = time.perf_counter(), 0
        self.history: dict[str, list[float]] = {}

    def run(self, method: Method, max_iter: int | None, expected: int | None = None) -> Verdict:
        """Iterate until there is a verdict. The bar counts to `max_iter`, or else to `expected`."""
        with (
            closing(method),
            bars.bar(self._name, max_iter or expected) if self._progress else nullcontext() as bar,
            nullcontext() if self._log_dir is None else opened(self._log_dir) as writer,
        ):
            while True:
                try:
                    step = next(method)
                except StopIteration as end:
                    return end.value
                interrupted = self._record(step, bar, writer)
                if step.verdict is not None:
                    return step.verdict
                if interrupted or self.iterations == max_iter:
                    cause = (
                        "The callback stopped it after" if interrupted else "Not converged at the limit of"
                    )
                    message = f"{cause} {self.iterations} iterations: {step.state}."
                    return Verdict("callback" if interrupted else "max_iter", message)

    def outcome(self, verdict: Verdict) -> tuple[bool, str, str, int, dict[str, list[float]]]:
        """Return the fields of a `Result` that follow `x`."""
        return verdict.status == "converged", *verdict, self.iterations, self.history

    def _record(self, step: Step, bar: Any, writer: Any) -> bool:
        """Record one iteration, and return whether the callback asks to stop."""
        self.iterations, values = self.iterations + 1, step.values
        if bar is not None:
            bar.set_postfix_str(", ".join(f"{k}={v:.6g}" for k, v in list(values.items())[:2]), refresh=False)
            bar.update()
        for key, value in values.items() if writer is not None else ():
            writer.add_scalar(f"{self._name}/{key}", value, self.iterations)
        values["time"] = time.perf_counter() - self._start
        for key, value in values.items():
            self.history.setdefault(key, []).append(value)
        return self._callback is not None and bool(
            self._callback(Iterate(self.iterations, step.x, values, step.z))
        )
