"""Compares a GPU kernel with plain torch, once for each device, dtype, rule and prox, before it is used."""

import dataclasses
import itertools

from torch import Tensor

from torch_splitting import _native
from torch_splitting.optim._step import precision
from torch_splitting.optim._step.batch import Batch


def passes(batch: Batch) -> bool:
    """Whether the kernel for this batch gives plain torch's result on a made-up batch of the same kind."""
    like = batch.params[0]
    key = (like.dtype, batch.rule.name, batch.kernel.name)
    return _native.verified(like.device, key, lambda fused: _trial(batch, fused))


def _trial(batch: Batch, fused: bool) -> list[Tensor]:
    like = batch.params[0]
    dtype = precision.state_dtype(like)
    trial = dataclasses.replace(
        batch,
        params=_native.samples(like.device, like.dtype, seed=0),
        grads=_native.samples(like.device, like.dtype, seed=1),
        states=[
            [x.abs_() for x in _native.samples(like.device, dtype, 2 + i)] for i in range(len(batch.states))
        ],
        compensations=[
            x.mul_(1e-4) for x in _native.samples(like.device, dtype, seed=9) if batch.compensations
        ],
        # The real ones may hide a fault, as a step size of 0 does.
        coefficients=tuple(0.3 + 0.05 * i for i in range(len(batch.coefficients))),
        kernel=_native.for_any_shape(batch.kernel),
        fused=fused,
    )
    trial.run()
    values = itertools.starmap(precision.load, itertools.zip_longest(trial.params, trial.compensations))
    return [*values, *(tensor for column in trial.states for tensor in column)]
