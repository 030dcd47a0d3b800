"""LIBSVM files as people have them, through scikit-learn's reader."""

import bisect
import bz2
import codecs
import gzip
import io
import lzma
import sys
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

Samples = tuple[sparse.csr_array, np.ndarray]

UNPACKERS = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
ENCODINGS = {  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}


def load(*paths: Path, bases: list[int] | None = None) -> list[Samples]:
    """Read files into matrices of one width. `bases` is each file's first index. Exit on a bad file."""
    parts = [_read(path) for path in paths]
    if bases is None:
        bases = _guess_bases(paths, [X for X, _ in parts])
    elif len(bases) != len(paths):
        raise SystemExit(f"--bases needs one number for each of the {len(paths)} files, got {len(bases)}")
    for path, (X, _), base in zip(paths, parts, bases, strict=True):
        if base and (X.indices == 0).any():
            raise SystemExit(f"{path} has the index 0, and --bases says that it counts from 1")
    width = max(1, *(X.shape[1] - base for (X, _), base in zip(parts, bases, strict=True)))
    for (X, _), base in zip(parts, bases, strict=True):
        X.resize(X.shape[0], width + base)
    return [(X[:, base:], y) for (X, y), base in zip(parts, bases, strict=True)]


def _guess_bases(paths: tuple[Path, ...], matrices: list[sparse.csr_array]) -> list[int]:
    """Return each file's first index. One without a 0 may only happen not to use the first column."""
    shares = [(X.indices == 0).sum() / X.shape[0] for X in matrices]
    has_zero = [share > 0 for share in shares]
    if not any(has_zero):
        return [1] * len(paths)
    bases = []
    for path, X, zero in zip(paths, matrices, has_zero, strict=True):
        bases.append(int(not zero and (1 - max(shares)) ** X.shape[0] < 1e-3))  # too many rows for chance
        if not zero:
            other = paths[has_zero.index(True)]
            reading = f"{path} does not, and is read as counting from {bases[-1]}"
            print(f"{other} has the index 0. {reading}. --bases sets this for each file.", file=sys.stderr)
    return bases


def _read(path: Path) -> Samples:
    try:
        lines = _unpack(path.read_bytes()).splitlines()
    except Exception as error:  # each decompressor has its own
        raise SystemExit(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}") from error
    parsed = _parse(lines)
    if isinstance(parsed, str):
        bad = bisect.bisect(range(len(lines)), False, key=lambda i: isinstance(_parse(lines[: i + 1]), str))
        text, reason = lines[bad][:50].decode(errors="replace"), _parse([lines[bad]])
        raise SystemExit(f"{path}, line {bad + 1}: expected 'label index:value ...', got {text!r} ({reason})")
    if not len(parsed[1]):
        raise SystemExit(f"{path} has no samples")
    return parsed


def _unpack(content: bytes) -> bytes:
    """Undo the compression and the encoding that the first bytes declare, whatever the file's name."""
    for magic, unpack in UNPACKERS.items():
        if content.startswith(magic):
            content = unpack(content)
    for marks, encoding in ENCODINGS.items():
        if content.startswith(marks):
            return content.decode(encoding).encode()
    return content


def _parse(lines: list[bytes]) -> Samples | str:
    """Return the samples, or what is wrong with them."""
    try:
        X, y = load_svmlight_file(io.BytesIO(b"\n".join(lines)), zero_based=True)
    except (ValueError, OverflowError) as error:
        return str(error)[:100]
    if not (np.isfinite(X.data).all() and np.isfinite(y).all()):
        return "a number is NaN or infinite"
    if (y != y.round()).any():
        return "a class label must be a whole number"
    return sparse.csr_array(X), y
