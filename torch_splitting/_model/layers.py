"""What each class of layer is, and which of its tensors are weights.

This is what can be known without running a model, and the parameter groups of checkpoints rest on it. With an
example to run, `products.py` finds the weights by what they do.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.utils import parametrizations, parametrize
from torch.nn.utils.weight_norm import WeightNorm

from torch_splitting._core import names
from torch_splitting._model.tensors import matching

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
CHANNEL_LAYERS = (nn.Linear, *CONVOLUTIONS)  # a slice along dim 0 is an output channel
RECURRENT = (nn.RNNBase, nn.RNNCellBase)
EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)
CHANNEL_NORMS = (_NormBase, nn.GroupNorm)  # batch, instance and group normalisation
NORMS = (*CHANNEL_NORMS, nn.LayerNorm, nn.RMSNorm)

SELECTIONS = ("matrices", "layers")
_ATTENTION = ("in_proj_weight", "q_proj_weight", "k_proj_weight", "v_proj_weight")


class Weight(NamedTuple):
    """A parameter whose zeros are those of a layer's weight.

    Attributes:
        name: Its name in the model.
        tensor: The parameter. Under weight normalisation it is the direction.
        input_dim: The dimension that runs along the layer's inputs.
        normed_dims: The dimensions over which a norm divides it, or () if none does.
    """

    name: str
    tensor: Tensor
    input_dim: int
    normed_dims: tuple[int, ...]


def check_model(model: object, name: str = "model") -> None:
    """Refuse what is not a module, or has parameters of unknown shape. Note its names for messages."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"{name} must be a torch.nn.Module, got {type(model).__name__}")
    for key, parameter in model.named_parameters():
        if isinstance(parameter, nn.UninitializedParameter):
            raise ValueError(f"{key} is not initialised: run the model once first")
    names.remember(model)


def is_conv1d(module: nn.Module) -> bool:
    """Whether this is transformers' `Conv1D`: a linear layer that stores its weight as (inputs, outputs)."""
    return hasattr(module, "nf") and any(cls.__name__ == "Conv1D" for cls in type(module).__mro__)


def is_product(module: nn.Module) -> bool:
    """Whether a module maps input channels to output channels by its one weight."""
    return isinstance(module, CHANNEL_LAYERS + TRANSPOSED) or is_conv1d(module)


def is_sparse(module: nn.Module) -> bool:
    """Whether this is a `compress.SparseLinear`, which stands for a dense layer and has no parameters."""
    return hasattr(type(module), "dense_tensors")


def spans_the_width(module: nn.Module) -> bool:
    """Whether a module normalises across all its channels, as `LayerNorm` and its many copies do."""
    return any(word in type(module).__name__ for word in ("LayerNorm", "RMSNorm"))


def channel_dim(module: nn.Module) -> int:
    """Return the dimension of the channels in a linear or convolution layer's activations, from the end."""
    return -1 - len(getattr(module, "kernel_size", ()))


def attention_inputs(args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Tensor]:
    """Return the query, the key and the value of a call to `nn.MultiheadAttention`."""
    return [*args, *(kwargs[name] for name in ("query", "key", "value") if name in kwargs)][:3]


def input_dims(module: nn.Module) -> dict[str, int]:
    """Map the attributes that hold a layer's weights to the dimension of their inputs."""
    if isinstance(module, TRANSPOSED) or is_conv1d(module):
        return {"weight": 0}
    if isinstance(module, CHANNEL_LAYERS):
        return {"weight": 1}
    if isinstance(module, nn.Bilinear):
        return {"weight": 2}
    if isinstance(module, nn.RNNBase):
        return {name: 1 for name in module._flat_weights_names if name.startswith("weight")}
    if isinstance(module, nn.RNNCellBase):
        return {"weight_ih": 1, "weight_hh": 1}
    return dict.fromkeys(_ATTENTION, 1) if isinstance(module, nn.MultiheadAttention) else {}


def is_matrix(module: nn.Module, name: str, tensor: Tensor) -> bool:
    """Whether a parameter has two dimensions or more, and is no bias and no part of a normalisation."""
    return tensor.dim() > 1 and "bias" not in name and not isinstance(module, NORMS)


def matrices(model: nn.Module) -> list[Tensor]:
    """Return what `select="matrices"` takes, in the model's order."""
    found: list[Tensor] = []
    for name, param in model.named_parameters():
        owner, _, attribute = name.rpartition(".")
        if is_matrix(model.get_submodule(owner), attribute, param):
            found.append(param)
    return found


def weights(model: nn.Module) -> list[Weight]:
    """Return what `select="layers"` takes, in the model's order: no embedding, nor what is tied to one."""
    found = {weight[0]: weight for module in model.modules() for weight in _stored_weights(module)}
    tables = undecayed(model).union(embeddings(model))
    return [Weight(name, *found[x]) for name, x in model.named_parameters() if x in found and x not in tables]


def embeddings(model: nn.Module) -> list[Tensor]:
    """Return the tables of the embeddings."""
    return [x for module in model.modules() if isinstance(module, EMBEDDINGS) for x in module.parameters()]


def undecayed(model: nn.Module) -> set[Tensor]:
    """Return what a model, or any part of it, lists in `no_weight_decay()`, as those of timm do."""
    listers: list[Any] = [module for module in model.modules() if hasattr(type(module), "no_weight_decay")]
    return {x for module in listers for name in module.no_weight_decay() for x in matching(module, name)}


def _stored_weights(module: nn.Module) -> Iterator[tuple[Tensor, int, tuple[int, ...]]]:
    """Yield each weight's parameter, with the dimension of its inputs and those that a norm spans."""
    for name, input_dim in input_dims(module).items():
        tensor, norm_dim = _behind(module, name)
        if tensor is None:
            continue
        if norm_dim is None:
            yield tensor, input_dim, ()
        elif norm_dim == -1:  # which is how torch spells a norm over all dimensions
            yield tensor, input_dim, tuple(range(tensor.dim()))
        else:
            yield tensor, input_dim, tuple(d for d in range(tensor.dim()) if d != norm_dim % tensor.dim())


def _behind(module: nn.Module, name: str) -> tuple[Tensor | None, int | None]:
    """Look through pruning masks and weight or spectral normalisation, all of which keep zeros.

    Return the parameter behind a weight, if there is one, and the `dim` of any weight normalisation.
    """
    if parametrize.is_parametrized(module, name):
        chain: Any = module.parametrizations[name]  # type: ignore[index]
        if len(chain) == 1 and isinstance(chain[0], parametrizations._WeightNorm):
            return chain.original1, chain[0].dim
        if all(isinstance(link, parametrizations._SpectralNorm) for link in chain):
            return chain.original, None
        return None, None
    own = dict(module.named_parameters(recurse=False))
    tensor = next((own[key] for key in (name, f"{name}_orig", f"{name}_v") if key in own), None)
    for hook in module._forward_pre_hooks.values():
        if isinstance(hook, WeightNorm) and hook.name == name:
            return tensor, hook.dim
    return tensor, None


def effective_tensors(module: nn.Module) -> dict[str, tuple[Tensor, Tensor]]:
    """Map a module's own tensors to their values after any mask or parametrization, and to their source."""
    if isinstance(module, parametrize.ParametrizationList):
        return {}
    tensors: dict[str, tuple[Tensor, Tensor]] = {k: (x, x) for k, x in module.named_parameters(recurse=False)}
    for name, mask in module.named_buffers(recurse=False):
        stem = name.removesuffix("_mask")
        if stem != name and stem + "_orig" in tensors:
            original = tensors.pop(stem + "_orig")[1]
            tensors[stem] = original * mask, original
    if is_sparse(module):
        tensors |= module.dense_tensors()  # type: ignore[operator]
    for name, chain in getattr(module, "parametrizations", {}).items():
        source = chain.original if chain.is_tensor else chain.original1
        tensors[name] = getattr(module, name), source
    return tensors
