"""Takes a graph from torch's exporter to a file that has been checked."""

import shutil
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import onnx_ir as ir
from torch import Tensor

from torch_splitting._core import names
from torch_splitting.compress._files import replacing
from torch_splitting.compress._onnx import integers, tracing
from torch_splitting.compress._onnx.checking import Check
from torch_splitting.prox import Quantized

# Relative errors of the outputs. The first allows for sums in another order. Integer kernels round their
# inputs to 8 bits, which moves MiniLM's outputs by up to 15%, and a broken graph moves them by about 100%.
EXACT, NOTABLE, BROKEN = 1e-3, 0.2, 0.5
_LARGEST_FILE = 1.9e9  # bytes; protobuf's limit is 2 GiB, and beyond this the weights go into a second file
_ROUNDING = ", because the integer kernels round each layer's inputs. Groups of 32 lose less than int8 does"


class Written(NamedTuple):
    """A file's size and error, its inputs' free dimensions, and what each weight on a grid has become."""

    size: int
    error: float
    dynamic: dict[str, list[int]]
    kernels: dict[str, str]


def write(
    flat: tracing.Flat, on_grids: Mapping[str, tuple[Tensor, Quantized]], path: Path, int8: bool
) -> Written:
    """Export a model. `on_grids` has those weights under each of their names, in their own dtype."""
    program = tracing.exported(flat)
    model = program.model
    dynamic = tracing.dynamic_dims(program)
    check = Check(flat, dynamic)
    hidden = _optimise_around(program, [tracing.PREFIX + name for name in on_grids])
    with tempfile.TemporaryDirectory(prefix=".draft", dir=path.parent) as folder:
        draft = _saved(model, Path(folder, "floats"), path.name)
        error = check.error(draft, EXACT)
        kernels = {}
        for value in hidden:
            name = str(value.name).removeprefix(tracing.PREFIX)
            weight = integers.Weight(model.graph, value, *on_grids[name])
            weight.replace()
            del model.graph.initializers[value.name]
            kernels[name] = " and ".join(sorted(weight.kernels))
        if hidden:
            model.opset_imports[integers.CONTRIBUTED] = 1
            draft = _saved(model, Path(folder, "grids"), path.name)
        if int8:
            draft = _in_int8(draft, Path(folder, "int8"))
        if hidden or int8:
            error = check.error(draft, BROKEN, _ROUNDING)
        _warn(dynamic, kernels, error)
        return Written(_move(draft, path), error, dynamic, kernels)


def _optimise_around(program: Any, protected: list[str]) -> list[ir.Value]:
    """Optimise a graph, but fold nothing into some of its weights. Return those that it uses."""
    graph = program.model.graph
    values = [graph.initializers.pop(name) for name in protected if name in graph.initializers]
    tensors = [value.const_value for value in values]
    for value in values:  # for now it is an input, whose values are unknown
        value.const_value = None
        graph.inputs.append(value)
    with tracing.quietly():
        program.optimize()
    for value, tensor in zip(values, tensors, strict=True):
        graph.inputs.remove(value)
        value.const_value = tensor
        if value.uses():
            graph.register_initializer(value)
    for node in graph.all_nodes():
        node.metadata_props.clear()  # stack traces, with the user's paths in them
    return [value for value in values if value.uses()]


def _saved(model: ir.Model, folder: Path, name: str) -> Path:
    folder.mkdir()
    tensors = [value.const_value for value in model.graph.initializers.values()]
    is_large = sum(tensor.nbytes for tensor in tensors if tensor is not None) > _LARGEST_FILE
    ir.save(model, folder / name, format="protobuf", external_data=f"{name}.data" if is_large else None)
    return folder / name


def _in_int8(source: Path, folder: Path) -> Path:
    """Have ONNX Runtime's quantiser round the weights that are still floats, with a scale for each output."""
    from onnxruntime import quantization

    folder.mkdir()
    model = ir.load(source, format="protobuf")
    for node in model.graph.all_nodes():
        for value in node.outputs:
            if not value.is_graph_output():
                value.shape = None  # it transposes some weights, and then finds their old shapes wrong
    is_large = len(list(source.parent.iterdir())) > 1
    plain = _saved(model, folder.with_name("plain"), "model.onnx")
    with tracing.quietly():
        quantization.quantize_dynamic(
            plain,
            folder / source.name,
            per_channel=True,
            use_external_data_format=is_large,
            extra_options={"DefaultTensorType": ir.DataType.FLOAT.value},
        )
    return folder / source.name


def _warn(dynamic: dict[str, list[int]], kernels: dict[str, str], error: float) -> None:
    if not any(0 in dims for dims in dynamic.values()):
        warnings.warn(
            "the model's code fixes the size of the batch, so the file takes no other", stacklevel=4
        )
    if slow := [name for name, kernel in kernels.items() if integers.AS_FLOATS in kernel]:
        warnings.warn(
            f"{names.listed(slow)} will be stored as integers and run as floats. The integer kernels take "
            "linear layers and embeddings, with groups that are a multiple of 16",
            stacklevel=4,
        )
    if error > NOTABLE:
        warnings.warn(f"in ONNX Runtime the outputs are off by {error:.0%}{_ROUNDING}", stacklevel=4)


def _move(draft: Path, path: Path) -> int:
    """Put a file in its place, after any file of weights that it names, and return the bytes of both."""
    files = sorted(draft.parent.iterdir(), key=lambda file: file == draft)
    size = sum(file.stat().st_size for file in files)
    for file in files:
        with replacing(path.with_name(file.name)) as target:
            shutil.move(file, target)
    return size
