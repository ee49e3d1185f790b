"""Typed access to a calibration file's keys, with errors that name the file, key and value."""

import difflib
import re
import reprlib
from collections.abc import Collection, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.errors import InputError
from mcvo.formats.layout import is_file
from mcvo.formats.limits import check_image_size
from mcvo.formats.text.decoding import parse_number
from mcvo.formats.text.yaml_text import load_yaml
from mcvo.formats.transforms import pose_from_matrix

_MAX_MAGNITUDE = 1e18
"""The largest magnitude of a number that is accepted. It leaves room for nanoseconds."""
_MAX_COMPARED = 1000
"""The most keys compared with a missing one, which bounds the time spent on a large file."""
_MAX_TIME_SHIFT_S = 4e9
"""In seconds. It allows a shift from zero to Unix time, and fits 64-bit nanoseconds."""
_TRUE = ("true", "yes", "on", "1", "1.0")
_FALSE = ("false", "no", "off", "0", "0.0")
_DECIMAL_COMMAS = "it seems to have decimal commas; write 0.25 for 0,25"


class Section:
    """A mapping in a file. Letter case in keys is ignored, and an empty value counts as absent."""

    def __init__(self, path: Path, content: Mapping[Any, Any], prefix: str = "") -> None:
        self.path = path
        self.prefix = prefix
        self.content = {str(k).strip().lower(): v for k, v in content.items() if v is not None}
        self.original_keys = {str(key).strip().lower(): str(key).strip() for key in content}
        """Every key as the file spells it, by its lower case."""
        self.requested_keys: dict[str, str] = {}
        """The keys that a reader has looked for, by their lower case."""

    def __contains__(self, key: str) -> bool:
        self.requested_keys[key.lower()] = key
        return key.lower() in self.content

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise self.missing(key)
        return self.content[key.lower()]

    def missing(self, key: str, remedy: str = "add it") -> InputError:
        """Return an error that names an absent key, and any unread key that resembles it."""
        unread = [name for name in self.content if name not in self.requested_keys][:_MAX_COMPARED]
        close = difflib.get_close_matches(key.lower(), unread, n=1, cutoff=0.85)
        if close:
            remedy = f"is {self.original_keys.get(close[0], close[0])!r} a misspelling of it?"
        return InputError(f"{self.where(key)} is missing; {remedy}")

    def where(self, key: str) -> str:
        """Return the file and the full name of a key, to begin a message."""
        return f"{self.path}: {self.prefix}{key}"

    def error(self, key: str, problem: str) -> InputError:
        """Return an error that quotes a key's value."""
        return InputError(f"{self.where(key)} is {reprlib.repr(self[key])}; {problem}")

    def first_present_key(self, *keys: str) -> str:
        """Return the first of several synonymous keys that is present, or else the first of all."""
        return next((key for key in keys if key in self), keys[0])

    def section(self, key: str) -> "Section":
        """Return the mapping under a key."""
        if not isinstance(self[key], Mapping):
            raise self.error(key, "expected indented keys below it")
        return Section(self.path, self[key], f"{self.prefix}{key}.")

    def optional_section(self, key: str) -> "Section":
        """Return the mapping under a key, or an empty one."""
        return self.section(key) if key in self else Section(self.path, {}, f"{self.prefix}{key}.")

    def items(self, key: str) -> "Section":
        """Return the list under a key, with "0", "1" and so on as its keys."""
        if not isinstance(self[key], list):
            raise self.error(key, "expected a list")
        return Section(self.path, dict(enumerate(self[key])), f"{self.prefix}{key}.")

    def named_file(self, key: str) -> "Section":
        """Load the YAML file that a key names, relative to this file."""
        path = self.path.parent / str(self[key])
        if not is_file(path):
            raise self.error(key, f"no such file; put it beside {self.path.name}")
        content = load_yaml(path)
        return Section(path, content if isinstance(content, Mapping) else {})

    def text(self, key: str) -> str | None:
        """Read an optional name."""
        if key not in self:
            return None
        if not isinstance(self[key], str | int):
            raise self.error(key, "expected a name")
        return str(self[key]).strip() or None

    def choice(self, key: str, choices: Collection[str]) -> str:
        """Read one of some lower-case names, which the file may write in any case."""
        name = str(self[key]).strip().lower()
        if name not in choices:
            raise self.error(key, f"expected one of {', '.join(choices)}")
        return name

    def flag(self, key: str, default: bool) -> bool:
        """Read an optional truth value: true or false, yes or no, 1 or 0, in quotes or not."""
        if key not in self:
            return default
        word = str(self[key]).strip().lower()
        if word not in (*_TRUE, *_FALSE):
            raise self.error(key, "expected true or false")
        return word in _TRUE

    def number(self, key: str, default: float | None = None) -> float:
        """Read a finite number, which is required unless it has a default."""
        if default is not None and key not in self:
            return default
        value = parse_number(self[key])
        if value is None or abs(value) > _MAX_MAGNITUDE:
            raise self.error(key, "expected a finite number, with a point as the decimal mark")
        return value

    def numbers(self, key: str, *counts: int) -> Floats:
        """Read a list, a list of rows or an OpenCV matrix as a flat array.

        If `counts` are given, its length must be one of them.
        """
        items = _flatten(self[key])
        values = [parse_number(item) for item in items]
        if any(value is None or abs(value) > _MAX_MAGNITUDE for value in values):
            if any(
                isinstance(item, str) and re.fullmatch(r"[-+]?\d+,\d[\deE+-]*", item)
                for item in items
            ):
                raise self.error(key, _DECIMAL_COMMAS)
            raise self.error(key, "expected finite numbers, with commas between them")
        if counts and len(values) not in counts:
            expected = " or ".join(map(str, counts))
            problem = f"expected {expected} numbers, not {len(values)}"
            if len(values) > min(counts) and _has_split_number(items, 1):
                problem += "; if it has decimal commas, write 0.25 for 0,25"
            raise self.error(key, problem)
        return np.array(values, float)

    def coefficients(self, key: str, *counts: int) -> Floats:
        """Read distortion coefficients, whose count alone does not reveal decimal commas.

        YAML reads -0,2834 in a list as the integers 0 and 2834. No lens has such coefficients.
        """
        items = _flatten(self[key])
        if _has_split_number(items, 1 if len(items) > 4 else 2):
            raise self.error(key, _DECIMAL_COMMAS)
        return self.numbers(key, *counts)

    def transform(self, key: str) -> Pose:
        """Read a 4 x 4 or 3 x 4 rigid transform, and return it as 4 x 4."""
        T = pose_from_matrix(self.numbers(key, 16, 12))
        if T is None:
            raise self.error(key, "expected rows of a rotation and a translation, then 0 0 0 1")
        return T

    def time_shift_ns(self, key: str) -> int:
        """Read an optional time in seconds, and return it in nanoseconds."""
        seconds = self.number(key, 0.0)
        if abs(seconds) > _MAX_TIME_SHIFT_S:
            raise self.error(key, "expected seconds")
        return round(seconds * 1e9)

    def size(self, *keys: str) -> tuple[int, int]:
        """Read width and height, from one key that lists both or from a key for each."""
        width, height = self.numbers(keys[0], 2) if len(keys) == 1 else map(self.number, keys)
        check_image_size(width, height, self.where(" and ".join(keys)))
        if width % 1 or height % 1:
            raise self.error(keys[0 if width % 1 else -1], "expected whole numbers of pixels")
        return int(width), int(height)


def _has_split_number(items: list[Any], minimum: int) -> bool:
    """Return whether an integer is followed by one of at least `minimum`, as in 0,25."""
    return any(
        _is_whole(first) and _is_whole(second) and (parse_number(second) or 0) >= minimum
        for first, second in pairwise(items)
    )


def _is_whole(item: Any) -> bool:
    """Return whether a number was written without a point."""
    return type(item) is int or (isinstance(item, str) and item.lstrip("+-").isdigit())


def _flatten(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        value = next((v for k, v in value.items() if str(k).lower() == "data"), None)
    if isinstance(value, list):
        return [item for row in value for item in (row if isinstance(row, list) else [row])]
    return [value]
