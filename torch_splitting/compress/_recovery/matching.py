"""What a student is to match of its teacher: the model's outputs, and those of its blocks."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_splitting._core.inputs import Call, mapped, tensors_in
from torch_splitting._core.numerics import precise
from torch_splitting._model.running import innermost
from torch_splitting._model.tensors import joined
from torch_splitting.compress._fitting.calibration import Padding

BLOCK_WEIGHT = 0.5  # of all the blocks together, beside 1 for the outputs
# transformers returns these on request. The first is no output, and the others are the blocks' business.
_NOT_MATCHED = ("loss", "past_key_values", "hidden_states", "attentions")


class Activations(NamedTuple):
    """What one batch makes in a model, by name, with no padding."""

    outputs: dict[str, Tensor]
    blocks: dict[str, Tensor]


def observe(model: nn.Module, call: Call, padding: Padding, blocks: list[str]) -> Activations:
    """Run a model on a copy of a call, on the model's device and in its dtype."""
    like = next(param for param in model.parameters() if param.is_floating_point())
    seen: dict[str, Tensor] = {}

    def placed(x: Tensor) -> Tensor:
        is_narrow = x.is_floating_point() and x.element_size() < like.element_size()
        return x.to(like.device, like.dtype if is_narrow else None, copy=True)

    def note(name: str, module: nn.Module, args: object, output: object) -> None:
        first = next(tensors_in(output), None)
        if first is not None and first.is_floating_point():
            seen[name] = padding.removed(first).clone()  # what follows may work in place

    with contextlib.ExitStack() as hooks:
        for name in blocks:
            block = innermost(model).get_submodule(name)
            hooks.enter_context(block.register_forward_hook(functools.partial(note, name)))
        result = model(*mapped(placed, call.args), **mapped(placed, call.kwargs))
    return Activations({name: padding.removed(x) for name, x in _named_outputs(result, "")}, seen)


def blocks_of(module: nn.Module, prefix: str = "") -> list[str]:
    """Return the names of a model's blocks: the parts with several layers that stand in a list."""
    found = []
    for key, child in module.named_children():
        name, inner = joined(prefix, key), blocks_of(child, joined(prefix, key))
        is_listed = isinstance(module, nn.ModuleList | nn.Sequential)
        layers = sum(param.dim() > 1 for param in child.parameters())
        is_a_list_itself = isinstance(child, nn.ModuleList) or (isinstance(child, nn.Sequential) and inner)
        found += [name] if is_listed and layers > 1 and not is_a_list_itself else inner
    return found


class Matching:
    """The loss between a student's activations and its teacher's.

    Args:
        found: The student's, on some batch.
        expected: The teacher's, on the same.
        logits: Whether the outputs are logits, or None to go by their names.

    Attributes:
        outputs: The names of the outputs that are matched, each with whether it holds logits.
        blocks: The names of the blocks that are matched. One whose width was cut is not among them.
    """

    def __init__(self, found: Activations, expected: Activations, logits: bool | None) -> None:
        self.outputs: dict[str, bool] = {}
        for name, target in expected.outputs.items():
            if name not in found.outputs or found.outputs[name].shape != target.shape:
                shape = tuple(found.outputs[name].shape) if name in found.outputs else "missing"
                raise ValueError(
                    f"{name} has shape {tuple(target.shape)} in the teacher, and is {shape} in the model"
                )
            is_named = "logits" in name and target.dim() <= 3
            self.outputs[name] = (is_named if logits is None else logits) and target.shape[-1:] > (1,)
        if not any(x.requires_grad for x in found.outputs.values()):
            raise ValueError("the model has no floating-point output through which a gradient passes")
        self.blocks = [name for name, x in expected.blocks.items() if _is_like(found.blocks.get(name), x)]

    def loss(self, found: Activations, expected: Activations) -> Tensor:
        """Return the mean error of the outputs, plus `BLOCK_WEIGHT` times that of the blocks."""
        errors = [
            _relative_error(found.blocks[name], target)
            for name, target in expected.blocks.items()
            if _is_like(found.blocks.get(name), target)  # a batch may take another way through the student
        ]
        error = self.output_error(found, expected)
        return (
            error + BLOCK_WEIGHT * sum(x.to(error.device) for x in errors) / len(errors) if errors else error
        )

    def output_error(self, found: Activations, expected: Activations) -> Tensor:
        """Return the mean over the outputs of their KL divergence, or of their relative squared error."""
        errors = []
        for name, is_logits in self.outputs.items():
            measure = _divergence if is_logits else _relative_error
            errors.append(measure(found.outputs[name], expected.outputs[name]))
        return torch.stack(errors).mean()


def _relative_error(x: Tensor, target: Tensor) -> Tensor:
    """Return the mean squared error over the target's variance."""
    x, target = precise(x), precise(target.to(x.device))
    variance = (target - target.mean()).square().sum()
    return (x - target).square().sum() / torch.where(variance > 0, variance, 1)


def _divergence(logits: Tensor, target: Tensor) -> Tensor:
    """Return the mean KL divergence from the target's distributions along the last dimension."""
    found, expected = (precise(x.to(logits.device)).log_softmax(-1) for x in (logits, target))
    gaps = torch.where(expected.isneginf(), 0, expected - found)  # a class may be masked out in both
    return (expected.exp() * gaps).sum(-1).mean()


def _is_like(x: Tensor | None, target: Tensor) -> bool:
    return x is not None and x.shape == target.shape


def _named_outputs(value: Any, name: str) -> Iterator[tuple[str, Tensor]]:
    """Yield the floating-point tensors in nested sequences, mappings and dataclasses."""
    if dataclasses.is_dataclass(value) and not isinstance(value, Mapping):
        value = vars(value)
    if isinstance(value, Tensor) and value.is_floating_point():
        yield name or "the output", value
    elif isinstance(value, Mapping):
        for key, item in value.items():
            if not str(key).endswith(_NOT_MATCHED):
                yield from _named_outputs(item, joined(name, str(key)))
    elif isinstance(value, list | tuple):
        for place, item in enumerate(value):
            yield from _named_outputs(item, f"{name or 'output'}[{place}]")
