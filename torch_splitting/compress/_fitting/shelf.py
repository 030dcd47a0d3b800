"""Keeps the tensors that wait between two layers within a limit on memory, by moving the rest to a file.

A tensor that is put away keeps its identity, its shape and its views. Only its storage is emptied, and it is
filled again, bit for bit, before anything reads it.
"""

import collections
import contextlib
import ctypes
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from types import TracebackType
from typing import IO, Self

import torch
from torch import Tensor, UntypedStorage

from torch_splitting._core.inputs import tensors_in
from torch_splitting.compress._fitting.memory import Heap

SMALLEST = 4096  # bytes; a smaller tensor is not worth a place in the file


@dataclass
class _Record:
    """What is known of one storage."""

    size: int
    maker: weakref.ref[Tensor]  # whose version counter shows a write
    offset: int | None = None  # in the file
    version: int | None = None  # of what the file holds
    is_away: bool = False

    def current_version(self) -> int | None:
        maker = self.maker()
        return None if maker is None or maker.is_inference() else maker._version


class Shelf:
    """A limit on memory that several `Holding`s share, and the temporary file for what is over it."""

    def __init__(self, memory: int) -> None:
        self._room = memory
        self._heap = Heap(memory)
        self._away: weakref.WeakKeyDictionary[UntypedStorage, _Record] = weakref.WeakKeyDictionary()
        self._file: IO[bytes] | None = None
        self._end = 0
        self._free_offsets: dict[int, list[int]] = collections.defaultdict(list)  # by the size of the place

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        for storage in list(self._away):  # a cache or a hook of the model's may still hold it
            self.bring_back(storage)
        if self._file is not None:
            self._file.close()

    def claim(self, size: int) -> bool:
        """Take so many bytes of the limit, if they are left."""
        self._heap.trim_if_grown()
        fits = size <= self._room
        if fits:
            self._room -= size
        return fits

    def release(self, size: int) -> None:
        """Give back bytes that were claimed."""
        self._room += size

    def fetch(self, tensors: object) -> None:
        """Make sure that these tensors have their values."""
        if self._away:
            for storage in _storages(tensors):
                self.bring_back(storage)

    def bring_back(self, storage: UntypedStorage) -> None:
        """Fill a storage again, if it was put away."""
        record = self._away.get(storage)
        if record is None or self._file is None or record.offset is None:
            return
        storage.resize_(record.size)
        on_cpu = storage if storage.device.type == "cpu" else UntypedStorage(record.size, device="cpu")
        self._file.seek(record.offset)
        if self._file.readinto(_bytes_of(on_cpu)) != record.size:  # type: ignore[attr-defined]
            raise OSError("the temporary file of activations was cut short")
        if on_cpu is not storage:
            storage.copy_(on_cpu)
        record.is_away = False
        del self._away[storage]

    def put_away(self, storage: UntypedStorage, record: _Record) -> None:
        """Empty a storage, once the file has its values."""
        if record.is_away or not storage.resizable() or storage.nbytes() != record.size:
            return
        version = record.current_version()
        if version is None or version != record.version:
            self._write(storage, record)
            record.version = version
        self._away[storage] = record
        record.is_away = True
        storage.resize_(0)

    def _write(self, storage: UntypedStorage, record: _Record) -> None:
        if record.offset is None:
            record.offset = self._reserve(storage, record.size)
        on_cpu = storage.cpu()
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed in __exit__)
            self._file.seek(record.offset)
            self._file.write(_bytes_of(on_cpu))
            self._file.flush()
        except OSError as error:
            advice = "set TMPDIR to a larger disk, or give fewer batches or more memory"
            raise OSError(
                f"the activations do not fit in {tempfile.gettempdir()} ({error}): {advice}"
            ) from error

    def _reserve(self, storage: UntypedStorage, size: int) -> int:
        """Return a place in the file, which is free again once the storage is gone."""
        # Four sizes of place for each power of 2, so that batches of other lengths can reuse them.
        step = 1 << (size.bit_length() - 3)
        place_size = -(-size // step) * step
        free = self._free_offsets[place_size]
        if not free:
            free.append(self._end)
            self._end += place_size
        offset = free.pop()
        weakref.finalize(storage, free.append, offset)
        return offset


class Holding:
    """Tensors that are used together, such as those of one call of a model."""

    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._records: weakref.WeakKeyDictionary[UntypedStorage, _Record] = weakref.WeakKeyDictionary()
        self._claimed = 0

    def __del__(self) -> None:
        self._shelf.release(self._claimed)

    def add(self, results: object, operands: object = ()) -> None:
        """Take the results of an operation, but for those that share their memory with an operand."""
        for x in tensors_in(results):
            if _is_plain(x) and x.nbytes >= SMALLEST:
                storage = x.untyped_storage()
                is_new = storage not in self._records and all(storage is not s for s in _storages(operands))
                if is_new and storage.nbytes() >= SMALLEST:
                    self._records[storage] = _Record(storage.nbytes(), weakref.ref(x))

    @contextlib.contextmanager
    def at_hand(self) -> Iterator[None]:
        """Give all the tensors their values for a while."""
        self.take_up()
        try:
            yield
        finally:
            self.put_down()

    def take_up(self) -> None:
        """Give all the tensors their values."""
        for storage in list(self._records):
            self._shelf.bring_back(storage)

    def put_down(self) -> None:
        """Leave the tensors in memory if the limit allows that, and else put them away."""
        records = list(self._records.items())
        size = sum(record.size for _, record in records if not record.is_away)
        self._shelf.release(self._claimed)
        self._claimed = size if self._shelf.claim(size) else 0
        if self._claimed < size:
            for storage, record in records:
                self._shelf.put_away(storage, record)


def _is_plain(x: Tensor) -> bool:
    return (
        type(x) in (Tensor, torch.nn.Parameter)
        and x.layout is torch.strided
        and not (x.is_nested or x.is_meta)
    )


def _storages(tensors: object) -> list[UntypedStorage]:
    return [x.untyped_storage() for x in tensors_in(tensors) if _is_plain(x)]


def _bytes_of(storage: UntypedStorage) -> ctypes.Array[ctypes.c_char]:
    # Tensor.numpy() would fix the storage's size for good.
    return (ctypes.c_char * storage.nbytes()).from_address(storage.data_ptr())
