"""Runs many calls of a model side by side, each of which waits at every layer until it is told to go on.

A layer can then be fitted to all the batches before any of them passes it, whatever the architecture, and
each batch goes through the model only once. The calls are greenlets: they share one thread, and take turns.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

try:
    from greenlet import getcurrent, greenlet
except ImportError as error:
    raise ImportError('prune needs greenlet: install the extra, as in pip install ".[compress]"') from error


class Run(greenlet):
    """One call of a model.

    Attributes:
        place: The module at which it waits, or None once it has ended.
        held: What it has there.
        stash: Tensors that it has met on its way, and that a later layer needs.
    """

    def __init__(self, call: Callable[[nn.Module], Any], model: nn.Module, is_dense: bool) -> None:
        def whole() -> None:
            call(_apart(model, {}))

        super().__init__(whole)
        self.is_dense, self._device = is_dense, next(model.parameters()).device.type
        self.place: Any = None
        self.held: tuple[Tensor, ...] = ()
        self.stash: dict[nn.Module, Tensor] = {}
        self._modes = _modes(self._device)

    def go_on(self) -> None:
        """Run up to the next wait. A model may switch autocast or gradients on for a part of its call."""
        outer = _modes(self._device)
        _set_modes(self._device, *self._modes)
        try:
            self.switch()
        finally:
            self._modes = _modes(self._device)
            _set_modes(self._device, *outer)

    def wait(self, place: nn.Module, *held: Tensor) -> None:
        """Hand control back, from inside the model."""
        self.place, self.held = place, held
        self.parent.switch()
        self.place, self.held = None, ()

    def abandon(self) -> None:
        """Unwind the call, if it has not ended."""
        outer = _modes(self._device)
        self.throw()
        _set_modes(self._device, *outer)


def current() -> Run | None:
    """Return the run that is calling, if one is."""
    return run if isinstance(run := getcurrent(), Run) else None


def _modes(device: str) -> tuple[bool, bool, torch.dtype]:
    return torch.is_grad_enabled(), torch.is_autocast_enabled(device), torch.get_autocast_dtype(device)


def _set_modes(device: str, gradients: bool, autocast: bool, dtype: torch.dtype) -> None:
    torch.set_grad_enabled(gradients)
    torch.set_autocast_enabled(device, autocast)
    torch.set_autocast_dtype(device, dtype)


def _apart(module: Any, copies: dict[nn.Module, nn.Module]) -> Any:
    """Return a model with the same tensors and hooks but its own attributes, in case it keeps notes."""
    if module is not None and module not in copies:
        twin = copies[module] = object.__new__(type(module))
        for key, value in vars(module).items():
            vars(twin)[key] = (
                value.copy() if type(value) in (list, dict) and key not in _TORCHS_OWN else value
            )
        vars(twin)["_modules"] = {key: _apart(child, copies) for key, child in module._modules.items()}
    return copies.get(module)


_TORCHS_OWN = frozenset(vars(nn.Module()))
