"""Regularizers and sets: pure mathematics on tensors."""

from torch_splitting.prox.base import Prox, Selection, Set
from torch_splitting.prox.boxes import Box, LinfBall, NonNegative
from torch_splitting.prox.combinators import PlusL2, Scaled, Shifted, Tied
from torch_splitting.prox.coupled import Coupled
from torch_splitting.prox.directions import NonzeroSlices
from torch_splitting.prox.euclidean import HalfSpace, Hyperplane, L2Ball
from torch_splitting.prox.groups import IndexedGroupLasso, SparseGroupLasso
from torch_splitting.prox.nonconvex import L0, MCP, SCAD, LHalf, LogSum
from torch_splitting.prox.norms import L1, L1L2, L2, GroupLasso, WeightedL1, soft_threshold
from torch_splitting.prox.polytopes import KSparsePolytope, L1Ball, Simplex
from torch_splitting.prox.quantized import Quantized, Rounded
from torch_splitting.prox.spectral import Nuclear, NuclearBall, RankLimit
from torch_splitting.prox.structured import GroupTopK, NMSparsity
from torch_splitting.prox.support import FixedSupport
from torch_splitting.prox.topk import TopK
from torch_splitting.prox.total_variation import TV1D, TV2D

__all__ = [
    "L0",
    "L1",
    "L1L2",
    "L2",
    "MCP",
    "SCAD",
    "TV1D",
    "TV2D",
    "Box",
    "Coupled",
    "FixedSupport",
    "GroupLasso",
    "GroupTopK",
    "HalfSpace",
    "Hyperplane",
    "IndexedGroupLasso",
    "KSparsePolytope",
    "L1Ball",
    "L2Ball",
    "LHalf",
    "LinfBall",
    "LogSum",
    "NMSparsity",
    "NonNegative",
    "NonzeroSlices",
    "Nuclear",
    "NuclearBall",
    "PlusL2",
    "Prox",
    "Quantized",
    "RankLimit",
    "Rounded",
    "Scaled",
    "Selection",
    "Set",
    "Shifted",
    "Simplex",
    "SparseGroupLasso",
    "Tied",
    "TopK",
    "WeightedL1",
    "soft_threshold",
]
