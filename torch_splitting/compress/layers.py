"""Layers for inference that skip their zeros."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn

from torch_splitting import _native
from torch_splitting._core.inputs import mapped
from torch_splitting._core.numerics import precise
from torch_splitting.compress import _bits
from torch_splitting.sparsity import _layers
from torch_splitting.sparsity._coupling import cutting

_FORWARDS = (nn.Linear.forward, *(convolution.forward for convolution in _layers.CONVOLUTIONS))


def why_not_sparse(module: Any) -> str | None:
    """Return None if `SparseLinear` can take a module's place, or else the reason."""
    if not _layers.is_product(module) or isinstance(module, _layers.TRANSPOSED):
        return "is no linear layer or 1 × 1 convolution"
    if isinstance(module, _layers.CONVOLUTIONS):
        padded = not isinstance(module.padding, str) and any(module.padding)
        if math.prod(module.kernel_size) > 1 or module.groups > 1 or padded:
            return "is no plain 1 × 1 convolution"
    forward = getattr(module.forward, "__func__", None)
    if forward not in _FORWARDS and getattr(forward, "__qualname__", "") != "Conv1D.forward":
        return "has a forward of its own"
    hooks = (*module._forward_pre_hooks.values(), *module._forward_hooks.values())
    if not all(type(hook).__module__.startswith("torch.nn.utils") for hook in hooks):
        return "has hooks"
    weight = module.weight
    return (
        None
        if type(weight) in (Tensor, nn.Parameter) and weight.is_floating_point()
        else "has a weight of a special kind"
    )


class SparseLinear(nn.Module):
    """A linear layer, a `Conv1D` or a 1 × 1 convolution that stores and multiplies only its nonzero weights.

    `to_sparse` makes these. On the CPU it runs on the extension's kernel, in float32. Without the extension,
    in float64 and on other devices it uses torch's CSR product. It has no gradient. Its `state_dict()` is
    that of the dense layer, and under `torch.export` or `torch.jit.trace` it turns into the dense layer.

    Args:
        dense: The layer to stand in for.

    Examples:
        >>> dense, x = torch.nn.Linear(4, 3), torch.randn(2, 4)
        >>> dense.weight.data[:, 1:] = 0
        >>> layer = SparseLinear(dense)
        >>> layer, torch.allclose(layer(x), dense(x), atol=1e-6)
        (SparseLinear(in_features=4, out_features=3, nonzero=3), True)
    """

    mask: Tensor
    values: Tensor
    bias: Tensor | None

    def __init__(self, dense: Any) -> None:
        super().__init__()
        if reason := why_not_sparse(dense):
            raise ValueError(f"a {type(dense).__name__} that {reason} cannot be made sparse")
        tensors = {key: value.detach() for key, (value, _) in _layers.effective_tensors(dense).items()}
        weight = tensors.get("weight", dense.weight.detach())
        self.weight_shape, self.input_dim = tuple(weight.shape), _layers.input_dims(dense)["weight"]
        self.in_features, self.out_features = weight.shape[self.input_dim], weight.shape[1 - self.input_dim]
        self.stride: tuple[int, ...] = getattr(dense, "stride", ())
        self.register_buffer(
            "bias", None if dense.bias is None else tensors.get("bias", dense.bias).detach().clone()
        )
        self.dense_sizes = cutting.sizes(dense)  # with the next, what a file of a shrunk model has to say
        vars(self).update({key: value for key, value in vars(dense).items() if key == cutting.BEFORE})
        self._store(weight)
        self.train(dense.training)

    @property
    def weight(self) -> Tensor:
        """The dense weight, for code that reads it. It is built only if something computes with it."""
        return self.dense_weight() if torch.compiler.is_compiling() else _Weight(self)

    def dense_weight(self) -> Tensor:
        """Return the weight as the dense layer held it."""
        mask = _bits.unpacked(self.mask, math.prod(self.weight_shape))
        return self.values.new_zeros(mask.shape).masked_scatter(mask, self.values).view(self.weight_shape)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, nonzero={len(self.values)}"

    def forward(self, x: Tensor) -> Tensor:
        if not (torch.compiler.is_compiling() or torch.is_grad_enabled() or torch._C._is_tracing()):
            return self._over_channels(x, self._product) if self.stride else self._product(x, False)
        if torch.compiler.is_exporting() or torch.jit.is_tracing():
            return self._over_channels(x, self._dense_product)
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._guarded)(x)
        return self._guarded(x)

    def _guarded(self, x: Tensor) -> Tensor:
        return _NoGradient.apply(self, x, torch.empty(0, requires_grad=True))

    def _over_channels(self, x: Tensor, product: Callable[[Tensor, bool], Tensor]) -> Tensor:
        if not (spatial := len(self.stride)):
            return product(x, False)
        steps: list[Any] = [..., *(slice(None, None, step) for step in self.stride)]
        x = x[tuple(steps)]
        if x.stride(-1 - spatial) == 1:  # channels last
            return product(x.movedim(-1 - spatial, -1), False).movedim(-1, -1 - spatial)
        y = product(
            x.reshape(
                math.prod(x.shape[: -1 - spatial]), x.shape[-1 - spatial], math.prod(x.shape[-spatial:])
            ),
            True,
        )
        return y.view(*x.shape[: -1 - spatial], self.out_features, *x.shape[-spatial:])

    def _product(self, x: Tensor, planar: bool) -> Tensor:
        if self._prepared_from is not self._buffers["values"]:  # a cast, a move or a load has replaced them
            self._prepare()
        if self._takes_floats and (y := self._matrix.times(x, planar)) is not None:
            return y
        if x.shape[-1 - planar] != self.in_features:
            raise RuntimeError(f"{self} got an input of shape {tuple(x.shape)}")
        if x.dtype != self.values.dtype and not torch.is_autocast_enabled(x.device.type):
            raise RuntimeError(f"{self} holds {self.values.dtype}, and got an input of {x.dtype}")
        if isinstance(self._matrix, Tensor):
            return self._csr_product(precise(x), planar).to(x.dtype)
        y = self._matrix.times(x.detach().float().contiguous(), planar)
        return self._dense_product(x, planar) if y is None else y.to(x.dtype)  # as for an empty input

    def _csr_product(self, x: Tensor, planar: bool) -> Tensor:
        rows = x.movedim(-1 - planar, -1)
        flat = rows.reshape(-1, self.in_features)
        with torch.autocast(x.device.type, enabled=False):
            y = self._matrix.mv(flat[0]) if len(flat) == 1 else (self._matrix @ flat.T).T
        y = y if self.bias is None else y + self.bias
        return y.reshape(*rows.shape[:-1], self.out_features).movedim(-1, -1 - planar).contiguous()

    def _dense_product(self, x: Tensor, planar: bool) -> Tensor:
        y = nn.functional.linear(x.movedim(-1 - planar, -1), self._as_matrix(), self.bias)
        return y.movedim(-1, -1 - planar)

    def _as_matrix(self) -> Tensor:
        return self.dense_weight().movedim(self.input_dim, 1).flatten(1)

    def _store(self, weight: Tensor) -> None:
        self.register_buffer("mask", _bits.packed(weight != 0), persistent=False)
        self.register_buffer("values", weight[weight != 0], persistent=False)
        self._matrix: Any = None
        self._prepared_from: Tensor | None = None

    def _prepare(self) -> None:
        dense = precise(self._as_matrix())
        if dense.is_cpu and dense.dtype == torch.float32 and _native.why_inactive("cpu") is None:
            self._matrix = _native.SparseMatrix(dense, self.bias)
        else:
            with warnings.catch_warnings(action="ignore"):  # torch calls its CSR tensors a beta
                self._matrix = dense.to_sparse_csr()
        self._takes_floats = self.values.dtype == torch.float32 and not isinstance(self._matrix, Tensor)
        self._prepared_from = self.values

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_matrix": None, "_prepared_from": None}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination[f"{prefix}weight"] = self.dense_weight()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        *_, missing, _, errors = arguments
        if (weight := state.get(key := f"{prefix}weight")) is None:
            missing.append(key)
        elif tuple(weight.shape) != self.weight_shape:
            errors.append(f"size mismatch for {key}: got {tuple(weight.shape)} for {self.weight_shape}")
        else:
            self._store(weight.detach().to(self.values))
        super()._load_from_state_dict({k: v for k, v in state.items() if k != key}, prefix, *arguments)


class _NoGradient(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, layer: SparseLinear, x: Tensor, anchor: Tensor) -> Tensor:
        # The anchor makes a backward pass come here even if nothing else asks for a gradient.
        return layer._over_channels(x, layer._product).detach()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> NoReturn:
        raise RuntimeError(
            "a SparseLinear layer is for inference and has no gradient: train the model that was given to "
            "to_sparse, with freeze_zeros to hold its zeros, and then call to_sparse again"
        )


class _Weight(Tensor):
    """A sparse layer's dense weight, whose shape, dtype and device cost nothing to read.

    torch's transformer layers leave their fused path, which would compute with it, when they see its class.
    """

    layer: SparseLinear

    def __new__(cls, layer: SparseLinear) -> Self:
        weight = Tensor._make_wrapper_subclass(
            cls, layer.weight_shape, dtype=layer.values.dtype, device=layer.values.device
        )
        weight.layer = layer
        return weight

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self.layer.dense_weight())

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **(kwargs or {}))

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if func._schema.is_mutable and isinstance(args[0], cls):
            raise RuntimeError(
                "the weight of a SparseLinear layer cannot be changed in place: use load_state_dict"
            )
        args, kwargs = mapped(
            lambda x: x.layer.dense_weight() if isinstance(x, cls) else x, (args, kwargs or {})
        )
        return func(*args, **kwargs)
