"""Reads the text file that a model is calibrated on."""

import codecs
import random
import unicodedata
from pathlib import Path

FEWEST_LINES = 10  # with fewer, no two batches are left once some lines are held out
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


def text(path: Path, encoding: str | None = None) -> str:
    """Return the text of a file. Exit if it is no text."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
        marked = next((name for marks, name in _MARKS.items() if start.startswith(marks)), "utf-8-sig")
        found = unicodedata.normalize("NFC", path.read_text(encoding or marked).removeprefix("\ufeff"))
    except (OSError, LookupError) as error:
        raise SystemExit(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}") from error
    except UnicodeError as error:
        raise SystemExit(f"{path}: {error}. Name its encoding, as in --encoding cp1252") from error
    if "\0" in found:
        raise SystemExit(
            f"{path} holds NUL bytes. If it is text, name its encoding, as in --encoding utf-16-le"
        )
    return found


def lines(path: Path, encoding: str | None = None) -> list[str]:
    """Return the different lines of a file that are not blank, shuffled. Exit if they are too few."""
    stripped = (line.strip("\ufeff").strip() for line in text(path, encoding).splitlines())
    found = list(dict.fromkeys(filter(None, stripped)))
    if len(found) < FEWEST_LINES:
        raise SystemExit(f"{path} has {len(found)} different lines, and at least {FEWEST_LINES} are needed")
    random.Random(0).shuffle(found)
    return found
