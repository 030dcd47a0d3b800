"""Parameters stored in 16 bits, with a float32 compensation that holds what rounding took from them.

The true value is the parameter plus its compensation, exactly. So an update or a threshold far
below the format's resolution adds up until the parameter moves, and a true zero is stored as zero.
"""

import torch
from torch import Tensor

COMPENSATION = "compensation"


def state_dtype(param: Tensor) -> torch.dtype:
    """Return the dtype of a parameter's state and arithmetic."""
    return torch.float64 if param.dtype == torch.float64 else torch.float32


def is_compensated(param: Tensor) -> bool:
    """Whether a parameter is stored more coarsely than it is computed."""
    return param.dtype != state_dtype(param)


def zeros(param: Tensor) -> Tensor:
    """Return fresh state, laid out as the parameter is."""
    return torch.zeros_like(param, dtype=state_dtype(param))


def load(param: Tensor, compensation: Tensor | None = None) -> Tensor:
    """Return the true value. Without a compensation it shares the parameter's memory."""
    return param.detach() if compensation is None else param.detach() + compensation


def store(param: Tensor, compensation: Tensor | None, value: Tensor) -> None:
    """Set the true value."""
    param.copy_(value)
    if compensation is not None:
        compensation.copy_(value - param)
