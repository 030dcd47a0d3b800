"""Parameter groups made from a model."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Any

from torch import fx, nn

from torch_splitting.prox import Tied
from torch_splitting.prox.base import ProxLike, as_prox
from torch_splitting.sparsity._layers import CHANNEL_NORMS, CONVOLUTIONS, TRANSPOSED, check_model, is_weight

Exclusions = str | nn.Module | Iterable[str | nn.Module]
_LAYERS = (nn.Linear, *CONVOLUTIONS)


def param_groups(
    model: nn.Module, prox: ProxLike | None = None, *, exclude: Exclusions = (), **options: Any
) -> list[dict[str, Any]]:
    """Return parameter groups that regularise a model's weights and nothing else.

    The first group holds the weights: the parameters of two or more dimensions, embeddings included.
    Excluded weights follow, with no prox. Biases and normalisation layers come last, with neither prox
    nor weight decay. Frozen parameters and empty groups are left out.

    Args:
        model: The network.
        prox: The operator for the weights. If left out, they take the optimizer's.
        exclude: Modules, or names of modules or parameters with `*` as a wildcard, to leave dense.
        **options: More options for the first group, such as `weight_decay`.

    Example:
        >>> from torch_splitting import L1
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.BatchNorm1d(3))
        >>> [(len(group["params"]), group["prox"]) for group in param_groups(model, L1(1e-4))]
        [(1, L1(l1=0.0001)), (3, None)]
    """
    check_model(model)
    weights = _weights(model, _excluded(model, exclude))
    if not weights:
        raise ValueError("the model has no trainable weight of two or more dimensions that is not excluded")
    group = {**options, "params": weights}
    if prox is not None:
        group["prox"] = as_prox(prox)
    return _with_the_rest(model, [group])


def channel_groups(
    model: nn.Module, prox: ProxLike, *, exclude: Exclusions = (), **options: Any
) -> list[dict[str, Any]]:
    """Return parameter groups in which an output channel dies whole.

    Zeroing a filter is not enough: its bias, and that of the normalisation after it, still feed the next
    layer. So each convolution or linear layer gets a group of its own, with the batch, instance or group
    normalisation that directly follows it, under `Tied(prox)`. Layers that produce the model's output
    are left dense. The remaining parameters are grouped as by `param_groups`.

    Args:
        model: A network that `torch.fx` can trace.
        prox: An operator on rows, such as `GroupLasso` or `GroupTopK`.
        exclude: Modules, or names of modules or parameters with `*` as a wildcard, to leave dense.
        **options: More options for each layer's group.

    Example:
        >>> from torch import nn
        >>> from torch_splitting import GroupLasso
        >>> model = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.ReLU(), nn.Linear(3, 2))
        >>> [(len(group["params"]), group["prox"]) for group in channel_groups(model, GroupLasso(0.1))]
        [(4, Tied(inner=GroupLasso(weight=0.1, dim=0))), (1, None), (1, None)]
    """
    check_model(model)
    prox = as_prox(prox)
    tied = prox if isinstance(prox, Tied) else Tied(prox)
    taken, groups = _excluded(model, exclude), []
    for modules in _hidden_layers(model):
        params = [x for module in modules for x in module.parameters()]
        if all(x.requires_grad and x not in taken for x in params):
            taken.update(params)
            groups.append({**options, "params": params, "prox": tied})
    if not groups:
        raise ValueError("the model has no trainable hidden convolution or linear layer that is not excluded")
    return _with_the_rest(model, groups)


def _weights(model: nn.Module, skipped: set[nn.Parameter]) -> list[nn.Parameter]:
    return [
        x
        for name, x in model.named_parameters()
        for owner, _, attribute in [name.rpartition(".")]
        if x.requires_grad and x not in skipped and is_weight(model.get_submodule(owner), attribute, x)
    ]


def _with_the_rest(model: nn.Module, groups: list[dict[str, Any]]) -> list[dict[str, Any]]:
    taken = {x for group in groups for x in group["params"]}
    dense = _weights(model, taken)
    taken.update(dense)
    others = [x for x in model.parameters() if x.requires_grad and x not in taken]
    rest: list[dict[str, Any]] = [
        {"params": dense, "prox": None},
        {"params": others, "prox": None, "weight_decay": 0.0},
    ]
    return groups + [group for group in rest if group["params"]]


def _excluded(model: nn.Module, exclude: Exclusions) -> set[nn.Parameter]:
    named = list(model.named_parameters(remove_duplicate=False))
    excluded: set[nn.Parameter] = set()
    for item in [exclude] if isinstance(exclude, str | nn.Module) else exclude:
        if isinstance(item, nn.Module):
            found = set(item.parameters()) & {x for _, x in named}
        elif isinstance(item, str):
            found = {x for name, x in named if fnmatchcase(name, item) or fnmatchcase(name, item + ".*")}
        else:
            raise TypeError(f"exclude takes names and modules, got {type(item).__name__}")
        if not found:
            raise ValueError(f"exclude: {item!r} matches no parameter of the model")
        excluded |= found
    return excluded


class _Tracer(fx.Tracer):
    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return isinstance(m, _LAYERS + CHANNEL_NORMS) or super().is_leaf_module(m, module_qualified_name)


def _hidden_layers(model: nn.Module) -> list[list[nn.Module]]:
    """Return each layer that feeds only other layers, with its normalisation if it has one."""
    try:
        graph = _Tracer().trace(model)
    except Exception as error:  # tracing runs the model's own code
        raise ValueError(
            f"torch.fx cannot trace the model ({error}). Make the groups by hand instead: "
            '{"params": [*conv.parameters(), *norm.parameters()], "prox": Tied(prox)} for each layer'
        ) from error
    modules = {
        node: model.get_submodule(str(node.target)) for node in graph.nodes if node.op == "call_module"
    }
    exposed: set[fx.Node] = set()  # the nodes whose channels are those of the model's output
    for node in reversed(graph.nodes):
        mixes = isinstance(modules.get(node), _LAYERS + TRANSPOSED)
        if node.op == "output" or (node in exposed and not mixes):
            exposed.update(node.all_input_nodes)
    layers = []
    for node, module in modules.items():
        if isinstance(module, _LAYERS) and node not in exposed:
            followers = [modules.get(user) for user in node.users]
            norms = [m for m in followers if m is not None and _normalises(m, len(module.weight))]
            layers.append([module, *dict.fromkeys(norms)])
    return layers


def _normalises(module: nn.Module, channels: int) -> bool:
    return isinstance(module, CHANNEL_NORMS) and all(len(x) == channels for x in module.parameters())
