"""Decoding a file's bytes as text, in whichever encoding it was saved, and parsing numbers."""

import codecs
import math
import re
from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats import limits

NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,3})?\Z", re.ASCII)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHARACTER_REPLACEMENTS = {0xA0: " ", 0x202F: " ", 0x2212: "-", 0xFEFF: "", 0x200B: "", 0x1A: ""}
"""What word processors and web pages put in place of a space or a minus, and invisible marks."""


def read_text(path: Path, max_bytes: int = limits.MAX_DOCUMENT_BYTES) -> str:
    """Read a file's text with \\n line ends, from UTF-8, UTF-16, UTF-32 or a Windows code page."""
    return decode_file(path, max_bytes)[0]


def decode_file(path: Path, max_bytes: int) -> tuple[str, bool]:
    """Return the text of `read_text`, and whether its code page had to be guessed."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file in it")
    try:
        with path.open("rb") as file:
            is_too_large = path.stat().st_size > max_bytes
            data = b"" if is_too_large else file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from error
    if is_too_large or len(data) > max_bytes:
        raise InputError(f"{path} is over the limit of {max_bytes >> 20} MB for this kind of file")
    text, is_guessed = _decode(data)
    text = text.rstrip("\0")  # A power loss leaves zeros at the end of a file.
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save it as plain text in UTF-8")
    text = text.replace("\r\n", "\n").replace("\r", "\n").translate(_CHARACTER_REPLACEMENTS)
    if "```" in text:  # Pasted from Markdown.
        text = re.sub(r"(?m)^```\w*$", "", text)
    return text, is_guessed


def _decode(data: bytes) -> tuple[str, bool]:
    """Return the text, and whether its code page had to be guessed."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace"), False
    for zeros, encoding in ((data[1:16:2], "utf-16-le"), (data[0:16:2], "utf-16-be")):
        if len(zeros) > 1 and not any(zeros):
            return data.decode(encoding, errors="replace"), False
    try:
        return data.decode(), False
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in any code page.
        return data.decode("cp1252", errors="replace"), True


def parse_number(value: object) -> float | None:
    """Return the finite number that a value is or spells, and otherwise None."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    text = str(value).strip()
    return float(text) if NUMBER.match(text) and math.isfinite(float(text)) else None
