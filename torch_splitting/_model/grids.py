"""Which weights of a model lie on a grid.

A grid's scales and integers are read off the weights themselves. What has put a weight on one leaves a note
on its module, which says how the groups run. For a weight with no note, the usual ways are tried.
"""

import dataclasses
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torch_splitting._core import names, shards
from torch_splitting._core.numerics import precise
from torch_splitting._model import layers
from torch_splitting._model.tensors import joined
from torch_splitting.prox import Quantized
from torch_splitting.prox.quantized import TERNARY

# The attribute of a module that maps the names of its weights to the arguments of their `Quantized`.
NOTES = "_grids"
_USUAL_GROUP_SIZES = (None, 256, 128, 64, 32, 16)
_PROBED_OUTPUTS = 8  # which show at little cost that a weight is on no grid
# With fewer nonzeros than these, in all and in the average group, a weight may be on a grid by chance.
_LEAST_NONZEROS, _LEAST_IN_A_GROUP = 64, 2


def arguments_of(prox: Quantized) -> dict[str, object]:
    """Return a grid as plain data, so that a model with notes can be pickled and opened anywhere."""
    return {name: value for name, value in vars(prox).items() if name != "fade"}


def note(model: nn.Module, grids: dict[Tensor, Quantized]) -> None:
    """Record that some parameters are meant to lie on these grids."""
    for module in model.modules():
        own = {key: arguments_of(grids[x]) for key, x in module._parameters.items() if x in grids}
        if own:
            setattr(module, NOTES, getattr(module, NOTES, {}) | own)


def find(model: nn.Module, consequence: str) -> dict[str, Quantized]:
    """Return the grid of each weight that is on one, by name. Warn of those that have left theirs."""
    found, left = {}, []
    for name, weight, noted, input_dim in _matrices(model):
        weight = shards.whole(weight)
        prox = _guess(weight, input_dim) if noted is None else _confirm(weight, noted)
        if prox is not None:
            found[name] = prox
        elif noted is not None:
            left.append(name)
    if left:
        warnings.warn(
            f"{names.listed(left)} left the grid or never reached it, so {consequence}. Training with "
            "another optimizer, a run that ends early and a cut of the inputs all do that: call "
            "compress.quantize last",
            stacklevel=3,
        )
    return found


def _matrices(model: nn.Module) -> Iterator[tuple[str, Tensor, Quantized | None, int]]:
    """Yield each matrix once, with its name, its note and the dimension of its inputs."""
    seen = set()
    for prefix, module in model.named_modules():
        own = dict(module.named_parameters(recurse=False))
        if layers.is_sparse(module):
            own = {"weight": layers.effective_tensors(module)["weight"][0]}
        notes, input_dims = getattr(module, NOTES, {}), layers.input_dims(module)
        for key, x in own.items():
            if x.dim() > 1 and x.is_floating_point() and x.element_size() > 1 and x.numel():
                if x not in seen and not x.is_meta:
                    noted = Quantized(**notes[key]) if key in notes else None
                    yield joined(prefix, key), x, noted, input_dims.get(key, 1)
                seen.add(x)


def _confirm(weight: Tensor, noted: Quantized) -> Quantized | None:
    try:
        return noted if noted.contains(weight) else None
    except ValueError:  # it has another shape now
        return None


def _guess(weight: Tensor, input_dim: int) -> Quantized | None:
    """Return the grid with the largest groups and the fewest bits on which a weight lies, if there is one."""
    output_dim = int(input_dim == 0)
    stride = max(weight.shape[output_dim] // _PROBED_OUTPUTS, 1)
    probe = weight.movedim(output_dim, 0)[::stride].movedim(0, output_dim)
    if probe.element_size() > 2 and (precise(probe).float().view(torch.int32) & 0xFF).any():
        return None  # a scale and an integer of 8 bits each leave the last 8 of float32's 24 bits empty
    for group_size in _USUAL_GROUP_SIZES:
        prox = Quantized(8, group_size=group_size, dim=input_dim)
        if prox.contains(probe) and _is_telling(weight, prox) and prox.contains(weight):
            coarser = [
                dataclasses.replace(prox, bits=bits, symmetric=symmetric)
                for bits in (TERNARY, *range(2, 9))
                for symmetric in (True, False)
            ]
            return next(each for each in coarser if each.contains(probe) and each.contains(weight))
    return None


def _is_telling(weight: Tensor, prox: Quantized) -> bool:
    """Whether it is no accident if a weight is on this grid, as it would be for an identity or for ones."""
    groups = prox.grouped(weight).shape[:2].numel()
    has_both_signs = bool(weight.min() < 0 < weight.max())
    return has_both_signs and int(weight.count_nonzero()) >= max(_LEAST_NONZEROS, _LEAST_IN_A_GROUP * groups)
