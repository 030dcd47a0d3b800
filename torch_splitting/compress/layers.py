"""Layers for inference that skip their zeros."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torch_splitting import _native
from torch_splitting._core.numerics import precise, without_autocast
from torch_splitting._model import grids, layers
from torch_splitting._model.sizes import BEFORE, sizes
from torch_splitting.compress import _bits
from torch_splitting.compress._dense_weight import DenseWeight
from torch_splitting.compress._swappable import why_not_sparse as why_not_sparse

# A product of an input along its last dimension, or if the flag is set along the middle one of three.
Multiply = Callable[[Tensor, bool], Tensor]
_WITH_CSR = ("cpu", "cuda")  # on any other device the layer computes the dense product


class SparseLinear(nn.Module):
    """A linear layer, a `Conv1D` or a 1 × 1 convolution that stores and multiplies only its nonzero weights.

    `to_sparse` makes these. On the CPU it runs on the extension's kernel, in float32. Without the extension,
    in float64 and on a GPU it uses torch's CSR product. It has no gradient. Its `state_dict()` is that of the
    dense layer, and whatever records a graph, as `torch.export` does, gets the dense product.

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

    _matrix: _native.SparseMatrix | Tensor | None = None  # what multiplies, made at the first call
    _prepared_from: Tensor | None = None  # the values from which it was made
    _prepared_version: int | None = None

    def __init__(self, dense: Any) -> None:
        super().__init__()
        if reason := why_not_sparse(dense):
            raise ValueError(f"a {type(dense).__name__} that {reason} cannot be made sparse")
        effective = {key: value for key, (value, _) in layers.effective_tensors(dense).items()}
        weight = effective.get("weight", dense.weight).detach()
        bias = effective.get("bias", dense.bias)
        self.weight_shape = tuple(weight.shape)
        self.input_dim = layers.input_dims(dense)["weight"]
        self.in_features, self.out_features = weight.shape[self.input_dim], weight.shape[1 - self.input_dim]
        self.stride: tuple[int, ...] = getattr(dense, "stride", ())
        self.register_buffer("bias", None if bias is None else bias.detach().clone())
        self.dense_sizes = sizes(dense)  # with the next, what a file of a shrunk model has to say
        for note in (BEFORE, grids.NOTES):
            if hasattr(dense, note):
                setattr(self, note, getattr(dense, note))
        self._store(weight)
        self.train(dense.training)

    @property
    def weight(self) -> Tensor:
        """The dense weight, for code that reads it. It is built only if something computes with it."""
        if torch.compiler.is_compiling() or is_in_torch_dispatch_mode():
            return self._recordable_weight()
        return DenseWeight(self.dense_weight, self.weight_shape, like=self.values)

    def dense_weight(self) -> Tensor:
        """Return the weight as the dense layer held it."""
        mask = _bits.unpacked(self.mask, math.prod(self.weight_shape))
        return self.values.new_zeros(mask.shape).masked_scatter(mask, self.values).view(self.weight_shape)

    def dense_tensors(self) -> dict[str, tuple[Tensor, Tensor]]:
        """Return the tensors of the dense layer, each with the buffer that stands for it."""
        tensors = {"weight": (self.dense_weight(), self.values.view(1, -1))}
        return tensors if self.bias is None else tensors | {"bias": (self.bias, self.bias)}

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, nonzero={len(self.values)}"

    def forward(self, x: Tensor) -> Tensor:
        if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
            return torch.compiler.disable(self._without_gradient)(x)
        if torch.compiler.is_compiling() or torch._C._is_tracing() or is_in_torch_dispatch_mode():
            return self._over_channels(x, self._dense_product)  # a recorder cannot see the kernel
        if torch.is_grad_enabled():
            return self._without_gradient(x)
        return self._over_channels(x, self._product) if self.stride else self._product(x, False)

    def _without_gradient(self, x: Tensor) -> Tensor:
        return _NoGradient.apply(self, x, torch.empty(0, device=x.device, requires_grad=True))

    def _over_channels(self, x: Tensor, multiply: Multiply) -> Tensor:
        """Apply a product at each position that a convolution visits."""
        spatial = len(self.stride)
        if not spatial:
            return multiply(x, False)
        channels = -1 - spatial
        visited: tuple[Any, ...] = (..., *(slice(None, None, step) for step in self.stride))
        x = x[visited]
        if x.stride(channels) == 1:  # channels last
            return multiply(x.movedim(channels, -1), False).movedim(-1, channels)
        batch, positions = x.shape[:channels], x.shape[-spatial:]
        y = multiply(x.reshape(math.prod(batch), x.shape[channels], math.prod(positions)), True)
        return y.view(*batch, self.out_features, *positions)

    def _product(self, x: Tensor, planar: bool) -> Tensor:
        buffers: dict[str, Any] = self._buffers  # an attribute takes as long to look up as a small product
        values = buffers["values"]
        bias = buffers["bias"] if "bias" in buffers else self.bias  # noqa: SIM401 (it would look it up)
        if values is not self._prepared_from:  # as after a cast, a move or a load
            self._prepare()
        if self._prepared_version is not None and values._version != self._prepared_version:
            self._prepare()
        matrix = self._matrix
        if values.dtype is torch.float32 and isinstance(matrix, _native.SparseMatrix):
            y = matrix.times(x, bias, planar)
            if y is not None:
                return y
        return self._product_of_any_input(x, planar)

    def _product_of_any_input(self, x: Tensor, planar: bool) -> Tensor:
        if x.shape[-1 - planar] != self.in_features:
            raise RuntimeError(f"{self} got an input of shape {tuple(x.shape)}")
        if x.dtype != self.values.dtype and not torch.is_autocast_enabled(x.device.type):
            raise RuntimeError(f"{self} holds {self.values.dtype}, and got an input of {x.dtype}")
        if isinstance(self._matrix, Tensor):
            return self._csr_product(self._matrix, precise(x), planar).to(x.dtype)
        y = None
        if self._matrix is not None:
            bias = None if self.bias is None else self.bias.detach().float().contiguous()
            y = self._matrix.times(x.detach().float().contiguous(), bias, planar)
        return self._dense_product(x, planar) if y is None else y.to(x.dtype)  # as for an empty input

    def _csr_product(self, matrix: Tensor, x: Tensor, planar: bool) -> Tensor:
        rows = x.movedim(-1 - planar, -1)
        flat = rows.reshape(-1, self.in_features)
        with without_autocast(x.device):
            y = matrix.mv(flat[0]) if len(flat) == 1 else (matrix @ flat.T).T
        if self.bias is not None:
            y = y + self.bias
        return y.reshape(*rows.shape[:-1], self.out_features).movedim(-1, -1 - planar).contiguous()

    def _dense_product(self, x: Tensor, planar: bool) -> Tensor:
        y = nn.functional.linear(
            x.movedim(-1 - planar, -1), self._as_matrix(self._recordable_weight()), self.bias
        )
        return y.movedim(-1, -1 - planar)

    def _recordable_weight(self) -> Tensor:
        """Do as `dense_weight`, by operations that every exporter has."""
        places = torch.tensor([1, 2, 4, 8, 16, 32, 64, 128], device=self.mask.device)
        bits = (self.mask.long()[:, None] // places % 2).flatten()[: math.prod(self.weight_shape)]
        zero_and_values = torch.cat([self.values.new_zeros(1), self.values])
        return zero_and_values.index_select(0, bits.cumsum(0) * bits).view(self.weight_shape)

    def _as_matrix(self, weight: Tensor) -> Tensor:
        return weight.movedim(self.input_dim, 1).flatten(1)

    def _store(self, weight: Tensor) -> None:
        self.register_buffer("mask", _bits.packed(weight != 0), persistent=False)
        self.register_buffer("values", weight[weight != 0], persistent=False)

    def _prepare(self) -> None:
        dense = precise(self._as_matrix(self.dense_weight()))
        if dense.is_cpu and dense.dtype == torch.float32 and _native.why_inactive("cpu") is None:
            self._matrix = _native.SparseMatrix(dense)
        elif dense.device.type in _WITH_CSR:
            with warnings.catch_warnings(action="ignore"):  # torch calls its CSR tensors a beta
                self._matrix = dense.to_sparse_csr()
        else:
            self._matrix = None
        self._prepared_from = self.values
        self._prepared_version = None if self.values.is_inference() else self.values._version

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_matrix": None, "_prepared_from": None, "_prepared_version": None}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination[f"{prefix}weight"] = self.dense_weight()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        *_, missing, _, errors = arguments
        key = f"{prefix}weight"
        if key not in state:
            missing.append(key)
        elif tuple(state[key].shape) != self.weight_shape:
            errors.append(f"size mismatch for {key}: got {tuple(state[key].shape)} for {self.weight_shape}")
        else:
            self._store(state[key].detach().to(self.values))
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
