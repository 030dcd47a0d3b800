"""Compares a model with a copy that should compute the same, layer by layer."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from torch_splitting._core.inputs import Example, tensors_in
from torch_splitting._core.numerics import precise
from torch_splitting._model import layers, running

# Takes a layer and its output, and returns what the copy's layer should give, or None if that is unknown.
Expectation = Callable[[nn.Module, Tensor], Tensor | None]


def difference(
    model: nn.Module,
    copy: nn.Module,
    example: Example,
    *,
    expect: Expectation = lambda layer, output: output,
    tolerance: float | None = None,
    training: bool = False,
) -> str | None:
    """Run a model and its copy. Say where the copy first fails or differs, or return None.

    Each layer is compared, since a later one that is zero or saturated could hide a fault from the outputs.
    With `training`, the parts that run only in training do so. Dropout then varies, so only shapes count.
    """
    comparison = _Comparison(expect, math.inf if training else tolerance)
    with contextlib.ExitStack() as stack:
        for each in (model, copy):
            stack.enter_context(running.evaluating(each))
            if training:
                running.wake_training_paths(each)
        for name, module in model.named_modules():
            if layers.is_product(module):
                stack.enter_context(module.register_forward_hook(functools.partial(comparison.record, name)))
        for name, module in copy.named_modules():
            stack.enter_context(module.register_forward_pre_hook(functools.partial(comparison.enter, name)))
            stack.enter_context(module.register_forward_hook(functools.partial(comparison.leave, name)))
        outputs = list(tensors_in(running.run(model, example)))
        try:
            pairs = list(zip(outputs, tensors_in(running.run(copy, example)), strict=True))
        except Exception as error:  # the model's own code raises what it likes
            return comparison.first_fault or comparison.blame(error)
    return comparison.first_fault or comparison.of_outputs(pairs)


class _Comparison:
    def __init__(self, expect: Expectation, tolerance: float | None) -> None:
        self.first_fault: str | None = None
        self._expect, self._tolerance = expect, tolerance
        self._expected: dict[str, list[Tensor]] = {}
        self._running: list[str] = []
        self._rounding = 0.0  # the largest of any layer so far, which under autocast is that of 16 bits

    def record(self, name: str, module: nn.Module, args: object, output: object) -> None:
        if not isinstance(output, Tensor):
            return
        expected = self._expect(module, output)
        if expected is not None:
            self._expected.setdefault(name, []).append(expected.clone())

    def enter(self, name: str, module: nn.Module, args: object) -> None:
        self._running.append(name)

    def leave(self, name: str, module: nn.Module, args: object, output: Tensor) -> None:
        self._running.pop()
        if self.first_fault is None and self._expected.get(name):
            gap = self._gap(self._expected[name].pop(0), output)
            if gap is not None:
                self.first_fault = f"the output of {name or 'the model'} {gap}"

    def blame(self, error: Exception) -> str:
        place = next(reversed(self._running), "") or "the model's forward"
        first_line = str(error).partition("\n")[0]
        return f"{place} raised {type(error).__name__}: {first_line}"

    def of_outputs(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> str | None:
        for expected, found in pairs:
            gap = self._gap(expected, found)
            if gap is not None:
                return f"the model's output {gap}"
        return None

    def _gap(self, expected: Tensor, found: Tensor) -> str | None:
        """Say how a tensor differs from another, by more than the rounding of a sum in another order."""
        if expected.shape != found.shape:
            return f"has shape {tuple(found.shape)} in place of {tuple(expected.shape)}"
        if self._tolerance == math.inf:
            return None
        if not (expected.is_floating_point() and expected.numel()):
            return None if torch.equal(expected, found) else "differs"
        self._rounding = max(self._rounding, torch.finfo(expected.dtype).eps)
        tolerance = self._rounding**0.5 / 2 if self._tolerance is None else self._tolerance
        expected, found = precise(expected), precise(found)
        size = float(expected.nan_to_num(0, 0, 0).abs().max())
        if torch.allclose(found.to(expected.dtype), expected, rtol=0, atol=tolerance * size, equal_nan=True):
            return None
        return f"differs by {float((found - expected).abs().max()):.2g}, with values up to {size:.2g}"
