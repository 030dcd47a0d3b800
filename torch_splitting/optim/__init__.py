"""`torch.optim.Optimizer` subclasses, one algorithm a file."""

from torch_splitting.optim.adam_sdr import AdamSDR
from torch_splitting.optim.constants import estimate_constants
from torch_splitting.optim.frank_wolfe import FrankWolfe
from torch_splitting.optim.inertial_admm import InertialADMM
from torch_splitting.optim.prox_sgd import ProxSGD
from torch_splitting.optim.proximal import ProximalOptimizer
from torch_splitting.optim.rsg import RSG
from torch_splitting.optim.rsgf import RSGF
from torch_splitting.optim.sdr import SDR
from torch_splitting.optim.step_policy import StepPolicy

__all__ = [
    "RSG",
    "RSGF",
    "SDR",
    "AdamSDR",
    "FrankWolfe",
    "InertialADMM",
    "ProxSGD",
    "ProximalOptimizer",
    "StepPolicy",
    "estimate_constants",
]
