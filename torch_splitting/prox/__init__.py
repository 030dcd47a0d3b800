"""Regularizers and sets: pure mathematics on tensors."""

from torch_splitting.prox.base import Prox, Set
from torch_splitting.prox.boxes import Box, LinfBall, NonNegative
from torch_splitting.prox.euclidean import HalfSpace, Hyperplane, L2Ball
from torch_splitting.prox.nonconvex import L0, MCP, SCAD, LHalf, LogSum
from torch_splitting.prox.norms import L1, L1L2, L2, GroupLasso, WeightedL1, soft_threshold
from torch_splitting.prox.polytopes import KSparsePolytope, L1Ball, Simplex
from torch_splitting.prox.spectral import Nuclear, NuclearBall, RankLimit

__all__ = [
    "L0",
    "L1",
    "L1L2",
    "L2",
    "MCP",
    "SCAD",
    "Box",
    "GroupLasso",
    "HalfSpace",
    "Hyperplane",
    "KSparsePolytope",
    "L1Ball",
    "L2Ball",
    "LHalf",
    "LinfBall",
    "LogSum",
    "NonNegative",
    "Nuclear",
    "NuclearBall",
    "Prox",
    "RankLimit",
    "Set",
    "Simplex",
    "WeightedL1",
    "soft_threshold",
]
