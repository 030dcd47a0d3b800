"""Operator-splitting methods as `torch.optim` optimizers, with proximal regularizers."""

from torch_splitting._native import backends as backends
from torch_splitting._version import __version__ as __version__
from torch_splitting.estimators import *  # noqa: F403
from torch_splitting.monitor import Monitor as Monitor
from torch_splitting.optim import *  # noqa: F403
from torch_splitting.prox import *  # noqa: F403
from torch_splitting.sparsity import *  # noqa: F403
