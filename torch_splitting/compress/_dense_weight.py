"""The weight that a sparse layer shows to code that reads it."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torch_splitting._core.inputs import mapped, tensors_in

_READ_ONLY = "the weight of a SparseLinear layer cannot be changed in place: use load_state_dict"
# These read a tensor's memory by themselves, so they get the dense tensor.
_NEED_MEMORY = (Tensor.tolist, Tensor.__reduce_ex__, Tensor.__deepcopy__, Tensor.__repr__, Tensor.__dlpack__)


class DenseWeight(Tensor):
    """A tensor that is built each time something computes with it. Its shape, dtype and device cost nothing.

    A write would be lost, so it refuses one, and so do its views. torch's transformer layers leave their
    fused path, which would compute with it, when they see its class.
    """

    build: Callable[[], Tensor]

    def __new__(cls, build: Callable[[], Tensor], shape: tuple[int, ...], like: Tensor) -> Self:
        weight = Tensor._make_wrapper_subclass(cls, shape, dtype=like.dtype, device=like.device)
        weight.build = build
        return weight

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func == Tensor.data.__set__ and isinstance(args[0], cls):  # type: ignore[attr-defined]
            raise RuntimeError(_READ_ONLY)
        if func in _NEED_MEMORY:
            return func(*_built(args), **kwargs)
        if func in (Tensor.numpy, Tensor.__array__):
            array = func(*_built(args), **kwargs)
            array.flags.writeable = False
            return array
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        kwargs = kwargs or {}
        names = [argument.name for argument in func._schema.arguments]
        given = dict(zip(names, args, strict=False)) | kwargs
        written = [given.get(argument.name) for argument in func._schema.arguments if argument.is_write]
        if any(isinstance(x, cls) for x in tensors_in(written)):
            raise RuntimeError(_READ_ONLY)
        result = func(*_built(args), **_built(kwargs))
        return mapped(lambda x: cls(lambda: x, x.shape, x), result) if func.is_view else result


def _built(arguments: Any) -> Any:
    return mapped(lambda x: x.build() if isinstance(x, DenseWeight) else x, arguments)
