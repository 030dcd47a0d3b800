"""Runs many calls of a model side by side, each of which waits at every layer until it is told to go on.

A layer can then be fitted to all the batches before any of them passes it, whatever the architecture, and
each batch goes through the model only once. The calls are greenlets: they share one thread, and take turns.
A thread for each would bring its own pool of workers, and on a GPU its own workspace.

torch keeps its switches for the thread or for the process, and a model may have turned some where it waits.
So both sides of a turn put their own back, and neither sees the other's.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torch_splitting._core.switches import Switches
from torch_splitting.compress._fitting.shelf import Holding

try:
    from greenlet import getcurrent, greenlet
except ImportError as error:
    raise ImportError('prune needs greenlet: install the extra, as in pip install ".[compress]"') from error

Stop = TypeVar("Stop")


class Run(Generic[Stop]):
    """One call of a model.

    Attributes:
        stop: What it has where it waits, or None before it has begun and once it has ended.
        holding: The tensors that it has made.
        inputs: The input of some modules that it has passed, by name, which a later layer needs.
    """

    def __init__(self, call: Callable[["Run[Stop]"], object], holding: Holding, device_type: str) -> None:
        self.stop: Stop | None = None
        self.holding = holding
        self.inputs: dict[str, Tensor] = {}
        self._call, self._device_type = call, device_type
        self._greenlet = greenlet(self._whole_call)
        self._greenlet.gr_context = contextvars.copy_context()

    def go_on(self) -> None:
        """Run up to the next wait."""
        self.holding.take_up()
        with _own_switches(self._device_type):
            self._greenlet.switch()

    def wait(self, stop: Stop) -> None:
        """Hand control back, from inside the model."""
        self.stop = stop
        try:
            with _own_switches(self._device_type):
                self._greenlet.parent.switch()
        finally:
            self.stop = None

    def abandon(self) -> None:
        """Unwind the call, if it has not ended."""
        with _own_switches(self._device_type):
            self._greenlet.throw()
        self.inputs.clear()

    def _whole_call(self) -> None:
        self._greenlet.inputs = self.inputs
        with torch.no_grad():
            self._call(self)


def note_input(name: str, module: torch.nn.Module, args: tuple[object, ...]) -> None:
    """Be a forward pre-hook, which gives the module's input to the run that is calling."""
    inputs = getattr(getcurrent(), "inputs", None)
    if inputs is not None and args:
        inputs[name] = args[0]


@contextlib.contextmanager
def _own_switches(device_type: str) -> Iterator[None]:
    """Put all of torch's switches back as they are now, once the other side has had its turn."""
    switches = Switches(device_type)
    with torch.inference_mode(False):  # on its way out it restores autograd's switches and autocast's
        try:
            yield
        finally:
            switches.restore()
