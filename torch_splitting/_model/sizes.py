"""The sizes of a module, and the note of what they were before `shrink` cut it."""

import torch
from torch import Tensor, nn

from torch_splitting._model.tensors import own_tensors

# A module that was cut has this attribute: the first value of each number that changed, and the first shape
# of each tensor that did. With it a file of the small model can be checked against a fresh large one.
BEFORE = "_before_shrink"

Size = int | list[int]


def sizes(module: nn.Module) -> dict[str, Size]:
    """Return a module's integer attributes, and the shapes of its own tensors."""
    numbers: dict[str, Size] = {key: value for key, value in vars(module).items() if type(value) is int}
    return numbers | {key: list(x.shape) for key, x in own_tensors(module).items()}


def note_first_sizes(module: nn.Module, original: nn.Module) -> None:
    """Have a module that was cut remember the sizes that it had at first."""
    now = sizes(module)
    changed = {key: size for key, size in sizes(original).items() if now[key] != size}
    if changed:
        setattr(module, BEFORE, changed | getattr(module, BEFORE, {}))


def laid_out_like(small: Tensor, whole: Tensor) -> Tensor:
    """Return a tensor with its channels last if those of another are."""
    layout = {4: torch.channels_last, 5: torch.channels_last_3d}.get(whole.dim())
    if layout is None or whole.is_contiguous() or not whole.is_contiguous(memory_format=layout):
        return small
    return small.contiguous(memory_format=layout)
