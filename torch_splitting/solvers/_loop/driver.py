"""What a solver reports while it runs: the history, a callback, a progress bar and TensorBoard."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

from torch import Tensor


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


class Writer(Protocol):
    """The part of TensorBoard's `SummaryWriter` that the solvers use."""

    def add_scalar(self, tag: str, scalar_value: float, global_step: int, /) -> Any: ...


Callback = Callable[[Iterate], Any]
LogTarget = str | os.PathLike[str] | Writer


class Progress:
    """A context in which a solver records its iterations.

    Args:
        name: The label of the bar and the prefix of the TensorBoard tags.
        total: The iteration limit.
        callback: Called with an `Iterate` after each iteration. A true result asks to stop.
        progress: Whether to show a progress bar, with the first two values of each record.
        tensorboard: A folder to log to, or a `SummaryWriter`, which is left open.

    Example:
        >>> with Progress("demo", 10, callback=lambda it: it.iteration == 2) as log:
        ...     while not log.record(torch.zeros(1), objective=1.0):
        ...         pass
        >>> log.iterations, log.history["objective"], list(log.history)
        (2, [1.0, 1.0], ['objective', 'time'])
    """

    def __init__(
        self,
        name: str,
        total: int,
        callback: Callback | None = None,
        progress: bool = False,
        tensorboard: LogTarget | None = None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one Iterate, got {callback!r}")
        if not (isinstance(tensorboard, str | os.PathLike | None) or hasattr(tensorboard, "add_scalar")):
            raise TypeError(f"tensorboard must be a folder or a SummaryWriter, got {tensorboard!r}")
        self.history: dict[str, list[float]] = {}
        self.iterations = 0
        self._name, self._total, self._callback = name, total, callback
        self._wants_bar, self._target = progress, tensorboard
        self._bar: Any = None
        self._writer: Writer | None = None
        self._start = time.perf_counter()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self._wants_bar:
                self._bar = stack.enter_context(_open_bar(self._name, self._total))
            if isinstance(self._target, str | os.PathLike):
                self._writer = stack.enter_context(_open_writer(os.fspath(self._target)))
            else:
                self._writer = self._target
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def record(self, x: Tensor, z: Tensor | None = None, /, **values: float) -> bool:
        """Record one iteration, with the seconds since construction. Return whether to stop."""
        self.iterations += 1
        if self._bar is not None:
            shown = list(values.items())[:2]
            self._bar.set_postfix_str(", ".join(f"{key}={value:.6g}" for key, value in shown), refresh=False)
            self._bar.update()
        if self._writer is not None:
            for key, value in values.items():
                self._writer.add_scalar(f"{self._name}/{key}", value, self.iterations)
        values["time"] = time.perf_counter() - self._start
        for key, value in values.items():
            self.history.setdefault(key, []).append(value)
        return self._callback is not None and bool(self._callback(Iterate(self.iterations, x, values, z)))


def _open_bar(name: str, total: int) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install 'torch_splitting[progress]'") from error
    return tqdm(desc=name, total=total)


def _open_writer(folder: str) -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as error:
        raise ImportError("logging needs TensorBoard: pip install 'torch_splitting[tensorboard]'") from error
    return SummaryWriter(folder)
