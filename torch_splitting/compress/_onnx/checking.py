"""Runs a file in ONNX Runtime beside the model that it came from."""

import math
from collections.abc import Mapping
from pathlib import Path

import onnxruntime
import torch
from torch import Tensor

from torch_splitting._core.numerics import norm
from torch_splitting.compress._onnx.tracing import Flat

_ERRORS_ONLY = 3  # of ONNX Runtime's log


class Check:
    """The example and an input of another shape, with the model's outputs for both.

    Args:
        flat: The model.
        dynamic: The dimensions of each input that the graph leaves free.
    """

    def __init__(self, flat: Flat, dynamic: Mapping[str, list[int]]) -> None:
        other = {name: _resized(x, dynamic.get(name, [])) for name, x in flat.example.items()}
        self._inputs = {"the example": flat.example, "an input of another shape": other}
        self._expected = {}
        for case, inputs in self._inputs.items():
            try:
                self._expected[case] = flat(*(x.clone() for x in inputs.values()))
            except Exception as error:  # the model's own code raises what it likes
                shapes = [tuple(x.shape) for x in inputs.values()]
                raise ValueError(f"the model itself fails on {case}, of shapes {shapes}: {error}") from error

    def error(self, path: Path, most: float, advice: str = "") -> float:
        """Return the largest relative error of the file's outputs, or raise if it is above `most`."""
        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = _ERRORS_ONLY, torch.get_num_threads()
        worst, case = 0.0, "loading"
        try:
            session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
            found = {}
            for case, inputs in self._inputs.items():
                found[case] = session.run(
                    None, {each.name: inputs[each.name].numpy() for each in session.get_inputs()}
                )
        except Exception as error:  # its classes have no common base
            raise ValueError(f"ONNX Runtime fails on {case}: {error}") from error
        for case, outputs in found.items():
            for output, own, expected in zip(
                session.get_outputs(), outputs, self._expected[case], strict=True
            ):
                off = _relative_error(torch.as_tensor(own), expected)
                if not off <= most:
                    raise ValueError(f"in ONNX Runtime, {output.name} is off by {off:.1%} on {case}{advice}")
                worst = max(worst, off)
        return worst


def _resized(x: Tensor, dims: list[int]) -> Tensor:
    """Return an input with one sample more, and with one place less along any other free dimension.

    A sequence gets shorter, since a longer one might be beyond the model's positions.
    """
    for dim in dims:
        size = x.shape[dim] + 1 if dim == 0 or x.shape[dim] <= 2 else x.shape[dim] - 1
        x = x.index_select(dim, torch.arange(size) % x.shape[dim])
    return x


def _relative_error(found: Tensor, expected: Tensor) -> float:
    """Return the error over the output's size, or for whole numbers the share that differ."""
    if found.shape != expected.shape:
        return math.inf
    if not expected.is_floating_point():
        return float((found != expected).sum()) / max(expected.numel(), 1)
    is_finite = expected.isfinite()
    if not torch.equal(found.isfinite(), is_finite):
        return math.inf
    return norm((found - expected)[is_finite]) / (norm(expected[is_finite]) or 1)
