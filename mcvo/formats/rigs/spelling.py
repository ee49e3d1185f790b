"""Telling a misspelt key from one that is merely similar."""

import difflib
import re
from collections.abc import Iterable

_MIN_LENGTH = 6
"""In a shorter key, one letter makes another word."""
_MAX_LENGTH = 60


def is_misspelling(written: str, known: str) -> bool:
    """Whether a key differs from a known one only in separators, or by one slip of a letter.

    A key with other digits is another key, as cam1_calib is beside cam0_calib.
    """
    a = _bare(written)
    b = _bare(known)
    if a == b:
        return True
    if len(b) < _MIN_LENGTH or abs(len(a) - len(b)) > 1 or _digits(a) != _digits(b):
        return False
    same = next(
        (i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b))
    )
    a = a[same:]
    b = b[same:]
    is_swap = a[:2] == b[:2][::-1] and a[2:] == b[2:]
    return is_swap or a[1:] in (b, b[1:]) or a == b[1:]


def nearest(written: str, known: Iterable[str]) -> str | None:
    """The known key that is most like a written one, if any is like it."""
    by_bare = {_bare(key): key for key in known}
    bare = _bare(written)
    longer = [key for key in by_bare if len(bare) >= _MIN_LENGTH and key.startswith(bare)]
    close = longer or difflib.get_close_matches(bare, by_bare, 1, 0.7)
    return by_bare[min(close, key=len)] if close else None


def _bare(key: str) -> str:
    return re.sub(r"[\W_]", "", key[:_MAX_LENGTH].lower())


def _digits(key: str) -> list[str]:
    return re.findall(r"\d", key)
