"""Operator-splitting methods as `torch.optim` optimizers, with proximal regularizers."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

# isort: off
from torch_splitting import estimators, monitor, optim, prox, sparsity
from torch_splitting._native import backends
from torch_splitting._version import __version__ as __version__
from torch_splitting.estimators import (
    SAG, SAGA, SARAH, SCSG, SPIDER, SVRG, Estimator, FixedBatchSampler, Indexed, RandomSizeBatchSampler,
    indexed,
)  # fmt: skip
from torch_splitting.monitor import Monitor
from torch_splitting.optim import (
    RSG, RSGF, SDR, AdamSDR, FrankWolfe, InertialADMM, ProxSGD, ProximalOptimizer, StepPolicy,
    estimate_constants,
)  # fmt: skip
from torch_splitting.prox import (
    L0, L1, L1L2, L2, MCP, SCAD, TV1D, TV2D, Box, Coupled, FixedSupport, GroupLasso, GroupTopK,
    HalfSpace, Hyperplane, IndexedGroupLasso, KSparsePolytope, L1Ball, L2Ball, LHalf, LinfBall, LogSum,
    NMSparsity, NonNegative, NonzeroSlices, Nuclear, NuclearBall, PlusL2, Prox, Quantized, RankLimit,
    Rounded, Scaled, Selection, Set, Shifted, Simplex, SparseGroupLasso, Tied, TopK, WeightedL1,
    soft_threshold,
)  # fmt: skip
from torch_splitting.sparsity import (
    LayerReport, MomentumScheduler, SparsityReport, SparsityScheduler, WeightDecayScheduler, channel_groups,
    freeze_zeros, param_groups, restore_zeros, sparse_optimizer, sparsity_report, target_reached,
)  # fmt: skip

if TYPE_CHECKING:
    from torch_splitting import compress as compress, linear as linear, solvers as solvers

__all__ = [  # noqa: RUF022
    # optimizers
    "RSG", "RSGF", "SDR", "AdamSDR", "FrankWolfe", "InertialADMM", "ProxSGD", "ProximalOptimizer",
    "StepPolicy", "estimate_constants",
    # operators
    "L0", "L1", "L1L2", "L2", "MCP", "SCAD", "TV1D", "TV2D", "Box", "Coupled", "FixedSupport", "GroupLasso",
    "GroupTopK", "HalfSpace", "Hyperplane", "IndexedGroupLasso", "KSparsePolytope", "L1Ball", "L2Ball",
    "LHalf", "LinfBall", "LogSum", "NMSparsity", "NonNegative", "NonzeroSlices", "Nuclear", "NuclearBall",
    "PlusL2", "Prox", "Quantized", "RankLimit", "Rounded", "Scaled", "Selection", "Set", "Shifted", "Simplex",
    "SparseGroupLasso", "Tied", "TopK", "WeightedL1", "soft_threshold",
    # tools for sparse networks
    "LayerReport", "MomentumScheduler", "SparsityReport", "SparsityScheduler", "WeightDecayScheduler",
    "channel_groups", "freeze_zeros", "param_groups", "restore_zeros", "sparse_optimizer",
    "sparsity_report", "target_reached",
    # gradient estimators
    "SAG", "SAGA", "SARAH", "SCSG", "SPIDER", "SVRG", "Estimator", "FixedBatchSampler", "Indexed",
    "RandomSizeBatchSampler", "indexed",
    # the rest
    "Monitor", "backends", "estimators", "monitor", "optim", "prox", "sparsity",
]  # fmt: skip


def __getattr__(name: str) -> ModuleType:
    """Load `compress`, `solvers` and `linear` at their first use: the last needs scikit-learn."""
    if name in ("compress", "linear", "solvers"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
