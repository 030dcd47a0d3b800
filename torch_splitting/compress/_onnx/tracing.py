"""A model as a function of flat tensors, and its graph, with the batch and the length left free."""

import contextlib
import inspect
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_splitting._core.inputs import Example, as_arguments, mapped, tensors_in
from torch_splitting._model.running import innermost

OPSET = 21  # the first with 4-bit integers
PREFIX = "model."  # of the parameters' names in the graph


class Flat(nn.Module):
    """Takes the tensors of an example in order, and returns those of the outputs.

    Attributes:
        example: The example's tensors, by their names in the graph.
    """

    def __init__(self, model: nn.Module, example: Example) -> None:
        super().__init__()
        self.model, self._call = model, as_arguments(example)
        args, kwargs = self._call
        signature = inspect.signature(innermost(model).forward).parameters.values()
        known = [each.name for each in signature if each.kind is each.POSITIONAL_OR_KEYWORD]
        names = [known[place] if place < len(known) else f"input_{place}" for place in range(len(args))]
        arguments = dict(zip(names, args, strict=True)) | kwargs
        tensors = _by_name({name: _passed_tensors(value) for name, value in arguments.items()})
        self.example = {
            name: (x.float() if x.is_floating_point() else x).detach().cpu() for name, x in tensors.items()
        }
        if not self.example:
            raise ValueError("example_input has no tensor")

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(tensors_in(self._outputs(inputs)))

    def output_names(self) -> list[str]:
        """Return the model's own names of its outputs, where it has some."""
        outputs = self._outputs([x.clone() for x in self.example.values()])
        parts = outputs if isinstance(outputs, Mapping) else {"output": outputs}
        names = _by_name({str(name): list(tensors_in(value)) for name, value in parts.items()})
        return [f"{name}_output" if name in self.example else name for name in names]

    def _outputs(self, inputs: Sequence[Tensor]) -> Any:
        remaining = iter(inputs)
        args, kwargs = mapped(lambda _: next(remaining), self._call)
        return self.model(*args, **kwargs)


def _passed_tensors(argument: Any) -> list[Tensor]:
    found: list[Tensor] = []
    mapped(found.append, argument)
    return found


def _by_name(groups: Mapping[str, list[Tensor]]) -> dict[str, Tensor]:
    """Name each tensor after its group, with a number if the group has several."""
    return {
        name if len(group) == 1 else f"{name}_{place}": x
        for name, group in groups.items()
        for place, x in enumerate(group)
    }


def free_dims(x: Tensor) -> list[int]:
    """Return the dimensions that may vary: the batch, and what may be the length of a sequence."""
    if not x.is_floating_point():
        return list(range(min(x.dim(), 2)))
    if x.dim() == 3:  # the length comes second in a transformer, and last in a convolution
        return [0, 1, 2]
    return [0] if x.dim() else []


def with_several_samples(inputs: Mapping[str, Tensor]) -> list[Tensor]:
    """Repeat an example of one sample, since the exporter takes any size of 1 as fixed."""
    is_single = all(len(x) == 1 for x in inputs.values() if x.dim())
    return [torch.cat([x, x]) if is_single and x.dim() else x.clone() for x in inputs.values()]


def exported(flat: Flat) -> Any:
    """Return the `ONNXProgram`, not yet optimised. Each size that the model's code leaves free is dynamic."""
    inputs = with_several_samples(flat.example)
    shapes = tuple(dict.fromkeys(free_dims(x), torch.export.Dim.AUTO) for x in inputs)
    try:
        with quietly():
            return torch.onnx.export(
                flat,
                tuple(inputs),
                input_names=list(flat.example),
                output_names=flat.output_names(),
                dynamic_shapes=(shapes,),
                opset_version=OPSET,
                dynamo=True,
                optimize=False,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise ValueError(f"torch's exporter cannot record the model: {cause}") from error


def dynamic_dims(program: Any) -> dict[str, list[int]]:
    """Return the dimensions of each input that may vary, and give the others their sizes in the graph."""
    ranges = {str(symbol): bounds for symbol, bounds in program.exported_program.range_constraints.items()}
    fixed = {symbol: int(bounds.lower) for symbol, bounds in ranges.items() if bounds.lower == bounds.upper}
    dynamic = {}
    for value in program.model.graph.inputs:
        sizes = [fixed.get(str(size), size) for size in value.shape]
        value.shape = type(value.shape)(sizes)
        dynamic[value.name] = [dim for dim, size in enumerate(sizes) if not isinstance(size, int)]
    return dynamic


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence the exporter's and the quantiser's advice, which is meant for their own callers."""
    level = logging.root.manager.disable
    logging.disable(max(level, logging.WARNING))
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)
