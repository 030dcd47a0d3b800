"""How `sparse_optimizer` divides a model's parameters into groups, at the start and as layers are thawed.

Frozen parameters are in no group. A thawed one takes the place that it would have had from the start, since
torch's schedulers cannot cope with a new group.
"""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from torch_splitting._core.inputs import Example
from torch_splitting._model import grids, layers
from torch_splitting._model.tensors import excluded
from torch_splitting.optim._checkpoint import Group
from torch_splitting.prox import GroupTopK, NMSparsity, Prox, Quantized, Rounded
from torch_splitting.prox._ramp import grid_of, limit_of
from torch_splitting.sparsity.channels import channel_groups
from torch_splitting.sparsity.grouping import param_groups

# The roles of the groups with no operator.
MATRICES, VECTORS = "matrices", "vectors"
# After a thaw, this entry of a group holds its role and its parameters' names, for a checkpoint to restore.
LAYOUT = "layout"


@dataclass(frozen=True)
class Grouping:
    """A model, and the arguments of `sparse_optimizer` that say how its parameters are grouped."""

    model: nn.Module
    exclude: Sequence[str | nn.Module]
    example_input: Example | None
    multiple: int

    def groups(self, limit: Prox, grid: Quantized | None) -> dict[str, Group]:
        """Return the groups of the trainable parameters by their role, under a limit and perhaps a grid."""
        if isinstance(limit, GroupTopK):
            groups = channel_groups(
                self.model,
                limit,
                exclude=self.exclude,
                example_input=self.example_input,
                multiple=self.multiple,
            )
        else:
            groups = param_groups(self.model, limit, exclude=self.exclude, select="layers")
        by_role = {_role(group): group for group in groups}
        if grid is not None:
            self._put_on_grid(groups, grid)
        return by_role

    def _put_on_grid(self, groups: list[Group], grid: Quantized) -> None:
        """Have the groups round their layers' weights, whether those turn sparse or not."""
        skipped = excluded(self.model, self.exclude)
        dims = {w.tensor: w.input_dim for w in layers.weights(self.model) if w.tensor not in skipped}
        for group in groups:
            if any(param in dims for param in group["params"]):
                group["prox"] = Rounded(group["prox"], grid, [dims.get(param) for param in group["params"]])
                pairs = zip(group["params"], group["prox"].grids(), strict=True)
                grids.note(self.model, {param: each for param, each in pairs if each is not None})

    def regrouped(self, prox: Prox, params: Collection[Tensor]) -> dict[str, Group]:
        """Return the groups that `params` would have under an operator's limit, if only they trained."""
        limit = limit_of(prox)
        if isinstance(limit, NMSparsity):
            limit = dataclasses.replace(limit, dim=None)
        with _only_trainable(self.model, set(params)):
            return self.groups(limit, grid_of(prox))

    def names(self, params: Sequence[Tensor]) -> tuple[str, ...]:
        """Return what the model calls some parameters."""
        known: dict[Tensor, str] = {param: name for name, param in self.model.named_parameters()}
        return tuple(known[param] for param in params)

    def named(self, names: Sequence[str]) -> list[Tensor]:
        """Return the parameters that a checkpoint names."""
        params = dict(self.model.named_parameters())
        if missing := [name for name in names if name not in params]:
            raise ValueError(f"the checkpoint trains {missing[0]}, which the model lacks")
        return [params[name] for name in names]

    def left_out(self, groups: Sequence[Group]) -> list[Tensor]:
        """Return the model's parameters that are in none of these groups."""
        taken = {param for group in groups for param in group["params"]}
        return [param for param in self.model.parameters() if param not in taken]


def _role(group: Group) -> str:
    if group["prox"] is None:
        return VECTORS if "weight_decay" in group else MATRICES
    limit = limit_of(group["prox"])
    return (
        f"sparse along {limit.dim}" if isinstance(limit, NMSparsity) and limit.dim is not None else "sparse"
    )


@contextlib.contextmanager
def _only_trainable(model: nn.Module, params: set[Tensor]) -> Iterator[None]:
    toggled = [param for param in model.parameters() if param.requires_grad != (param in params)]
    for param in toggled:
        param.requires_grad_(not param.requires_grad)
    try:
        yield
    finally:
        for param in toggled:
            param.requires_grad_(not param.requires_grad)
