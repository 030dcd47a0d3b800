"""Gives an averaged model its zeros back."""

import torch
from torch import nn

from torch_splitting._model.layers import check_model


@torch.no_grad()
def restore_zeros(averaged: nn.Module, model: nn.Module) -> None:
    """Zero each element of an averaged model that is zero in the trained one.

    An average over steps (EMA, SWA) is nonzero wherever any of those steps was, so it is dense again. Call
    this before evaluating or saving it, and before `torch.optim.swa_utils.update_bn`.

    Args:
        averaged: A `torch.optim.swa_utils.AveragedModel`, or any other copy of the model. It is changed.
        model: The model that the optimizer trains.

    Examples:
        >>> model = torch.nn.Linear(2, 1, bias=False)
        >>> averaged = torch.optim.swa_utils.AveragedModel(model)
        >>> for weight in ([[1.0, 1.0]], [[0.0, 3.0]]):
        ...     model.weight.data = torch.tensor(weight)
        ...     averaged.update_parameters(model)
        >>> restore_zeros(averaged, model)
        >>> averaged.module.weight.data
        tensor([[0., 2.]])
    """
    check_model(averaged, "averaged")
    check_model(model)
    averages, named = list(averaged.parameters()), list(model.named_parameters())
    if len(averages) != len(named):
        raise ValueError(f"averaged has {len(averages)} parameters and model {len(named)}, so it is no copy")
    for average, (name, param) in zip(averages, named, strict=True):
        if average.shape != param.shape:
            raise ValueError(f"{name} has shape {tuple(param.shape)}, and its average {tuple(average.shape)}")
    for average, (_, param) in zip(averages, named, strict=True):
        average.masked_fill_((param == 0).to(average.device), 0)
