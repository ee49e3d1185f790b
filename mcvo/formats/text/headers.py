"""What the names in a table's header mean, and the units that they state."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from mcvo.formats.text.rows import Row, count_numbers, separator_of, split_at, trimmed

Names = tuple[str, ...]
"""Patterns for the name of a column, the most certain first.

Names are in lower case, with _ between their words and without their unit.
"""

TIME_UNITS = {
    name: ns_per_unit
    for ns_per_unit, names in (
        (10**9, "s sec secs second seconds"),
        (10**6, "ms msec msecs millis millisec milliseconds"),
        (10**3, "us µs μs usec usecs micros microsec microseconds"),
        (1, "ns nsec nsecs nanos nanosec nanosecs nanoseconds"),
    )
    for name in names.split()
}
"""Nanoseconds per unit, by the unit's name."""
_SCALES = {
    "mm": 1e-3,
    "cm": 1e-2,
    "km": 1e3,
    "ft": 0.3048,
    "g": 9.80665,
    **dict.fromkeys(("dps", "deg/s", "deg/sec", "°/s", "deg s^-1"), math.pi / 180),
}
"""The factor to SI (m, m/s^2 or rad/s), by the unit's name."""
_SUFFIXES = {*TIME_UNITS, *_SCALES, "m", "deg", "px"}
_BRACKETS = re.compile(r"[\[(]([^\[\]()\d][^\[\]()]*)[\])]")
_MAX_NAME_CHARACTERS = 80
"""Only this much of a column's name is examined, which bounds the time of matching."""


@dataclass(frozen=True)
class TableHeader:
    """A line that names columns."""

    row: Row
    separator: str
    names: list[str]
    units: list[str]
    column_indices: dict[str, int]
    """The column index of each key that exactly one of the names matches."""

    @cached_property
    def scales(self) -> dict[int, float]:
        """The factor to SI of each column that has another unit, by column index."""
        return {column: _SCALES[unit] for column, unit in enumerate(self.units) if unit in _SCALES}

    def aligned_to_rows(self, width: int, has_index: bool) -> Self:
        """Return the header aligned with rows of `width` cells.

        An unnamed index column is added, or words before the first name are removed.
        """
        start = min(self.column_indices.values())
        if has_index and width == len(self.names) + 1 and self.names[0]:
            return self._shifted(["", *self.names], ["", *self.units], 1)
        if not self.separator and start and len(self.names) - start == width:
            return self._shifted(self.names[start:], self.units[start:], -start)
        return self

    def _shifted(self, names: list[str], units: list[str], offset: int) -> Self:
        places = {key: column + offset for key, column in self.column_indices.items()}
        return replace(self, names=names, units=units, column_indices=places)


def possible_headers(line: Row, columns: Mapping[str, Names]) -> Iterator[TableHeader]:
    """Yield each way to read a line, given as a row's one cell, as a header, even in a comment."""
    text = re.sub(r"^ *#(?![,;\t])[# ]*(?:[A-Za-z ]{1,40}: )?", "", line.cells[0])
    text = re.sub(r"\s#\s.*", "", text)
    separator = separator_of(text)
    if separator:
        cells = trimmed(split_at(text, separator))
        if separator != "\t" or all(cells[1:]):  # Further tabs only align the names.
            yield _header(replace(line, cells=cells), separator, columns)
    if separator in ("", "\t"):
        # A unit belongs to the name before it, and may have spaces.
        cells = re.findall(r'"[^"]*"|[^\s\[(]+(?: ?[\[(][^\[\]()]*[\])])?', text)
        yield _header(replace(line, cells=[cell.strip('"') for cell in cells]), "", columns)


def _header(row: Row, separator: str, columns: Mapping[str, Names]) -> TableHeader:
    """Match a row's cells with the patterns of `columns`. If half are numbers, none matches."""
    parts = [_name_and_unit(cell) for cell in row.cells]
    names = [name for name, _ in parts]
    units = [unit for _, unit in parts]
    if 2 * count_numbers(row.cells) >= len(names):
        return TableHeader(row, separator, names=names, units=units, column_indices={})
    key_columns = {}
    for key, patterns in columns.items():
        for pattern in map(re.compile, patterns):
            found = [column for column, name in enumerate(names) if pattern.fullmatch(name)]
            if len(found) == 1 or (key == "time" and _is_same_time(found, parts)):
                key_columns[key] = found[0]
            if found:
                break
    return TableHeader(row, separator, names=names, units=units, column_indices=key_columns)


def _is_same_time(found: list[int], parts: list[tuple[str, str]]) -> bool:
    """Return whether columns have one name and different units, as sec and nanosec do."""
    units = {parts[column][1] for column in found}
    return len({parts[column][0] for column in found}) == 1 and len(units) == len(found)


def _name_and_unit(cell: str) -> tuple[str, str]:
    """Split a cell into name and unit: `timeStamp [ns]` or time_stamp_ns gives time_stamp, ns."""
    cell = cell[:_MAX_NAME_CHARACTERS]
    brackets = _BRACKETS.search(cell)
    unit = brackets[1].strip().lower() if brackets else ""
    cell = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", _BRACKETS.sub("", cell))
    words = re.findall(r"[^\W_]+", cell.lower())
    if words and words[-1] in _SUFFIXES and (len(words) > 1 or words[0] in TIME_UNITS):
        suffix = words.pop()
        return "_".join(words) or "time", unit or suffix
    return "_".join(words), unit
