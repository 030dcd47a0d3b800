"""Makes a model smaller and faster: pruning, narrower layers, layers that skip zeros, and small files."""

from torch_splitting._model.attention import Attention
from torch_splitting.compress.files import load, save
from torch_splitting.compress.layers import SparseLinear
from torch_splitting.compress.pruning import PrunedLayer, PruneReport, prune
from torch_splitting.compress.shrinking import shrink
from torch_splitting.compress.swapping import Swap, SwapReport, to_sparse

__all__ = [
    "Attention",
    "PruneReport",
    "PrunedLayer",
    "SparseLinear",
    "Swap",
    "SwapReport",
    "load",
    "prune",
    "save",
    "shrink",
    "to_sparse",
]
