"""Without an example input: the layers whose channels can die, each with the normalisation after it.

With nothing to run, only `torch.fx` can show the order of the layers. The groups of released checkpoints
rest on this walk, so it stays beside the tracer.
"""

from typing import NamedTuple

from torch import fx, nn

from torch_splitting._model.layers import CHANNEL_LAYERS, CHANNEL_NORMS, NORMS, TRANSPOSED

_REFILLING = (*NORMS, nn.Sigmoid, nn.Hardsigmoid, nn.LogSigmoid, nn.Softplus, nn.Softmax, nn.LogSoftmax)
_JOINING = ("add", "iadd", "sub", "sigmoid", "softplus", "softmax", "layer_norm", "batch_norm", "group_norm")


class Hidden(NamedTuple):
    """A layer with its normalisations, and whether a channel that they zero stays so up to the next layer."""

    name: str
    modules: list[nn.Module]
    stays_dead: bool


class _Tracer(fx.Tracer):
    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return isinstance(m, CHANNEL_LAYERS + NORMS) or super().is_leaf_module(m, module_qualified_name)


def hidden_layers(model: nn.Module) -> list[Hidden]:
    """Return each layer that feeds only other layers."""
    try:
        graph = _Tracer().trace(model)
    except Exception as error:  # tracing runs the model's own code
        raise ValueError(
            f"torch.fx cannot trace the model ({error}). Give an example_input, or make the groups by hand: "
            '{"params": [*conv.parameters(), *norm.parameters()], "prox": Tied(prox)} for each layer'
        ) from error
    modules = {
        node: model.get_submodule(str(node.target)) for node in graph.nodes if node.op == "call_module"
    }
    exposed, spoiling = _exposed(graph, modules), _spoiling(graph, modules)
    layers = []
    for node, module in modules.items():
        if isinstance(module, CHANNEL_LAYERS) and node not in exposed:
            norms = [user for user in node.users if _normalises(modules.get(user), len(module.weight))]
            after = {later for user in node.users for later in (user.users if user in norms else [user])}
            members = [module, *dict.fromkeys(modules[norm] for norm in norms)]
            layers.append(Hidden(str(node.target), members, spoiling.isdisjoint(after)))
    return layers


def _exposed(graph: fx.Graph, modules: dict[fx.Node, nn.Module]) -> set[fx.Node]:
    """Return the nodes whose channels are those of the model's output."""
    exposed: set[fx.Node] = set()
    for node in reversed(graph.nodes):
        mixes = isinstance(modules.get(node), CHANNEL_LAYERS + TRANSPOSED)
        if node.op == "output" or (node in exposed and not mixes):
            exposed.update(node.all_input_nodes)
    return exposed


def _spoiling(graph: fx.Graph, modules: dict[fx.Node, nn.Module]) -> set[fx.Node]:
    """Return the nodes at or after which a zero channel is filled, or must match another."""
    spoiling: set[fx.Node] = set()
    for node in reversed(graph.nodes):
        module = modules.get(node)
        if isinstance(module, CHANNEL_LAYERS + TRANSPOSED):
            spoils = getattr(module, "groups", 1) > 1
        else:
            joins = module is None and getattr(node.target, "__name__", node.target) in _JOINING
            spoils = joins or isinstance(module, _REFILLING) or not spoiling.isdisjoint(node.users)
        if spoils:
            spoiling.add(node)
    return spoiling


def _normalises(module: nn.Module | None, channels: int) -> bool:
    return isinstance(module, CHANNEL_NORMS) and all(len(x) == channels for x in module.parameters())
