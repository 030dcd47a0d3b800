"""Writes a model for ONNX Runtime."""

import collections
import os
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_splitting._core import checks, extras
from torch_splitting._core.inputs import Example
from torch_splitting._core.numerics import without_autocast
from torch_splitting._core.random_state import rewinder
from torch_splitting._model import grids, layers
from torch_splitting._model.copying import copied, uncompiled, with_values, without_cache
from torch_splitting._model.running import evaluating
from torch_splitting.prox import Quantized


@dataclass(frozen=True, repr=False)
class ExportReport:
    """What `export_onnx` wrote.

    Attributes:
        size: The bytes of the file.
        error: How far its outputs in ONNX Runtime are from the model's, relative to their size.
        dynamic: The dimensions of each input that may vary.
        kernels: For each weight on a grid, the operator that uses its integers, or "floats".
    """

    size: int
    error: float
    dynamic: dict[str, list[int]]
    kernels: dict[str, str]

    def __repr__(self) -> str:
        lines = [f"The file has {self.size / 1e6:.1f} MB, and its outputs are off by {self.error:.2%}."]
        lines.append(f"These dimensions of its inputs may vary: {self.dynamic}.")
        if self.kernels:
            counts = collections.Counter(self.kernels.values()).items()
            lines.append(
                f"The weights on a grid run as: {', '.join(f'{name} ({count})' for name, count in counts)}."
            )
        return "\n".join(lines)


def export_onnx(
    model: nn.Module, example_input: Example, path: str | os.PathLike[str], *, int8: bool = False
) -> ExportReport:
    """Write a model to an ONNX file for the CPU, in float32, with the batch and the length left free.

    Weights on a grid go in as their very integers, and linear layers and embeddings use them on ONNX
    Runtime's integer kernels. The file is run on the example and on an input of another shape. It takes the
    place of an older one only if its outputs are the model's.

    Args:
        model: The network, which is left as it is.
        example_input: A tensor, a tuple of arguments or a mapping of keywords. Its tensors become the inputs,
            under the names of the arguments.
        path: The file. Weights beyond 2 GB go into a second one, whose name has ".data" added.
        int8: Whether ONNX Runtime's own quantiser rounds the weights that are on no grid to 8 bits.

    Raises:
        ValueError: If the model cannot be exported, or the file gives other outputs. Nothing is then written.

    Examples:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "model.onnx")
        >>> export_onnx(torch.nn.Linear(4, 3), torch.randn(2, 4), path).dynamic
        {'input': [0]}
    """
    layers.check_model(model)
    checks.flag("int8", int8)
    path = Path(path)
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        raise ValueError(f"path must be a file in a folder that exists, got {path}")
    if any(map(layers.is_sparse, model.modules())):
        raise ValueError(
            "ONNX Runtime has no kernel that skips zeros: export the model that to_sparse was given"
        )
    extras.require("export_onnx", "onnx")
    from torch_splitting.compress._onnx import tracing, writing

    rewind = rewinder(model.parameters())
    try:
        with torch.inference_mode(False), without_autocast(torch.device("cpu")), torch.device("cpu"):
            own = uncompiled(with_values(copied(model)))
            on_grids = _weights_on_grids(own)
            flat = tracing.Flat(without_cache(copied(own, _in_float32)), example_input)
            with evaluating(flat, eagerly=False):
                return ExportReport(*writing.write(flat, on_grids, path, int8))
    finally:
        rewind()


def _weights_on_grids(model: nn.Module) -> dict[str, tuple[Tensor, Quantized]]:
    """Return each such weight with its grid, under every name that it has."""
    found = {
        model.get_parameter(name): grid
        for name, grid in grids.find(model, "it is exported as floats").items()
    }
    return {name: (x, found[x]) for name, x in model.named_parameters(remove_duplicate=False) if x in found}


def _in_float32(name: str, tensor: Tensor) -> Tensor:
    return tensor.detach().to(
        "cpu", torch.float32 if tensor.is_floating_point() else None, copy=tensor.dim() < 2
    )
