"""Typed access to a calibration file's keys, with errors that name the file, key and value."""

import difflib
import reprlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcvo.arrays import Floats, Pose
from mcvo.errors import InputError
from mcvo.formats.layout import is_file
from mcvo.formats.limits import check_image_size
from mcvo.formats.text import load_yaml, parse_number
from mcvo.formats.transforms import pose_from_matrix

_MAX_MAGNITUDE = 1e18
_MAX_TIME_SHIFT_S = 4e9


class Section:
    """A mapping in a file. Letter case in keys is ignored, and an empty value counts as none."""

    def __init__(self, path: Path, content: Mapping[Any, Any], prefix: str = "") -> None:
        self.path, self.prefix = path, prefix
        self.content = {str(k).strip().lower(): v for k, v in content.items() if v is not None}

    def __contains__(self, key: str) -> bool:
        return key.lower() in self.content

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            close = difflib.get_close_matches(key.lower(), self.content, 1, 0.85)
            remedy = f"is {close[0]!r} a misspelling of it?" if close else "add it"
            raise InputError(f"{self.where(key)} is missing; {remedy}")
        return self.content[key.lower()]

    def where(self, key: str) -> str:
        """The file and the full name of a key."""
        return f"{self.path}: {self.prefix}{key}"

    def error(self, key: str, problem: str) -> InputError:
        """An error, to be raised, that quotes a key's value."""
        return InputError(f"{self.where(key)} is {reprlib.repr(self[key])}; {problem}")

    def spelling(self, *keys: str) -> str:
        """The first of several names for one thing that is present, or else the first."""
        return next((key for key in keys if key in self), keys[0])

    def section(self, key: str) -> "Section":
        """The mapping under a key."""
        if not isinstance(self[key], Mapping):
            raise self.error(key, "expected indented keys below it")
        return Section(self.path, self[key], f"{self.prefix}{key}.")

    def items(self, key: str) -> "Section":
        """The list under a key, with "0", "1" and so on as its keys."""
        if not isinstance(self[key], list):
            raise self.error(key, "expected a list")
        return Section(self.path, dict(enumerate(self[key])), f"{self.prefix}{key}.")

    def named_file(self, key: str) -> "Section":
        """The YAML file that a key names, relative to this one."""
        path = self.path.parent / str(self[key])
        if not is_file(path):
            raise self.error(key, f"no such file; put it beside {self.path.name}")
        content = load_yaml(path)
        return Section(path, content if isinstance(content, Mapping) else {})

    def text(self, key: str) -> str | None:
        """An optional name."""
        if key in self and not isinstance(self[key], str | int):
            raise self.error(key, "expected a name")
        return str(self[key]).strip() or None if key in self else None

    def choice(self, key: str, choices: Collection[str]) -> str:
        """One of some lower-case names, in any case."""
        name = str(self[key]).strip().lower()
        if name not in choices:
            raise self.error(key, f"expected one of {', '.join(choices)}")
        return name

    def number(self, key: str, default: float | None = None) -> float:
        """A finite number, which must be there unless it has a default."""
        if default is not None and key not in self:
            return default
        value = parse_number(self[key])
        if value is None or abs(value) > _MAX_MAGNITUDE:
            raise self.error(key, "expected a finite number, with a point as the decimal mark")
        return value

    def numbers(self, key: str, *counts: int) -> Floats:
        """A list, a list of rows or an OpenCV matrix, flattened; of one of `counts`, if given."""
        values = [parse_number(value) for value in _flatten(self[key])]
        if any(value is None or abs(value) > _MAX_MAGNITUDE for value in values):
            raise self.error(key, "expected finite numbers, with commas between them")
        if counts and len(values) not in counts:
            expected = " or ".join(map(str, counts))
            raise self.error(key, f"expected {expected} numbers, not {len(values)}")
        return np.array(values, float)

    def transform(self, key: str) -> Pose:
        """A 4 x 4 or 3 x 4 rigid motion."""
        T = pose_from_matrix(self.numbers(key, 16, 12))
        if T is None:
            raise self.error(key, "expected rows of a rotation and a translation, then 0 0 0 1")
        return T

    def time_shift_ns(self, key: str) -> int:
        """An optional time in seconds."""
        if abs(seconds := self.number(key, 0.0)) > _MAX_TIME_SHIFT_S:
            raise self.error(key, "expected seconds")
        return round(seconds * 1e9)

    def size(self, *keys: str) -> tuple[int, int]:
        """Width and height, from one key that lists both or from a key for each."""
        width, height = self.numbers(keys[0], 2) if len(keys) == 1 else map(self.number, keys)
        check_image_size(width, height, self.where(" and ".join(keys)))
        if width % 1 or height % 1:
            raise self.error(keys[0 if width % 1 else -1], "expected whole numbers of pixels")
        return int(width), int(height)


def _flatten(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        value = next((v for k, v in value.items() if str(k).lower() == "data"), None)
    if isinstance(value, list):
        return [item for row in value for item in (row if isinstance(row, list) else [row])]
    return [value]
