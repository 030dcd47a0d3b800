"""Runs a model on an example, and leaves no trace of that."""

import contextlib
import inspect
import sys
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from torch_splitting._core.inputs import Example, as_arguments, mapped
from torch_splitting._core.random_state import rewinder
from torch_splitting._core.switches import exact_products
from torch_splitting._model.layers import NORMS


@contextlib.contextmanager
def evaluating(model: nn.Module, eagerly: bool = True) -> Iterator[None]:
    """Put a model in evaluation mode, with no gradients, and where each of its operations can be seen.

    Compiled code runs `eagerly`, and torch's transformer layers leave the fused path that hides their parts.
    Products in float32 are exact, whatever `set_float32_matmul_precision` says.
    """
    modes = {module: module.training for module in model.modules()}
    was_fused = torch.backends.mha.get_fastpath_enabled()
    try:
        model.eval()
        torch.backends.mha.set_fastpath_enabled(False)
        with torch.no_grad(), exact_products(), _eagerly() if eagerly else contextlib.nullcontext():
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(was_fused)
        for module, training in modes.items():
            module.training = training


def _eagerly() -> contextlib.AbstractContextManager[Any]:
    if "torch._dynamo" not in sys.modules:  # nothing has been compiled, and the import takes seconds
        return contextlib.nullcontext()
    return torch.compiler.set_stance("force_eager")


def wake_training_paths(model: nn.Module) -> None:
    """Inside `evaluating`, let the parts run that do so only in training, such as auxiliary heads."""
    for module in model.modules():
        module.training = not isinstance(module, NORMS)  # a batch of one may be too small for those


@contextlib.contextmanager
def scratch_buffers(model: nn.Module) -> Iterator[None]:
    """Give a model copies of its buffers for a while, since some record what they see."""
    originals = [(module, dict(module._buffers)) for module in model.modules()]
    try:
        for module, buffers in originals:
            module._buffers.update({key: x.clone() for key, x in buffers.items() if x is not None})
        yield
    finally:
        for module, buffers in originals:
            module._buffers.update(buffers)


def run(model: nn.Module, example: Example, device: torch.device | None = None) -> Any:
    """Call a model on a copy of an example, and put the random generators back. Use it in `evaluating`.

    The example goes to `device`. By default it stays where it is, unless the model is all on the CPU.
    """
    if device is None and all(param.is_cpu for param in model.parameters()):
        device = torch.device("cpu")
    args, kwargs = mapped(lambda x: x.detach().to(device or x.device, copy=True), as_arguments(example))
    rewind = rewinder(model.parameters())
    try:
        return model(*args, **kwargs)
    finally:
        rewind()


def innermost(model: nn.Module) -> nn.Module:
    """Return the model inside wrappers that pass any arguments on, as torch.compile's and DDP do."""
    kinds = {argument.kind for argument in inspect.signature(type(model).forward).parameters.values()}
    children = list(model.children())
    is_wrapper = "_orig_mod" in model._modules or inspect.Parameter.VAR_POSITIONAL in kinds
    return innermost(children[0]) if is_wrapper and len(children) == 1 else model
