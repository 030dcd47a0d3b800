"""Notices the tensors that a constraint leaves with no nonzero element."""

from typing import Any

from torch import Tensor

from torch_splitting._core import shards

PERIOD = 100  # the steps between two looks at tensors for which the host has to wait


class EmptyTensors:
    """Remembers one nonzero element of each CPU tensor, so that most steps read no other."""

    def __init__(self) -> None:
        self._witnesses: dict[Tensor, tuple[Any, ...] | None] = {}
        self._reported: set[Tensor] = set()
        self._steps = 0

    def before(self, params: list[Tensor]) -> None:
        """Look at the tensors that have not been seen with a nonzero, before the constraint acts."""
        self._steps += 1
        for param in params:
            if param not in self._witnesses and param not in self._reported and self._is_due(param):
                self._search(param)

    def after(self) -> list[Tensor]:
        """Return the tensors that had a nonzero and have none now. Each is returned once."""
        doubtful = [param for param, witness in self._witnesses.items() if self._is_in_doubt(param, witness)]
        emptied = [param for param in doubtful if not self._search(param)]
        self._reported.update(emptied)
        return emptied

    def _is_due(self, param: Tensor) -> bool:
        return _is_at_hand(param) or (self._steps % PERIOD == 0 and not param.is_meta)

    def _is_in_doubt(self, param: Tensor, witness: tuple[Any, ...] | None) -> bool:
        return (
            self._is_due(param)
            if witness is None
            else param.shape != witness[0] or not param[witness[1]].item()
        )

    def _search(self, param: Tensor) -> bool:
        self._witnesses.pop(param, None)
        if not shards.total([shards.local(param).count_nonzero()], [param]):
            return False
        self._witnesses[param] = None
        if _is_at_hand(param):
            largest = param.argmax() if param.max() > -param.min() else param.argmin()
            self._witnesses[param] = param.shape, _unravelled(int(largest), param.shape)
        return True


def _unravelled(position: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*_unravelled(position // shape[-1], shape[:-1]), position % shape[-1]) if shape else ()


def _is_at_hand(param: Tensor) -> bool:
    return param.is_cpu and not shards.is_sharded(param)
