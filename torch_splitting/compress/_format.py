"""The file of a compressed model: safetensors, with a description of the model in its metadata.

docs/files.md describes the format.
"""

import contextlib
import functools
import json
import math
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torch_splitting._model.grids import arguments_of
from torch_splitting.compress import _bits, _packing
from torch_splitting.compress._files import replacing
from torch_splitting.prox import Quantized

FORMAT_VERSION = 2
_WITHOUT_GRIDS = 1  # the version of a file that has no packed weight, which older releases then load too
_MARK = "torch_splitting"
_KINDS = {"tensors": dict, "attention": list, "resized": dict, "sparse": list}
_BUFFER = "buffer:"  # stands before the name of a buffer that the state_dict leaves out
_PARTS = ("mask", "values", "signs", "bytes", "integers", "scales", "zero_points")  # in the checksum's order
_DAMAGED = "is corrupt: its description of the model is damaged"
_HEADER_BYTES = 100  # about what each stored part adds to the header


def can_store(tensor: object) -> bool:
    """Whether something is a dense tensor with values."""
    return (
        isinstance(tensor, Tensor)
        and tensor.layout is torch.strided
        and not (tensor.is_meta or tensor.is_quantized)
    )


def write(
    path: Path,
    state: Mapping[str, Tensor | str],
    description: dict[str, Any],
    buffers: Mapping[str, tuple[Tensor, bool]],
    grids: Mapping[str, Quantized],
) -> None:
    """Write a file, which appears whole or not at all.

    Args:
        path: Where.
        state: The tensors of the state_dict, or for each that is tied the name of the first.
        description: What `load` has to change in a fresh model.
        buffers: The other buffers, each with whether to store its values, or else only their checksum.
        grids: Those of the tensors that are to be packed.
    """
    stored: dict[str, Tensor] = {}
    entries = {
        name: x if isinstance(x, str) else _add(stored, name, x, grids.get(name)) for name, x in state.items()
    }
    text = _as_json(description | {"tensors": entries})
    version = FORMAT_VERSION if grids else _WITHOUT_GRIDS
    metadata = {_MARK: str(version), "model": text, "checksum": _checksum_of_text(text)}
    if buffers:
        notes = {
            name: _add(stored if is_kept else {}, _BUFFER + name, x) | {"dtype": _dtype_name(x.dtype)}
            for name, (x, is_kept) in buffers.items()
        }
        metadata |= {"buffers": _as_json(notes), "buffers_checksum": _checksum_of_text(_as_json(notes))}
    try:
        with replacing(path) as draft:
            _safetensors().torch.save_file(stored, draft, metadata)
    except (OSError, _safetensors().SafetensorError) as error:
        kind = type(error) if isinstance(error, OSError) else OSError
        raise kind(f"{path} could not be written: {getattr(error, 'strerror', None) or error}") from error


def _add(
    stored: dict[str, Tensor], name: str, tensor: Tensor, grid: Quantized | None = None
) -> dict[str, Any]:
    """Add a tensor's parts to those that are stored, and return its entry in the description."""
    tensor = tensor.detach().cpu().resolve_conj().resolve_neg()
    if grid is None:
        parts = _encoded(name, tensor)
    else:
        parts = {f"{name}:{key}": part for key, part in _packing.encoded(tensor, grid).items()}
    stored |= parts
    entry = {"shape": list(tensor.shape), "checksum": _checksum(parts.values())}
    if grid is not None:
        return entry | {"dtype": _dtype_name(tensor.dtype), "grid": arguments_of(grid)}
    return entry if _is_known(tensor.dtype) else entry | {"dtype": _dtype_name(tensor.dtype)}


def _encoded(name: str, tensor: Tensor) -> dict[str, Tensor]:
    if not _is_known(tensor.dtype):
        return {f"{name}:bytes": tensor.flatten().clone().view(torch.uint8)}
    if tensor.is_floating_point() and tensor.element_size() > 1:
        flat = tensor.flatten()
        mask, bits = flat != 0, _bits.as_integers(flat)
        parts = {"mask": _bits.packed(mask), "values": bits[mask].view(flat.dtype)}
        is_negative_zero = bits[~mask] != 0
        if is_negative_zero.any():
            parts["signs"] = _bits.packed(is_negative_zero)
        if sum(part.nbytes + _HEADER_BYTES for part in parts.values()) < tensor.nbytes:
            return {f"{name}:{key}": part for key, part in parts.items()}
    return {name: tensor.clone(memory_format=torch.contiguous_format)}


@functools.cache
def _is_known(dtype: torch.dtype) -> bool:
    """Whether safetensors has this dtype."""
    try:
        _safetensors().torch.save({"probe": torch.empty(1, dtype=dtype, device="cpu")})
    except (KeyError, TypeError, ValueError, _safetensors().SafetensorError):
        return False
    return True


def _dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _dtype_named(name: object) -> torch.dtype:
    dtype = vars(torch).get(name) if isinstance(name, str) else None
    if not isinstance(dtype, torch.dtype):
        raise ValueError("its dtype is unknown")
    return dtype


def _as_json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


def _checksum_of_text(text: str) -> str:
    return str(zlib.crc32(text.encode()))


def _checksum(parts: Iterable[Tensor]) -> int:
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(str(part.dtype).encode(), checksum)
        if part.numel():
            checksum = zlib.crc32(part.flatten().view(torch.uint8).numpy().data, checksum)
    return checksum


class Reader:
    """An open file. What is wrong with it raises `ValueError`, in words that can follow its name.

    Attributes:
        description: The object in its metadata, whose top level has been checked.
        buffers: What it says of each buffer that the state_dict leaves out.
        grids: Those of the packed tensors that have been read.
    """

    def __init__(self, path: Path) -> None:
        with path.open("rb"):  # for the usual errors, if it is missing or a folder
            pass
        try:
            self._file = _safetensors().safe_open(path, "pt")
        except _safetensors().SafetensorError as error:
            _raise_if_out_of_memory(error)
            raise ValueError(f"is cut short, corrupt or no safetensors file ({error})") from error
        metadata = self._file.metadata() or {}
        if _MARK not in metadata:
            raise ValueError("was not written by compress.save")
        if metadata[_MARK] not in (str(_WITHOUT_GRIDS), str(FORMAT_VERSION)):
            found = metadata[_MARK][:20]
            raise ValueError(
                f"has format version {found}, and this torch_splitting reads up to {FORMAT_VERSION}"
            )
        self.grids: dict[str, Quantized] = {}
        self.description = _parsed(metadata.get("model"), metadata.get("checksum"))
        if {key: type(value) for key, value in self.description.items()} != _KINDS:
            raise ValueError(_DAMAGED)
        self.buffers: dict[str, Any] = {}
        if "buffers" in metadata or "buffers_checksum" in metadata:
            self.buffers = _parsed(metadata.get("buffers"), metadata.get("buffers_checksum"))
        self._shapes = {key: self._file.get_slice(key).get_shape() for key in self._file.keys()}  # noqa: SIM118

    def tensor(self, name: str, shape: list[int]) -> Tensor:
        """Return a tensor of this shape. Nothing larger is read or made, whatever the file says."""
        entry = self.description["tensors"][name]
        found = entry.get("shape") if isinstance(entry, dict) else None
        if found != shape:
            shapes = f"shape {found!r:.60} there, and {shape} in the model"
            raise ValueError(f"does not fit the model: {name} has {shapes}")
        return self._read(name, entry, shape)

    def buffer(self, name: str, own: Tensor) -> Tensor | None:
        """Return the saved model's buffer: the file's, or the model's `own` if it has the same checksum."""
        entry, shape = self.buffers.get(name), list(own.shape)
        if not isinstance(entry, dict) or entry.get("shape") != shape:
            return None
        if self._keys(_BUFFER + name):
            return self._read(_BUFFER + name, entry, shape)
        if not can_store(own):
            return None
        with contextlib.suppress(ValueError):
            value = own.to(_dtype_named(entry.get("dtype")))
            if _add({}, name, value)["checksum"] == entry.get("checksum"):
                return value
        return None

    def _keys(self, name: str) -> list[str]:
        if name in self._shapes:
            return [name]
        return [f"{name}:{part}" for part in _PARTS if f"{name}:{part}" in self._shapes]

    def _read(self, name: str, entry: dict[str, Any], shape: list[int]) -> Tensor:
        keys, count = self._keys(name), math.prod(shape)
        try:
            dtype = _dtype_named(entry.get("dtype")) if keys == [f"{name}:bytes"] else None
            most = count if dtype is None else count * dtype.itemsize
            if not keys or any(math.prod(self._shapes[key]) > most for key in keys):
                raise ValueError("its parts have the wrong sizes")
            parts = [self._file.get_tensor(key).clone() for key in keys]  # the file may be overwritten later
            if _checksum(parts) != entry.get("checksum"):
                raise ValueError("its checksum is wrong")
            if "grid" in entry:
                self.grids[name] = _packing.grid_from(entry["grid"], shape)
                named = {key.removeprefix(f"{name}:"): part for key, part in zip(keys, parts, strict=True)}
                return _packing.decoded(named, self.grids[name], shape, _dtype_named(entry.get("dtype")))
            if dtype is not None:
                return parts[0].view(dtype).view(shape)
            return (parts[0] if keys == [name] else _decoded(count, *parts)).view(shape)
        except (ValueError, OverflowError, RuntimeError, TypeError, _safetensors().SafetensorError) as error:
            _raise_if_out_of_memory(error)
            raise ValueError(f"is corrupt: {name} is damaged ({error})") from error


def _parsed(text: str | None, checksum: str | None) -> dict[str, Any]:
    if text is not None and checksum == _checksum_of_text(text):
        with contextlib.suppress(ValueError, RecursionError):
            value = json.loads(text)
            if isinstance(value, dict):
                return value
    raise ValueError(_DAMAGED)


def _raise_if_out_of_memory(error: Exception) -> None:
    """The CPU's allocator raises a plain RuntimeError, which says nothing against the file."""
    if (
        isinstance(error, torch.OutOfMemoryError)
        or "allocate memory" in str(error)
        or "not enough memory" in str(error)
    ):
        raise MemoryError(f"there is not enough memory to load the file: {error}") from error


def _decoded(count: int, mask: Tensor, values: Tensor, signs: Tensor | None = None) -> Tensor:
    is_nonzero = _bits.unpacked_whole(mask, count)
    if values.shape != (int(is_nonzero.count_nonzero()),):
        raise ValueError("its mask and its values differ in number")
    flat = values.new_zeros(count)
    if signs is not None:
        _bits.sign_zeros_(flat, ~is_nonzero, signs)
    _bits.as_integers(flat).masked_scatter_(is_nonzero, _bits.as_integers(values))
    return flat


def _safetensors() -> ModuleType:
    try:
        import safetensors.torch
    except ImportError as error:
        raise ImportError(
            'save and load need safetensors: install the extra, as in pip install ".[compress]"'
        ) from error
    return safetensors
