"""A file's bytes, and the text in them."""

import codecs
import re
from pathlib import Path

from flexcosim.sims.errors import InputError

MAX_FILE_MB = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file.")
        check_size(path, path.stat().st_size)
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"the file {path} does not exist.") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}.") from None


def check_size(path: Path, size: int) -> None:
    if size > MAX_FILE_MB * 1e6:
        raise InputError(
            f"{path} holds {size / 1e6:.0f} MB, above the limit of {MAX_FILE_MB} MB. "
            "Cut it to the part that you need."
        )


def read_text(path: Path) -> str:
    """A file in UTF-8, or in the encoding that its byte-order mark names."""
    raw = read_bytes(path)
    return decode(raw, path, unicode_encoding(raw) or "utf-8", "Save it as UTF-8.")


def unicode_encoding(raw: bytes) -> str | None:
    """The form of Unicode that the bytes show; None if they are in a code page."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    start = raw[:400]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return name
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decode(raw: bytes, path: Path, encoding: str, remedy: str) -> str:
    """With plain line ends."""
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        name = encoding.removesuffix("-sig").upper()
        raise InputError(f"{path}, line {line}, is not {name} text. {remedy}") from None
    except (LookupError, ValueError):
        raise InputError(f'"{encoding}" is no encoding. Use a name such as "cp1250".') from None
    if _CONTROL.search(text):
        raise InputError(f"{path} is not a text file.")
    # Joined exports have a mark in the middle, and DOS ended a file with Ctrl-Z.
    return re.sub(r"\r*\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")
