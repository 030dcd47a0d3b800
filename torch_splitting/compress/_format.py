"""The file of a compressed model: safetensors, with a description of the model in its metadata.

The metadata has three entries. "torch_splitting" is the format's version, "model" is a JSON object, and
"checksum" is the CRC-32 of that object's text. The object has these keys:

    tensors   for each name of the state_dict, its "shape" and the "checksum" of its parts; or else, for a
              tensor that is tied to an earlier one, that one's name
    attention the names at which an `Attention` stands
    resized   for each module that was cut, each size that changed, as [at first, now]
    sparse    the names at which a `SparseLinear` stands

A tensor is stored under its own name, unless a mask makes it smaller. Then "name:mask" has a bit for each
element in row-major order, lowest bit first, and "name:values" has the elements whose bit is set. The others
are zeros. If any of those is −0, "name:signs" has a bit for each of them. The file holds no index.
"""

import json
import math
import os
import secrets
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torch_splitting.compress import _bits

FORMAT_VERSION = 1
_MARK = "torch_splitting"
_KINDS = {"tensors": dict, "attention": list, "resized": dict, "sparse": list}


def write(path: Path, state: Mapping[str, Tensor | str], description: dict[str, Any]) -> None:
    """Write tensors, or the names that they are tied to. The file appears whole or not at all."""
    stored: dict[str, Tensor] = {}
    entries: dict[str, Any] = {}
    for name, tensor in state.items():
        entries[name] = tensor
        if isinstance(tensor, Tensor):
            parts = _encoded(name, tensor.detach().cpu().resolve_conj().resolve_neg())
            entries[name] = {"shape": list(tensor.shape), "checksum": _checksum(parts.values())}
            stored |= parts
    text = json.dumps(description | {"tensors": entries}, separators=(",", ":"))
    metadata = {_MARK: str(FORMAT_VERSION), "model": text, "checksum": str(zlib.crc32(text.encode()))}
    path = path.resolve()  # a link keeps pointing at the file
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}")
    try:
        draft.touch(exist_ok=False)
        mode = (path if path.exists() else draft).stat().st_mode
        _safetensors().torch.save_file(stored, draft, metadata)
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.chmod(mode)
        draft.replace(path)
    except (OSError, _safetensors().SafetensorError) as error:
        kind = type(error) if isinstance(error, OSError) else OSError
        raise kind(f"{path} could not be written: {getattr(error, 'strerror', None) or error}") from error
    finally:
        draft.unlink(missing_ok=True)


def _encoded(name: str, tensor: Tensor) -> dict[str, Tensor]:
    if tensor.is_floating_point() and tensor.element_size() > 1:
        mask = (flat := tensor.flatten()) != 0
        signs = _bits.as_integers(flat)[~mask] != 0
        parts = {"mask": _bits.packed(mask), "values": _bits.as_integers(flat)[mask].view(flat.dtype)}
        parts |= {"signs": _bits.packed(signs)} if signs.any() else {}
        if sum(part.nbytes + 100 for part in parts.values()) < tensor.nbytes:  # each has a line in the header
            return {f"{name}:{key}": part for key, part in parts.items()}
    return {name: tensor.clone(memory_format=torch.contiguous_format)}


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
    """

    description: Any

    def __init__(self, path: Path) -> None:
        with path.open("rb"):  # for the usual errors, if it is missing or a folder
            pass
        try:
            self._file = _safetensors().safe_open(path, "pt")
        except _safetensors().SafetensorError as error:
            raise ValueError(f"is cut short, corrupt or no safetensors file ({error})") from error
        metadata = self._file.metadata() or {}
        if _MARK not in metadata:
            raise ValueError("was not written by compress.save")
        if metadata[_MARK] != str(FORMAT_VERSION):
            raise ValueError(
                f"has format version {metadata[_MARK][:20]}, and this torch_splitting reads {FORMAT_VERSION}"
            )
        text = metadata.get("model", "")
        try:
            self.description = (
                json.loads(text) if metadata.get("checksum") == str(zlib.crc32(text.encode())) else None
            )
        except (ValueError, RecursionError):
            self.description = None
        if (
            not isinstance(self.description, dict)
            or {k: type(v) for k, v in self.description.items()} != _KINDS
        ):
            raise ValueError("is corrupt: its description of the model is damaged")
        self._shapes = {key: self._file.get_slice(key).get_shape() for key in self._file.keys()}  # noqa: SIM118

    def tensor(self, name: str, shape: list[int]) -> Tensor:
        """Return a tensor of this shape. Nothing larger is read or made, whatever the file says."""
        entry, count = self.description["tensors"][name], math.prod(shape)
        if not isinstance(entry, dict) or entry.get("shape") != shape:
            found = entry.get("shape") if isinstance(entry, dict) else None
            raise ValueError(
                f"does not fit the model: {name} has shape {found!r:.60} there, and {shape} in the model"
            )
        masked = [key for part in ("mask", "values", "signs") if (key := f"{name}:{part}") in self._shapes]
        keys = [name] if name in self._shapes else masked
        try:
            if not keys or any(math.prod(self._shapes[key]) > count for key in keys):
                raise ValueError("its parts have the wrong sizes")
            parts = [self._file.get_tensor(key).clone() for key in keys]  # the file may be overwritten later
            if _checksum(parts) != entry.get("checksum"):
                raise ValueError("its checksum is wrong")
            return (parts[0] if keys == [name] else _decoded(count, *parts)).view(shape)
        except (ValueError, RuntimeError, TypeError, _safetensors().SafetensorError) as error:
            raise ValueError(f"is corrupt: {name} is damaged ({error})") from error


def _decoded(count: int, mask: Tensor, values: Tensor, signs: Tensor | None = None) -> Tensor:
    def bits(data: Tensor, count: int) -> Tensor:
        if data.dtype != torch.uint8 or data.shape != (math.ceil(count / 8),):
            raise ValueError("a mask has the wrong length")
        return _bits.unpacked(data, count)

    mask, flat = bits(mask, count), values.new_zeros(count)
    if values.shape != (int(mask.count_nonzero()),):
        raise ValueError("its mask and its values differ in number")
    if signs is not None:
        flat.masked_fill_(
            torch.zeros_like(mask).masked_scatter_(~mask, bits(signs, count - len(values))), -0.0
        )
    _bits.as_integers(flat).masked_scatter_(mask, _bits.as_integers(values))
    return flat


def _safetensors() -> ModuleType:
    try:
        import safetensors.torch
    except ImportError as error:
        raise ImportError(
            'save and load need safetensors: install the extra, as in pip install ".[compress]"'
        ) from error
    return safetensors
