"""`torch.optim.Optimizer` subclasses, one algorithm a file."""

from torch_splitting.optim.inertial_admm import InertialADMM
from torch_splitting.optim.prox_sgd import ProxSGD
from torch_splitting.optim.sdr import SDR

__all__ = [
    "SDR",
    "InertialADMM",
    "ProxSGD",
]
