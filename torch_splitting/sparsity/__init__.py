"""Tools for sparse networks: parameter groups, schedules, frozen zeros and a report."""

from torch_splitting.sparsity.averaging import restore_zeros
from torch_splitting.sparsity.channels import channel_groups
from torch_splitting.sparsity.freeze import freeze_zeros
from torch_splitting.sparsity.grouping import param_groups
from torch_splitting.sparsity.recipe import sparse_optimizer
from torch_splitting.sparsity.report import LayerReport, SparsityReport, sparsity_report
from torch_splitting.sparsity.schedulers import MomentumScheduler, SparsityScheduler, WeightDecayScheduler
from torch_splitting.sparsity.target import target_reached

__all__ = [
    "LayerReport",
    "MomentumScheduler",
    "SparsityReport",
    "SparsityScheduler",
    "WeightDecayScheduler",
    "channel_groups",
    "freeze_zeros",
    "param_groups",
    "restore_zeros",
    "sparse_optimizer",
    "sparsity_report",
    "target_reached",
]
