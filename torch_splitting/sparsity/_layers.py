"""What the tools know about torch's layers and tensors."""

from typing import Any

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
CHANNEL_NORMS = (_NormBase, nn.GroupNorm)  # batch, instance and group normalisation
NORMS = (*CHANNEL_NORMS, nn.LayerNorm, nn.RMSNorm)


def check_model(model: Any) -> None:
    """Refuse what is not a module, or has parameters of unknown shape."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    for name, parameter in model.named_parameters():
        if isinstance(parameter, nn.UninitializedParameter):
            raise ValueError(f"{name} is not initialised: run the model once first")


def is_weight(module: nn.Module, name: str, tensor: Tensor) -> bool:
    """Whether a parameter is a matrix or a filter bank, rather than a bias or a normalisation's scale."""
    return tensor.dim() > 1 and "bias" not in name and not isinstance(module, NORMS)
