"""torch's global switches: reading them all, putting them back, and having float32 products be exact."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import overrides
from torch.utils import _python_dispatch

# Each of these may round the factors of a float32 product to TF32 or bfloat16.
_PRECISIONS = list(itertools.product(("cuda", "mkldnn"), ("matmul", "conv", "rnn")))
_EXACT_FOR = {"high": "highest", "medium": "highest", True: False, "tf32": "ieee", "bf16": "ieee"}
# Each of these is read by torch._C._get_… and written by torch._C._set_…
_FLAGS = (
    "cudnn_enabled",
    "cudnn_benchmark",
    "cudnn_deterministic",
    "mkldnn_enabled",
    "mkldnn_deterministic",
    "nnpack_enabled",
    "sdp_priority_order",
)
_ATTENTION_KERNELS = ("flash", "mem_efficient", "math", "cudnn", "overrideable")


class _Switch(NamedTuple):
    read: Callable[[], Any]
    write: Callable[[Any], Any]


class Switches:
    """The position of every switch that a model's `forward` may turn, as it is when this is made.

    It leaves out what `torch.inference_mode` restores by itself: gradients, and whether autocast is on.
    """

    def __init__(self, device_type: str) -> None:
        self._switches = _all_switches(device_type)
        self._positions = [switch.read() for switch in self._switches]

    def restore(self) -> None:
        """Turn each switch back."""
        _turn_back(self._switches, self._positions)


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """Compute float32 products in full, and then put the caller's choice back."""
    switches = _precision_switches()
    positions = [switch.read() for switch in switches]
    try:
        for switch in switches:
            position = switch.read()
            if position in _EXACT_FOR:
                switch.write(_EXACT_FOR[position])
        yield
    finally:
        _turn_back(switches, positions)


def _turn_back(switches: list[_Switch], positions: list[Any]) -> None:
    for switch, position in zip(switches, positions, strict=True):
        if switch.read() != position:
            switch.write(position)


@functools.cache
def _precision_switches() -> list[_Switch]:
    """Return the two older switches first, since they write to the newer ones. The kinds must agree."""
    matmul = _older(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision)
    cudnn = _older(torch._C._get_cudnn_allow_tf32, torch._C._set_cudnn_allow_tf32)
    return [matmul, cudnn, *(_precision(*which) for which in _PRECISIONS)]


def _older(read: Callable[[], Any], write: Callable[[Any], Any]) -> _Switch:
    """Return a switch whose position is None while the newer ones contradict it."""

    def position() -> Any:
        try:
            return read()
        except RuntimeError:
            return None

    def turn(position: Any) -> None:
        if position is not None:
            write(position)

    return _Switch(position, turn)


def _precision(backend: str, operation: str) -> _Switch:
    return _Switch(
        functools.partial(torch._C._get_fp32_precision_getter, backend, operation),
        functools.partial(torch._C._set_fp32_precision_setter, backend, operation),
    )


@functools.cache
def _all_switches(device_type: str) -> list[_Switch]:
    switches = [
        _Switch(torch.get_default_dtype, torch.set_default_dtype),
        _Switch(torch.is_autocast_cache_enabled, torch.set_autocast_cache_enabled),
        _Switch(torch.backends.mha.get_fastpath_enabled, torch.backends.mha.set_fastpath_enabled),
        _Switch(
            _determinism, lambda both: torch._C._set_deterministic_algorithms(both[0], warn_only=both[1])
        ),
        _Switch(overrides._get_current_function_mode_stack, _set_function_modes),
        _Switch(_python_dispatch._get_current_dispatch_mode_stack, _set_dispatch_modes),
        *_precision_switches(),
    ]
    for flag in _FLAGS:
        switches.append(_Switch(getattr(torch._C, f"_get_{flag}"), getattr(torch._C, f"_set_{flag}")))
    for kernel in _ATTENTION_KERNELS:
        setter = "_set_sdp_use_" + kernel
        switches.append(_Switch(getattr(torch._C, f"_get_{kernel}_sdp_enabled"), getattr(torch._C, setter)))
    for kind in filter(torch.amp.is_autocast_available, {"cpu", "cuda", device_type}):
        read, write = torch.get_autocast_dtype, torch.set_autocast_dtype
        switches.append(_Switch(functools.partial(read, kind), functools.partial(write, kind)))
    if device_type == "cuda":
        switches.append(_Switch(torch.cuda.current_stream, torch.cuda.set_stream))  # and with it the device
    return switches


def _determinism() -> tuple[bool, bool]:
    return torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()


def _set_function_modes(modes: list[Any]) -> None:
    for _ in overrides._get_current_function_mode_stack():
        overrides._pop_mode()
    for mode in modes:
        overrides._push_mode(mode)


def _set_dispatch_modes(modes: list[Any]) -> None:
    for _ in _python_dispatch._get_current_dispatch_mode_stack():
        _python_dispatch._pop_mode()
    for mode in modes:
        _python_dispatch._push_mode(mode)
