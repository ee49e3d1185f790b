"""The rows and cells of a table, as programs and spreadsheets save them."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import dropwhile
from pathlib import Path

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.errors import InputError
from mcvo.formats import limits
from mcvo.formats.text.decoding import NUMBER, parse_number, read_text

_MAX_HEADER_CHARACTERS = 20_000
"""`read_header` searches only this much of a file's start, which bounds its time."""
_PLAIN_NANOSECONDS = re.compile(r"[0-8]?[0-9]{1,18}\Z")
_ERROR = (
    r"#(?:N/[ABD]|NV|DIV/0!|[¡¿]?(?:VALUE|REF|NAME|NUM|NULL|SPILL|CALC|ERROR|WERT|BEZUG|ZAHL"
    r"|VALEUR|VALORE?|NOM|NOMBRE)[!?])(?![^\s,;\"])"
)
"""What a spreadsheet saves for a formula that failed."""
_TOO_NARROW = r"(?<!#)###+(?=[,;\t] ?[-+.\d])"
"""What a spreadsheet shows for a number that does not fit its column."""
_SPREADSHEET_ERROR = re.compile(rf"{_ERROR}|###+\Z")
_COMMENT = re.compile(rf'"[^"]*"|{_ERROR}|{_TOO_NARROW}|(#)')
_COMMENT_AMONG_NAMES = re.compile(rf'"[^"]*"|{_ERROR}|{_TOO_NARROW}|(^\s*#|#(?!\S)|(?<= )#(?!\d))')
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d*(?:[eE][-+]?\d+)?\Z")


@dataclass(frozen=True, slots=True)
class Row:
    """One line of a table. Its methods name the file and the line when a cell is wrong."""

    path: Path
    line: int
    cells: list[str]
    ns_per_unit: int = 1
    """Nanoseconds per unit of the time in the first cell."""

    def error(self, problem: str) -> InputError:
        """Return an error that names this row's file and line."""
        return InputError(f"{self.path}, line {self.line}: {problem}")

    def require(self, count: int) -> None:
        """Raise InputError if the row has fewer than `count` cells."""
        if len(self.cells) < count:
            raise self.error(
                f"{len(self.cells)} columns where {count} are needed; "
                f"fill in column {len(self.cells) + 1}, or remove the row"
            )

    def numbers(self, start: int, count: int, *, finite: bool = True) -> Floats:
        """Parse `count` numbers from column `start` on, counted from 0.

        With `finite=False`, a cell may be nan or inf, and gives NaN.
        """
        self.require(start + count)
        cells = self.cells[start : start + count]
        if all(map(NUMBER.match, cells)):  # The fast path, for the usual row.
            parsed = list(map(float, cells))
            if math.isfinite(sum(parsed)):
                return np.array(parsed, float)
        values = [parse_number(cell) for cell in cells]
        for cell, value in zip(cells, values, strict=True):
            if value is None and (finite or cell.lower().lstrip("+-") not in ("nan", "inf")):
                raise self.error(f"{cell[:40]!r} is not a finite number; mend or remove the row")
        return np.array(values, float)

    def name(self, column: int) -> str:
        """Return a cell that holds a name, and refuse an empty cell or a spreadsheet's error."""
        cell = self.cells[column]
        if not cell or is_spreadsheet_error(cell):
            raise self.error(f"{cell[:40]!r} stands where a name should; mend or remove the row")
        return cell

    def time_ns(self, ns_per_unit: int | None = None) -> int:
        """Return the time in the first column in nanoseconds, without floating-point rounding."""
        ns_per_unit = ns_per_unit or self.ns_per_unit
        if ns_per_unit == 1 and self.cells and _PLAIN_NANOSECONDS.match(self.cells[0]):
            return int(self.cells[0])
        self.numbers(0, 1)  # Raises if the cell is not a number.
        time = Decimal(self.cells[0])
        shown = self.cells[0][:40]
        if abs(time) * ns_per_unit >= 2**63 - 1:
            raise self.error(f"the time {shown} is too large; name its unit, as in time [ns]")
        if ns_per_unit == 1 and abs(time) < 10**11 and time % 1:
            raise self.error(
                f"the time {shown} is not in nanoseconds; name its unit, as in time [s]"
            )
        if last_digit(self.cells[0]) * ns_per_unit > 10**9 and time * ns_per_unit > 10**17:
            raise self.error(
                f"the time {shown} has lost its digits, as happens in a spreadsheet; "
                "use the original file"
            )
        return round(time * ns_per_unit)


def last_digit(number: str) -> Decimal:
    """Return the place value of a number's last digit: 0.01 for 1.25, and 100 for 1.2e3."""
    return Decimal((0, (1,), int(Decimal(number).as_tuple().exponent)))


def is_spreadsheet_error(cell: str) -> bool:
    """Return whether a cell is a spreadsheet's error, such as #N/A."""
    return bool(_SPREADSHEET_ERROR.match(cell))


def read_rows(path: Path, max_bytes: int = limits.MAX_TABLE_BYTES) -> Iterator[Row]:
    """Yield the rows of a table split by commas, semicolons, tabs or spaces.

    Blank lines and comments are skipped.
    """
    for number, line in numbered_lines(read_text(path, max_bytes)):
        cells = split_cells(without_comment(line))
        if cells:
            yield Row(path, number, cells)


def read_table(path: Path, max_bytes: int = limits.MAX_TABLE_BYTES) -> Iterator[Row]:
    """Return the rows from the first that holds data, skipping titles and headers."""
    return dropwhile(lambda row: not holds_data(row.cells), read_rows(path, max_bytes))


def read_header(path: Path, max_bytes: int = limits.MAX_TABLE_BYTES) -> list[str]:
    """Return the lower-case cells of the last line above a table's data, even of a comment."""
    header: list[str] = []
    for _, line in numbered_lines(read_text(path, max_bytes)[:_MAX_HEADER_CHARACTERS]):
        if holds_data(split_cells(without_comment(line))):
            break
        header = split_cells(line.replace("#", "").lower()) or header
    return header


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, with their numbers from 1."""
    number = 1
    end = 0
    for match in re.finditer(r"(?m)^[^\S\n]*\S.*", text):
        number += text.count("\n", end, match.start())
        end = match.end()
        yield number, match[0]


def without_comment(line: str, has_names: bool = False) -> str:
    """Return a line up to its `#`. With `has_names`, that of GCP#1 or GCP #1 begins no comment."""
    if line.startswith("# ") or line == "#":
        return ""
    if "#" in line:
        for match in (_COMMENT_AMONG_NAMES if has_names else _COMMENT).finditer(line):
            if match[1]:
                return line[: match.start()]
    return line


def holds_data(cells: list[str]) -> bool:
    """Return whether cells are data, not a title or header, even if the first cell is corrupt."""
    if not cells:
        return False
    if parse_number(cells[0]) is not None or any(map(is_spreadsheet_error, cells)):
        return True
    long_numbers = sum(bool(re.match(r"[-+]?[\d.,]{6}", cell)) for cell in cells)
    return 2 * long_numbers >= len(cells) or 2 * count_numbers(cells) >= max(len(cells), 6)


def count_numbers(cells: list[str]) -> int:
    """Count the cells that are numbers."""
    return sum(bool(NUMBER.match(cell)) for cell in cells)


def separator_of(line: str) -> str:
    """Return the separator between a line's cells, or "" if it is spaces."""
    if '"' in line:
        line = re.sub(r'"[^"]*"', "", line)
    line = line.strip()
    return next((mark for mark in ";\t," if mark in line), "")


def split_cells(line: str) -> list[str]:
    """Split a line at the separator that it contains. Consecutive tabs count as one."""
    line = line.strip()
    if not line:
        return []
    separator = separator_of(line)
    if separator == "\t" and '"' not in line:
        cells = [_with_point(cell.strip(",")) for cell in line.split()]
    elif separator:
        cells = split_at(line, separator)
    else:
        cells = [_with_point(cell.strip('"')) for cell in re.findall(r'"[^"]*"(?!\S)|\S+', line)]
    return trimmed(cells)


def split_at(line: str, separator: str) -> list[str]:
    """Split a line into cells, the empty ones included, with a point as the decimal mark."""
    if '"' not in line or len(line) >= csv.field_size_limit():
        if separator == ",":
            return [cell.strip() for cell in line.split(",")]
        cells = line.split(separator)
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    if separator == ",":  # In quotes, 1,234 may as well be a thousand.
        return [cell.strip() for cell in cells]
    return [_with_point(cell.strip().strip(",")) for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """Remove the empty cells at the end of a list, in place, and return it."""
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _with_point(cell: str) -> str:
    """Replace the decimal comma of a number by a point."""
    return cell.replace(",", ".") if "," in cell and _DECIMAL_COMMA.match(cell) else cell
