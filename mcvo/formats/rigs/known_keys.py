"""Warnings and errors for keys of a file that would otherwise be silently ignored."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from mcvo.errors import InputError
from mcvo.formats.rigs.section import Section
from mcvo.formats.rigs.spelling import is_misspelling, nearest
from mcvo.formats.text.decoding import parse_number

_MAX_EXAMINED = 100
"""The most unknown keys that are examined, which bounds the time spent on a large file."""
_MAX_LISTED = 8
"""The most warnings, and the most keys in one warning, so that they stay readable."""


@dataclass(frozen=True)
class KeyScope:
    """A mapping in a file, and the keys that belong in it."""

    section: Section
    known: Collection[str]
    vital: Collection[str]
    """The keys whose loss gives a wrong result with no other sign of it."""
    description: str
    """Where the mapping is, for messages, such as "under gnss"."""


def unknown_key_warnings(scopes: Sequence[KeyScope]) -> list[str]:
    """Return a warning for each key that is unknown in its scope.

    Raises InputError if a vital key is lost by a misspelling or a wrong indentation.
    """
    warnings = []
    unrelated: list[str] = []
    for scope, key in islice(_unknown(scopes), _MAX_EXAMINED):
        message = _misplaced(scope, key, scopes) or _misspelt(scope, key)
        if message:
            warnings.append(message)
        else:
            unrelated.append(f"{scope.section.prefix}{key[:40]}")
    del warnings[_MAX_LISTED:]
    if unrelated:
        listed = ", ".join(unrelated[:_MAX_LISTED])
        if len(unrelated) > _MAX_LISTED:
            listed += ", ..."
        noun = "key" if len(unrelated) == 1 else "keys"
        warnings.append(f"{scopes[0].section.path}: ignoring the unknown {noun} {listed}")
    return [" ".join(warning.split()) for warning in warnings]


def misspelt_key_warnings(file: Section, camchain_keys: Collection[str]) -> list[str]:
    """Return warnings for another tool's file, most of whose keys are that tool's settings.

    A key is reported only if the reader looked for it under a slightly different spelling, or if
    it has a meaning in a camchain.
    """
    absent = [name for name in file.requested_keys.values() if name not in file]
    unread = [key for lower, key in file.original_keys.items() if lower not in file.requested_keys]
    camchain = {key.lower() for key in camchain_keys}
    warnings = []
    for key in unread[: 10 * _MAX_EXAMINED]:
        suggestion = next((name for name in absent if is_misspelling(key, name)), None)
        if suggestion:
            warnings.append(f"{file.where(key)} is ignored; did you mean {suggestion}?")
        elif key.lower() in camchain:
            warnings.append(
                f"{file.where(key)} is ignored, as only a camchain has that key; "
                "write one with `mcvo rig convert`, and add it there"
            )
    return warnings[:_MAX_LISTED]


def _unknown(scopes: Sequence[KeyScope]) -> Iterator[tuple[KeyScope, str]]:
    for scope in scopes:
        known = {key.lower() for key in scope.known}
        yield from (
            (scope, key) for lower, key in scope.section.original_keys.items() if lower not in known
        )


def _misplaced(scope: KeyScope, key: str, scopes: Sequence[KeyScope]) -> str | None:
    """Return a warning if a key belongs in another scope, or raise if a vital one is lost."""
    proper_scopes = [other for other in scopes if key.lower() in map(str.lower, other.known)]
    if not proper_scopes:
        return None
    proper_scope = proper_scopes[0]
    is_vital = key.lower() in map(str.lower, proper_scope.vital)
    is_lost = is_vital and not any(key in other.section for other in proper_scopes)
    message = f"{scope.section.where(key)} belongs {proper_scope.description}"
    if is_lost and _differs_from_default(scope.section, key):
        raise InputError(f"{message}; move it there, or mend its indentation")
    return f"{message}, and is ignored where it stands"


def _misspelt(scope: KeyScope, key: str) -> str | None:
    """Return a warning if a key resembles a known one, or raise if a vital one is lost."""
    section = scope.section
    # "camera1" differs from "cam1" by more than a typo, and yet can mean nothing else.
    short = re.sub(r"(?i)^camera(?=[\W_]?\d)", "cam", key)
    intended = next((name for name in scope.known if is_misspelling(short, name)), None)
    where = section.where(" ".join(key[:60].split()))
    if (
        intended
        and intended in scope.vital
        and intended not in section
        and _differs_from_default(section, key)
    ):
        raise InputError(f"{where} is not a known key; rename it to {intended}, or remove it")
    suggestion = intended or nearest(key, scope.known)
    return suggestion and f"{where} is not a known key, and is ignored; the nearest is {suggestion}"


def _differs_from_default(section: Section, key: str) -> bool:
    """Return whether a value differs from the key's default, which for most keys is zero."""
    if key not in section:
        return False
    if is_misspelling(key, "has_imu"):
        return not section.flag(key, True)
    values = section[key] if isinstance(section[key], list) else [section[key]]
    return any(parse_number(value) != 0 for value in values)
