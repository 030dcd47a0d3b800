"""Which modules a sparse layer can stand in for."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_splitting._core.numerics import without_autocast
from torch_splitting._model import layers
from torch_splitting._model.products import Finder, Product, Watcher
from torch_splitting._model.views import is_cast_or_view, operation_name

_TORCHS_FORWARDS = (nn.Linear.forward, *(convolution.forward for convolution in layers.CONVOLUTIONS))


def why_not_sparse(module: Any) -> str | None:
    """Return None if `SparseLinear` can take a module's place, or else the reason."""
    if not layers.is_product(module) or isinstance(module, layers.TRANSPOSED):
        return "is no linear layer or 1 × 1 convolution"
    if isinstance(module, layers.CONVOLUTIONS) and not _is_pointwise(module):
        return "is no plain 1 × 1 convolution"
    if type(module.weight) not in (Tensor, nn.Parameter) or not module.weight.is_floating_point():
        return "has a weight of a special kind"
    forward = getattr(module.forward, "__func__", None)
    if forward not in _TORCHS_FORWARDS and not _is_only_its_product(module):
        return "has a forward of its own"
    hooks = (*module._forward_pre_hooks.values(), *module._forward_hooks.values())
    if not all(type(hook).__module__.startswith("torch.nn.utils") for hook in hooks):  # which make the weight
        return "has hooks"
    return None


def _is_pointwise(convolution: Any) -> bool:
    is_padded = not isinstance(convolution.padding, str) and any(convolution.padding)
    return math.prod(convolution.kernel_size) == 1 and convolution.groups == 1 and not is_padded


@torch.no_grad()
def _is_only_its_product(module: Any) -> bool:
    """Whether a module's own `forward` computes what that of its class does, and nothing more."""
    weight, input_dim = module.weight, layers.input_dims(module)["weight"]
    shape = (2, weight.shape[input_dim], *[3] * (weight.dim() - 2))
    x = torch.arange(math.prod(shape), device=weight.device).view(shape).sin().to(weight.dtype)
    with without_autocast(x.device):
        try:
            with _Recorder(Finder(module)) as recorder:
                found = module.forward(x)
        except Exception:  # it wants other arguments or shapes
            return False
        if weight.dim() == 2:
            expected = nn.functional.linear(x, weight.movedim(input_dim, 1), module.bias)
        else:
            expected = module._conv_forward(x, weight, module.bias)
    if recorder.products != 1 or recorder.does_more or getattr(found, "shape", None) != expected.shape:
        return False
    rounding = torch.finfo(weight.dtype).eps ** 0.5 * float(expected.abs().max())
    return torch.allclose(found.to(expected), expected, rtol=0, atol=rounding)


class _Recorder(Watcher):
    """Counts the products, and notes any operation that is no sum, cast or view."""

    products, does_more = 0, False

    def on_product(self, product: Product) -> Tensor:
        self.products += 1
        return product.compute()

    def on_operation(self, func: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        is_harmless = is_cast_or_view(func) or operation_name(func) in ("add", "radd", "iadd")
        self.does_more |= isinstance(result, Tensor) and not is_harmless
        return result
