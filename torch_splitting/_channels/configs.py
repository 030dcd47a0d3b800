"""Keeps the config of a Hugging Face model in step with a cut, where it can describe the result."""

from typing import Any

from torch import nn


def update_config(model: nn.Module) -> None:
    """Write the heads and the hidden units into a config, if all its blocks now have the same number.

    A cache that is allocated in advance reads them there. Only a config with a `head_dim` of its own can
    have fewer heads than fill the model's width.
    """
    found: dict[tuple[int, str], tuple[Any, set[int]]] = {}
    for module in model.modules():
        config = getattr(module, "config", None)
        for key, number in _numbers(module).items() if config is not None else ():
            found.setdefault((id(config), key), (config, set()))[1].add(number)
    for (_, key), (config, numbers) in found.items():
        has_room = key == "intermediate_size" or getattr(config, "head_dim", None) is not None
        if len(numbers) == 1 and has_room and isinstance(getattr(config, key, None), int):
            setattr(config, key, numbers.pop())


def _numbers(module: Any) -> dict[str, int]:
    """Return what a block of the Llama family says of itself, under the names that its config has."""
    widths = {
        name: child.out_features for name, child in module.named_children() if hasattr(child, "out_features")
    }
    if widths.keys() >= {"gate_proj", "up_proj", "down_proj"}:
        return {"intermediate_size": widths["up_proj"]}
    if widths.keys() >= {"k_proj", "o_proj"} and hasattr(module, "head_dim"):
        return {
            "num_attention_heads": module.o_proj.in_features // module.head_dim,
            "num_key_value_heads": widths["k_proj"] // module.head_dim,
        }
    return {}
