"""The names of tensors, for messages. They are kept out of parameter groups, and so out of checkpoints."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

_known = WeakIdKeyDictionary()


def remember(model: nn.Module) -> None:
    """Note what a model calls its parameters, for as long as they live."""
    for name, param in model.named_parameters():
        _known[param] = name


def of(tensors: Iterable[Tensor], group: Mapping[str, Any]) -> str:
    """Name some tensors of a parameter group: as their model does, or else by their place and shape."""
    places = {id(param): place for place, param in enumerate(group["params"])}

    def name(tensor: Tensor) -> str:
        if "param_names" in group:
            return group["param_names"][places[id(tensor)]]
        return (
            _known.get(tensor) or f"parameter {places[id(tensor)]} of its group (shape {tuple(tensor.shape)})"
        )

    return listed([name(tensor) for tensor in tensors])


def listed(names: Sequence[str], most: int = 5) -> str:
    """Join the first few names, and count the rest."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def explained(reasons: Mapping[str, str], most: int = 12) -> str:
    """Return a line for each reason that some layers have, given in words that can follow "it"."""
    layers: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        layers.setdefault(reason, []).append(name or "the model")
    lines = [f"- {listed(each, 3)}: {'each' if each[1:] else 'it'} {why}." for why, each in layers.items()]
    return "\n".join(lines[:most] + [f"- And {len(lines) - most} more."] * (len(lines) > most))
