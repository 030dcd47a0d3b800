"""A smaller dense model, without its dead channels and attention heads."""

import warnings
from typing import Any

from torch import nn

from torch_splitting._core import checks, names
from torch_splitting.sparsity import _copies, _layers
from torch_splitting.sparsity._coupling import cutting
from torch_splitting.sparsity._coupling.sets import IDLE, couple
from torch_splitting.sparsity._coupling.tracer import OUTPUT


def shrink(model: nn.Module, example_input: Any, *, tolerance: float | None = None) -> nn.Module:
    """Return a copy of a model from which the channels and heads that contribute nothing are cut out.

    The copy has the same classes and names, with smaller tensors, so it trains and exports like any model.
    Only an `nn.MultiheadAttention` that is cut changes its class, to `Attention`. Each layer's output on the
    example is compared with the original's. `sparse_optimizer(pattern="channels")` trains a model for this,
    and `sparsity_report` tells in advance what will remain.

    Args:
        model: The network, which is left as it is.
        example_input: A tensor, a tuple of arguments or a mapping of keywords. It should reach every layer.
        tolerance: How far an output may move, as a share of its largest value. The default allows for sums
            that are rounded in another order: 1.7e-4 in float32.

    Raises:
        RuntimeError: If an output changes. The message names the first layer whose output does.

    Examples:
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(4, 3, bias=False), nn.ReLU(), nn.Linear(3, 2))
        >>> model[0].weight.data[1] = 0
        >>> shrink(model, torch.randn(5, 4))[2]
        Linear(in_features=2, out_features=2, bias=True)
    """
    _layers.check_model(model)
    tolerance = None if tolerance is None else checks.nonnegative("tolerance", tolerance)
    coupling = couple(model := _copies.copied(model), example_input, lazy=True)
    doomed = coupling.removable()
    small = cutting.cut(model, coupling.layout, doomed, share=False)
    kept = coupling.layout.kept(doomed)
    if fault := cutting.difference(model, _copies.copied(small), kept, example_input, tolerance):
        raise RuntimeError(f"cutting out the dead channels would change the model: {fault}")
    stuck = {
        name: why
        for name, why in coupling.whole.items()
        if why != OUTPUT and _has_zero_rows(model.get_submodule(name))
    }
    if stuck:
        warnings.warn(f"some layers keep channels that are zero.\n{names.explained(stuck)}", stacklevel=2)
    elif not kept:
        advice = 'train it with sparse_optimizer(pattern="channels"), or use to_sparse for scattered zeros'
        warnings.warn(f"the model has no dead channel that can be cut: {advice}", stacklevel=2)
    if kept and (idle := [name for name, why in coupling.whole.items() if why == IDLE]):
        warnings.warn(f"{names.listed(idle)} {IDLE}, and may not fit the narrower layers", stacklevel=2)
    return small


def _has_zero_rows(module: Any) -> bool:
    if not _layers.is_product(module):
        return False
    return not module.weight.movedim(1 - _layers.input_dims(module)["weight"], 0).flatten(1).any(1).all()
