"""Regularizers and sets: pure mathematics on tensors."""

from torch_splitting.prox.base import Prox, Set
from torch_splitting.prox.boxes import Box, LinfBall, NonNegative
from torch_splitting.prox.nonconvex import L0, MCP, SCAD, LHalf, LogSum
from torch_splitting.prox.norms import L1, L1L2, L2, GroupLasso, WeightedL1, soft_threshold

__all__ = [
    "L0",
    "L1",
    "L1L2",
    "L2",
    "MCP",
    "SCAD",
    "Box",
    "GroupLasso",
    "LHalf",
    "LinfBall",
    "LogSum",
    "NonNegative",
    "Prox",
    "Set",
    "WeightedL1",
    "soft_threshold",
]
