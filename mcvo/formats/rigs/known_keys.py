"""Naming the keys of a file that would otherwise be ignored in silence."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from mcvo.errors import InputError
from mcvo.formats.rigs.section import Section
from mcvo.formats.rigs.spelling import is_misspelling, nearest
from mcvo.formats.text.decoding import parse_number

_MAX_EXAMINED = 100
_MAX_LISTED = 8


@dataclass(frozen=True)
class KeyScope:
    """A mapping in a file, and the keys that belong in it."""

    section: Section
    known: Collection[str]
    vital: Collection[str]
    """Those without which the result is wrong, and nothing else would tell."""
    description: str
    """Such as "under gnss"."""


def ignored_keys(places: Sequence[KeyScope]) -> list[str]:
    """A warning for each key that is unknown where it stands; InputError if a vital one is lost."""
    warnings = []
    unrelated: list[str] = []
    for place, key in islice(_unknown(places), _MAX_EXAMINED):
        if finding := _misplaced(place, key, places) or _misspelt(place, key):
            warnings.append(finding)
        else:
            unrelated.append(f"{place.section.prefix}{key[:40]}")
    del warnings[_MAX_LISTED:]
    if unrelated:
        listed = ", ".join(unrelated[:_MAX_LISTED]) + ", ..." * (len(unrelated) > _MAX_LISTED)
        noun = "key" if len(unrelated) == 1 else "keys"
        warnings.append(f"{places[0].section.path}: ignoring the unknown {noun} {listed}")
    return [" ".join(warning.split()) for warning in warnings]


def unread_near_misses(file: Section, camchain_keys: Collection[str]) -> list[str]:
    """Warnings for another tool's file, most of whose keys are that tool's own settings.

    Only a key is named that the reader looked for under a slightly different spelling, or that
    has a meaning in a camchain.
    """
    absent = [name for name in file.sought.values() if name not in file]
    unread = [key for lower, key in file.written.items() if lower not in file.sought]
    camchain = {key.lower() for key in camchain_keys}
    warnings = []
    for key in unread[: 10 * _MAX_EXAMINED]:
        if meant := next((name for name in absent if is_misspelling(key, name)), None):
            warnings.append(f"{file.where(key)} is ignored; did you mean {meant}?")
        elif key.lower() in camchain:
            warnings.append(
                f"{file.where(key)} is ignored, as only a camchain has that key; "
                "write one with `mcvo rig convert`, and add it there"
            )
    return warnings[:_MAX_LISTED]


def _unknown(places: Sequence[KeyScope]) -> Iterator[tuple[KeyScope, str]]:
    for place in places:
        known = {key.lower() for key in place.known}
        yield from (
            (place, key) for lower, key in place.section.written.items() if lower not in known
        )


def _misplaced(place: KeyScope, key: str, places: Sequence[KeyScope]) -> str | None:
    homes = [other for other in places if key.lower() in map(str.lower, other.known)]
    if not homes:
        return None
    home = homes[0]
    is_vital = key.lower() in map(str.lower, home.vital)
    is_lost = is_vital and not any(key in other.section for other in homes)
    finding = f"{place.section.where(key)} belongs {home.description}"
    if is_lost and _matters(place.section, key):
        raise InputError(f"{finding}; move it there, or mend its indentation")
    return f"{finding}, and is ignored where it stands"


def _misspelt(place: KeyScope, key: str) -> str | None:
    section = place.section
    # "camera1" is more than a slip away from "cam1", and yet can mean nothing else.
    short = re.sub(r"(?i)^camera(?=[\W_]?\d)", "cam", key)
    slip = next((name for name in place.known if is_misspelling(short, name)), None)
    where = section.where(" ".join(key[:60].split()))
    if slip and slip in place.vital and slip not in section and _matters(section, key):
        raise InputError(f"{where} is not a known key; rename it to {slip}, or remove it")
    meant = slip or nearest(key, place.known)
    return meant and f"{where} is not a known key, and is ignored; the nearest is {meant}"


def _matters(section: Section, key: str) -> bool:
    """Whether a value differs from what its absence stands for, which for most keys is zero."""
    if key not in section:
        return False
    if is_misspelling(key, "has_imu"):
        return not section.flag(key, True)
    values = section[key] if isinstance(section[key], list) else [section[key]]
    return any(parse_number(value) != 0 for value in values)
