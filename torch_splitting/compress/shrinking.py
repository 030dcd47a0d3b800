"""A smaller dense model, without its dead channels and attention heads."""

import warnings

from torch import Tensor, nn

from torch_splitting._channels import cutting, reasons
from torch_splitting._channels.configs import update_config
from torch_splitting._channels.reasons import Cause, Reason
from torch_splitting._channels.sets import couple
from torch_splitting._core import checks, names
from torch_splitting._core.inputs import Example
from torch_splitting._model import layers
from torch_splitting._model.copying import copied, with_values


def shrink(model: nn.Module, example_input: Example, *, tolerance: float | None = None) -> nn.Module:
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
    layers.check_model(model)
    tolerance = None if tolerance is None else checks.nonnegative("tolerance", tolerance)
    model = with_values(copied(model))
    coupling = couple(model, example_input, lazy=True)
    doomed = coupling.removable()
    kept = coupling.layout.kept(doomed)
    small = cutting.cut(model, coupling.layout, doomed, share=False)
    fault = cutting.difference(model, copied(small), kept, example_input, tolerance=tolerance)
    if fault is not None:
        raise RuntimeError(f"cutting out the dead channels would change the model: {fault}")
    update_config(small)
    _warn_of_what_stays(model, coupling.whole, has_cut=bool(kept))
    return small


def _warn_of_what_stays(model: nn.Module, whole: dict[str, Reason], has_cut: bool) -> None:
    stuck = {
        name: why.text
        for name, why in whole.items()
        if why.cause is not Cause.OUTPUT and _has_zero_rows(model.get_submodule(name))
    }
    if stuck:
        warnings.warn(f"some layers keep channels that are zero.\n{names.explained(stuck)}", stacklevel=3)
    elif not has_cut:
        advice = 'train it with sparse_optimizer(pattern="channels"), or use to_sparse for scattered zeros'
        warnings.warn(f"the model has no dead channel that can be cut: {advice}", stacklevel=3)
    idle = [name for name, why in whole.items() if why.cause is Cause.IDLE]
    if has_cut and idle:
        message = f"{names.listed(idle)} {reasons.IDLE.text}, and may not fit the narrower layers"
        warnings.warn(message, stacklevel=3)


def _has_zero_rows(module: nn.Module) -> bool:
    if not layers.is_product(module):
        return False
    output_dim = 1 - layers.input_dims(module)["weight"]
    weight: Tensor = module.weight  # type: ignore[assignment]
    return not weight.movedim(output_dim, 0).flatten(1).any(1).all()
