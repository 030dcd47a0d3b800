"""Notices weights that were loaded or edited between two steps, which a copy in the state would undo."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_splitting._core import shards
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.damage import PERIOD, index_of_largest
from torch_splitting.optim._step.precision import COMPENSATION
from torch_splitting.optim._step.prox_stage import apply_prox_
from torch_splitting.optim._step.rule import DENSE
from torch_splitting.prox import Prox

# A weight within this share of its tensor's largest is taken as unchanged. Next to its cut, the smooth top-k
# turns a rounding error of float32 into its square root, which is 3e-4.
_TOLERANCE = 1e-3
# A tensor with more than this share of its nonzeros changed was replaced. With fewer it was edited, as by
# clipping, and its pruned weights keep what they have learned.
_REPLACED = 0.1
# A grid that is hardening moves the weights further at each step, so the last one moved them less than this.
_ROUNDING_MARGIN = 1.5

States = Mapping[Tensor, dict[str, Any]]


class Projection(NamedTuple):
    """The prox of one step: the operator, its step size, the tensors that it saw and those that it wrote."""

    prox: Prox | None
    step: float
    members: list[Tensor]
    active: list[Tensor]


class _Witness:
    """One large element of a tensor. Unlike the version counter, it also shows a write through `.data`."""

    _element: Tensor

    def __init__(self, param: Tensor) -> None:
        self._param = param
        self._index = index_of_largest(shards.local(param).detach())
        self._kind = param.shape, param.dtype, param.device
        self._address: int | None = None
        self.note()

    def fits(self) -> bool:
        """Whether the tensor still has its shape, dtype and device."""
        return (self._param.shape, self._param.dtype, self._param.device) == self._kind

    def note(self) -> None:
        """Remember the element's value. Off the CPU it stays on the device, so that no step waits."""
        self._is_touched()
        self._value = self._element.item() if self._element.is_cpu else self._element.clone()
        self._version = self._param._version

    def has_changed(self) -> bool:
        """Whether the element has another value than was noted."""
        if not self.fits():
            return False
        is_touched = self._is_touched()
        if self._element.is_cpu:
            return self._element.item() != self._value
        return is_touched and bool(self._element != self._value)

    def _is_touched(self) -> bool:
        """Whether torch knows of a write. If the tensor has other memory now, find the element there."""
        shard = shards.local(self._param)
        if shard.data_ptr() == self._address:
            return self._param._version != self._version
        self._address, self._element = shard.data_ptr(), shard.detach()[self._index]
        return True


class Reloads:
    """Restarts the state that copies a group's weights, where those were changed from outside.

    The weights are the prox of their dense copy. So once anything has written to them, taking that prox again
    shows which ones differ. Other copies, such as ADMM's x, allow no such test: they restart when one large
    weight has changed, as it does when a model is loaded.
    """

    def __init__(self) -> None:
        self._last: Projection | None = None
        self._copies: Sequence[str] = ()
        self._versions: list[int] = []
        self._witness: _Witness | None = None
        self._steps = 0

    def note(self, projection: Projection, copies: Sequence[str]) -> None:
        """Remember how a step has left the weights, and which keys of the state are copies of them."""
        self._last, self._copies = projection, copies
        if DENSE in copies:
            self._versions = [param._version for param in projection.members]
        if self._witness is None or not self._witness.fits() or self._is_stale():
            self._witness = _find_witness(projection.active, may_be_sharded=DENSE not in copies)
        else:
            self._witness.note()
        self._steps += 1

    def is_blank(self) -> bool:
        """Whether no step has been noted."""
        return self._last is None

    def follow(self, states: States) -> None:
        """Bring the copies in line with any weights that have changed since the last step."""
        last, copies = self._last, self._copies
        if last is None:
            return
        changed = self._witness is not None and self._witness.has_changed()
        if DENSE in copies and (changed or self._versions != [param._version for param in last.members]):
            idle = set(last.members).difference(last.active)
            is_exact = not any(DENSE in states.get(param, ()) for param in idle)
            follow_dense(last, states, copies, is_exact=is_exact)
        elif changed:
            for param in last.members:
                _restart(param, states.get(param, {}), copies)
        else:
            return
        self.note(last, copies)

    def _is_stale(self) -> bool:
        """Whether to look for another witness, since this one may have been pruned."""
        return self._steps % PERIOD == 0 and self._last is not None and self._last.members[0].is_cpu


def _find_witness(params: list[Tensor], may_be_sharded: bool) -> _Witness | None:
    """Return one in the largest tensor. Processes that are to take a prox together must not rely on one."""
    ordinary = [x for x in params if type(x) in (Tensor, torch.nn.Parameter) and not x.is_meta]
    sharded = [x for x in params if may_be_sharded and shards.is_sharded(x)]
    candidates = [x for x in ordinary + sharded if shards.local(x).numel()]
    return _Witness(max(candidates, key=torch.numel)) if candidates else None


def _restart(param: Tensor, state: dict[str, Any], copies: Sequence[str]) -> None:
    if COMPENSATION in state:
        state[COMPENSATION].zero_()
    for key in copies:
        if key in state and state[key].shape == param.shape:
            state[key].copy_(param)


def follow_dense(projection: Projection, states: States, copies: Sequence[str], is_exact: bool) -> None:
    """Put the weights that are not the prox of their dense copy into that copy.

    Unless `is_exact`, the last step may have had another prox, as in a ramp. Then any weight passes that
    pruning could have made of its copy, and any tensor that rounding could have.
    """
    points = {x: states[x][DENSE].clone() for x in projection.members if DENSE in states.get(x, ())}
    fits = all(x.shape == point.shape and x.device == point.device for x, point in points.items())
    if projection.prox is None or not points or not fits or any(param.is_meta for param in points):
        return
    group = [points.get(param, param) for param in projection.members]
    apply_prox_(projection.prox, projection.step, group, dict.fromkeys(points.values()))
    for param, projected in points.items():
        if not param.numel():
            continue
        state = states[param]
        z = precision.load(shards.local(param), shards.local(state.get(COMPENSATION)))
        dense = shards.local(state[DENSE])
        if projection.prox.discrete and not is_exact:
            if _is_beyond_rounding(z, dense, shards.local(projected), param):
                _restart(param, state, copies)
            continue
        largest = shards.largest(torch.nn.functional.pad(dense.abs().flatten(), (0, 1)).amax(), param)
        differs = (z - shards.local(projected)).abs() > _TOLERANCE * largest
        if not is_exact:
            differs &= (z - z.clamp(dense.clamp(max=0), dense.clamp(min=0))).abs() > _TOLERANCE * largest
        counts = torch.stack([differs.count_nonzero(), z.count_nonzero()])
        different, nonzero = shards.total([counts], [param]).tolist()
        if different > _REPLACED * nonzero:
            _restart(param, state, copies)
        elif different:
            dense.copy_(torch.where(differs, z, dense))


def _is_beyond_rounding(z: Tensor, dense: Tensor, projected: Tensor, param: Tensor) -> bool:
    """Whether weights are much further from their dense copy than its prox is."""
    squares = torch.stack([(z - dense).square().sum(), (projected - dense).square().sum(), z.square().sum()])
    distance, expected, size = shards.total([squares], [param]).sqrt().tolist()
    return distance > _ROUNDING_MARGIN * expected + _TOLERANCE * size
