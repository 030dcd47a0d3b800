"""Finds the layers whose output channels can die, each with the normalisation that follows it."""

from torch import fx, nn

from torch_splitting.sparsity._layers import CHANNEL_LAYERS, CHANNEL_NORMS, TRANSPOSED


class _Tracer(fx.Tracer):
    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return isinstance(m, CHANNEL_LAYERS + CHANNEL_NORMS) or super().is_leaf_module(
            m, module_qualified_name
        )


def hidden_layers(model: nn.Module) -> list[list[nn.Module]]:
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
        mixes = isinstance(modules.get(node), CHANNEL_LAYERS + TRANSPOSED)
        if node.op == "output" or (node in exposed and not mixes):
            exposed.update(node.all_input_nodes)
    layers = []
    for node, module in modules.items():
        if isinstance(module, CHANNEL_LAYERS) and node not in exposed:
            followers = [modules.get(user) for user in node.users]
            norms = [m for m in followers if m is not None and _normalises(m, len(module.weight))]
            layers.append([module, *dict.fromkeys(norms)])
    return layers


def _normalises(module: nn.Module, channels: int) -> bool:
    return isinstance(module, CHANNEL_NORMS) and all(len(x) == channels for x in module.parameters())
