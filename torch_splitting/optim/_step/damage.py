"""Notices the tensors that an operator leaves with no nonzero element."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_splitting._core import names, shards
from torch_splitting.prox import Prox

PERIOD = 100  # the most steps between two looks

_BY_CONSTRAINT = (
    "{prox!r} has zeroed all of {names}. If that is not wanted, ramp the sparsity in, give a top-k a floor "
    "for each tensor (floor=0.01), or leave embeddings and scales out with param_groups(select='layers')"
)
_BY_PENALTY = (
    "{prox!r} has zeroed all of {names}. If that is not wanted, weaken the penalty, or keep it from such "
    "tensors with param_groups(model, prox, select='layers', exclude=...)"
)


class Notice(NamedTuple):
    """A warning about some tensors. Its message has places for the operator and for their names."""

    message: str
    tensors: Sequence[Tensor] = ()

    def warn(self, prox: Prox | None, group: Mapping[str, Any]) -> None:
        """Issue the warning, for tensors of this parameter group."""
        warnings.warn(self.message.format(prox=prox, names=names.of(self.tensors, group)), stacklevel=1)


class EmptyTensors:
    """Watches a parameter group. It remembers one nonzero element of each CPU tensor, and reads no other.

    A limit on the nonzeros is looked at after every step. A penalty's step is too quick for that, so it is
    looked at ever less often, down to every `PERIOD` steps. So is a tensor for which the host has to wait.
    """

    def __init__(self) -> None:
        self._witnesses: dict[Tensor, tuple[tuple[int, ...], tuple[int, ...]] | None] = {}  # shape and index
        self._ignored: set[Tensor] = set()  # reported already, or of no concern
        self._steps = 0
        self._due: list[Tensor] = []

    def before(self, prox: Prox, params: list[Tensor]) -> None:
        """Choose the tensors to look at, and find a nonzero in those that have shown none so far."""
        self._steps += 1
        is_limit = prox.indicator and not prox.elementwise
        if not is_limit and self._steps % _steps_between_looks(self._steps):
            self._due = []
            return
        if self._steps == 1 and not is_limit:
            self._ignored.update(params if shards.are_flattened(params) else _biases(params))
        may_wait = self._steps == 1 or self._steps % PERIOD == 0
        self._due = [x for x in params if x not in self._ignored and _can_be_read(x, may_wait)]
        for param in self._due:
            if param not in self._witnesses:
                self._search(param)

    def after(self, prox: Prox) -> list[Notice]:
        """Name the tensors that had a nonzero and have none now. Each is named once."""
        emptied = [param for param in self._due if self._is_in_doubt(param) and not self._search(param)]
        if not emptied:
            return []
        self._ignored.update(emptied)
        return [Notice(_BY_CONSTRAINT if prox.indicator else _BY_PENALTY, emptied)]

    def _is_in_doubt(self, param: Tensor) -> bool:
        if param not in self._witnesses:
            return False
        witness = self._witnesses[param]
        return witness is None or param.shape != witness[0] or not param[witness[1]].item()

    def _search(self, param: Tensor) -> bool:
        """Whether a tensor has a nonzero. If so, note where."""
        self._witnesses.pop(param, None)
        if not shards.total([shards.local(param).count_nonzero()], [param]):
            return False
        self._witnesses[param] = (param.shape, index_of_largest(param)) if _is_at_hand(param) else None
        return True


def _steps_between_looks(steps: int) -> int:
    """Return the gap. A penalty that is too strong shows it early, and a look can cost three small steps."""
    if steps <= 20:
        return 1
    return 10 if steps <= 5 * PERIOD else PERIOD


def index_of_largest(x: Tensor) -> tuple[int, ...]:
    """Return the index of an element of the largest size."""
    position = int(x.argmax() if x.max() > -x.min() else x.argmin())
    index = []
    for length in reversed(x.shape):
        position, place = divmod(position, length)
        index.append(place)
    return tuple(reversed(index))


def _biases(params: list[Tensor]) -> list[Tensor]:
    """Return the vectors that stand beside matrices and are no scales. A penalty may well zero those."""
    if all(x.dim() < 2 for x in params):
        return []
    return [x for x in params if x.dim() < 2 and not _is_scale(x)]


def _is_scale(x: Tensor) -> bool:
    """Whether a vector is positive throughout. A short bias may be so by chance, but is not constant."""
    if x.is_meta or x.numel() < 2:
        return False
    least, most = shards.whole(x).aminmax()
    return bool(least > 0) and (x.numel() >= 8 or bool(least == most))


def _can_be_read(param: Tensor, may_wait: bool) -> bool:
    return _is_at_hand(param) or (may_wait and not param.is_meta)


def _is_at_hand(param: Tensor) -> bool:
    return param.is_cpu and not shards.is_sharded(param)
