"""Telling a misspelt key from one that is merely similar."""

import difflib
import re
from collections.abc import Iterable

_MIN_LENGTH = 6
"""In characters. In a shorter key, one changed letter makes another word."""
_MAX_LENGTH = 60
"""In characters. Only this much of a key is compared, which bounds the time."""


def is_misspelling(written: str, known: str) -> bool:
    """Return whether a key differs from a known one only in separators, or by one typo.

    A key with other digits is another key, as cam1_calib is beside cam0_calib.
    """
    a = _normalized(written)
    b = _normalized(known)
    if a == b:
        return True
    if len(b) < _MIN_LENGTH or abs(len(a) - len(b)) > 1 or _digits(a) != _digits(b):
        return False
    mismatches = (i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y)
    common_length = next(mismatches, min(len(a), len(b)))
    a = a[common_length:]
    b = b[common_length:]
    is_swap = a[:2] == b[:2][::-1] and a[2:] == b[2:]
    return is_swap or a[1:] in (b, b[1:]) or a == b[1:]


def nearest(written: str, known: Iterable[str]) -> str | None:
    """Return the known key that is most similar to a written one, if any is similar."""
    by_normalized = {_normalized(key): key for key in known}
    normalized = _normalized(written)
    longer = [
        key
        for key in by_normalized
        if len(normalized) >= _MIN_LENGTH and key.startswith(normalized)
    ]
    close = longer or difflib.get_close_matches(normalized, by_normalized, n=1, cutoff=0.7)
    return by_normalized[min(close, key=len)] if close else None


def _normalized(key: str) -> str:
    """Return a key in lower case, without its separators."""
    return re.sub(r"[\W_]", "", key[:_MAX_LENGTH].lower())


def _digits(key: str) -> list[str]:
    return re.findall(r"\d", key)
