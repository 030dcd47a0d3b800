"""The groups that hold the parameters which a grouping does not regularise."""

from collections.abc import Iterable

from torch import Tensor, nn

from torch_splitting._model import layers
from torch_splitting.optim._checkpoint import Group


def scales(model: nn.Module) -> list[Tensor]:
    """Return the matrices that are vectors in all but shape: scales, magnitudes and class tokens."""
    others = {weight.tensor for weight in layers.weights(model)} | set(layers.embeddings(model))
    return [x for x in layers.matrices(model) if x not in others and x.numel() == max(x.shape)]


def trained_matrices(model: nn.Module, skipped: set[Tensor]) -> list[Tensor]:
    """Return the matrices that are neither frozen nor skipped."""
    return [x for x in layers.matrices(model) if x.requires_grad and x not in skipped]


def with_the_rest(model: nn.Module, groups: list[Group], undecayed: Iterable[Tensor] = ()) -> list[Group]:
    """Add a group of the other matrices, and one of all else, which gets no weight decay."""
    taken = {x for group in groups for x in group["params"]}
    dense = trained_matrices(model, taken.union(undecayed))
    taken.update(dense)
    others = [x for x in model.parameters() if x.requires_grad and x not in taken]
    rest: list[Group] = [
        {"params": dense, "prox": None},
        {"params": others, "prox": None, "weight_decay": 0.0},
    ]
    return groups + [group for group in rest if group["params"]]
