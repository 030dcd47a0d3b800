"""Makes a model smaller and faster: pruning, narrower layers, few bits, sparse layers and small files."""

from torch_splitting._model.attention import Attention
from torch_splitting.compress.exporting import ExportReport, export_onnx
from torch_splitting.compress.files import load, save
from torch_splitting.compress.layers import SparseLinear
from torch_splitting.compress.pretrained import beyond_config, save_pretrained
from torch_splitting.compress.pruning import PrunedLayer, PruneReport, prune
from torch_splitting.compress.quantizing import QuantizedLayer, QuantizeReport, quantize
from torch_splitting.compress.recovering import RecoveryReport, recover
from torch_splitting.compress.shrinking import shrink
from torch_splitting.compress.swapping import Swap, SwapReport, to_sparse

__all__ = [
    "Attention",
    "ExportReport",
    "PruneReport",
    "PrunedLayer",
    "QuantizeReport",
    "QuantizedLayer",
    "RecoveryReport",
    "SparseLinear",
    "Swap",
    "SwapReport",
    "beyond_config",
    "export_onnx",
    "load",
    "prune",
    "quantize",
    "recover",
    "save",
    "save_pretrained",
    "shrink",
    "to_sparse",
]
