"""The one place where users' text is decoded: plain text, YAML and tables, as people save them."""

import codecs
import csv
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mcvo.arrays import Floats
from mcvo.errors import InputError
from mcvo.formats import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in place of a space or a minus, and invisible marks.
_PLAIN = {0xA0: " ", 0x202F: " ", 0x2212: "-", 0xFEFF: "", 0x200B: "", 0x1A: ""}
_MAX_HEADER_CHARACTERS = 20_000
_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,3})?\Z", re.ASCII)
_PLAIN_NANOSECONDS = re.compile(r"[0-8]?[0-9]{1,18}\Z")


def read_text(path: Path, max_bytes: int = limits.MAX_DOCUMENT_BYTES) -> str:
    """A file's text with \\n line ends, from UTF-8, UTF-16, UTF-32 or a Windows code page."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file in it")
    try:
        with path.open("rb") as file:
            data = b"" if (large := path.stat().st_size > max_bytes) else file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from error
    if large or len(data) > max_bytes:
        raise InputError(f"{path} is over the limit of {max_bytes >> 20} MB for this kind of file")
    text = _decode(data).rstrip("\0")  # A power loss leaves zeros at the end of a file.
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save it as plain text in UTF-8")
    text = text.replace("\r\n", "\n").replace("\r", "\n").translate(_PLAIN)
    return re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text  # Pasted from Markdown.


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    for zeros, encoding in ((data[1:16:2], "utf-16-le"), (data[0:16:2], "utf-16-be")):
        if len(zeros) > 1 and not any(zeros):
            return data.decode(encoding, errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")  # Keys and numbers are ASCII in any case.


def parse_number(value: object) -> float | None:
    """The finite number that a value is or spells, and otherwise None."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    text = str(value).strip()
    return float(text) if _NUMBER.match(text) and math.isfinite(float(text)) else None


def natural_order(name: object) -> list[str | int]:
    """A sort key that puts cam2 before cam10."""
    parts = re.split(r"([0-9]+)", str(name))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def load_yaml(path: Path) -> Any:
    """The content of a YAML file, OpenCV's dialect included. An empty file gives None."""
    text = read_text(path)
    for tab_width in (4, 3, 8) if "\t" in text else ():  # The editor's tab width is not on record.
        with suppress(InputError):
            return _parse_yaml(text.expandtabs(tab_width), path)
    return _parse_yaml(text.expandtabs(2), path)


def _parse_yaml(text: str, path: Path) -> Any:
    text = re.sub(r"(?mi)^ *%YAML.*", "", text)
    text = re.sub(r"\n--- *\Z", "", text.rstrip())  # As `ros2 topic echo --once` ends.
    text = re.sub(r"(?m)^( *[A-Za-z_][\w.]*):(?=[-+.\d\"\[!])", r"\1: ", text)
    try:
        _check_extent(text, path)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        quoted = [*text.split("\n"), ""][line].strip()[:60]
        raise InputError(
            f"{path}, line {line + 1} ({quoted!r}): not valid YAML: {error.problem}"
        ) from error
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        raise InputError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from error


class _Loader(yaml.SafeLoader):
    """Takes OpenCV's tags and 1e-3, and refuses a key that is given two values."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen: dict[str, object] = {}
        for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
            named = isinstance(key, yaml.ScalarNode) and key.value != "<<"
            if named and seen.setdefault(key.value, value.value) != value.value:
                problem = f"{key.value} is given twice; remove one"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


yaml.add_multi_constructor(
    "tag:yaml.org,2002:opencv-", lambda loader, _, node: loader.construct_mapping(node), _Loader
)
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", _NUMBER, list("-+.0123456789"))


def _check_extent(text: str, path: Path) -> None:
    """Refuse deep nesting, and aliases that multiply, before anything is built."""
    count, opened, sizes = 0, list[tuple[str | None, int]](), dict[str | None, int]()
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            sizes[event.anchor] = limits.MAX_VALUES  # Inside itself, it has no end.
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = count - start
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > limits.MAX_NESTING:
            raise InputError(f"{path} is nested past the limit of {limits.MAX_NESTING} levels")
        if count > limits.MAX_VALUES:
            raise InputError(f"{path} expands past the limit of {limits.MAX_VALUES} values")


@dataclass(frozen=True, slots=True)
class Row:
    """One line of a table. Its methods name the file and the line when a cell is wrong."""

    path: Path
    line: int
    cells: list[str]

    def error(self, problem: str) -> InputError:
        """An error, to be raised, that points at this row."""
        return InputError(f"{self.path}, line {self.line}: {problem}")

    def numbers(self, start: int, count: int, *, finite: bool = True) -> Floats:
        """`count` numbers from column `start` on, counted from 0."""
        cells = self.cells[start : start + count]
        if len(cells) < count:
            raise self.error(f"{len(self.cells)} columns where {start + count} are needed")
        if all(map(_NUMBER.match, cells)) and math.isfinite(sum(usual := list(map(float, cells)))):
            return np.array(usual, float)
        values = [parse_number(cell) for cell in cells]
        for cell, value in zip(cells, values, strict=True):
            if value is None and (finite or cell.lower().lstrip("+-") not in ("nan", "inf")):
                raise self.error(f"{cell[:40]!r} is not a finite number; mend or remove the row")
        return np.array(values, float)

    def time_ns(self, ns_per_unit: int = 1) -> int:
        """The time in the first column, with no rounding on the way."""
        if ns_per_unit == 1 and _PLAIN_NANOSECONDS.match(self.cells[0]):
            return int(self.cells[0])
        self.numbers(0, 1)
        time = Decimal(self.cells[0])
        if abs(time) * ns_per_unit >= 2**63:
            raise self.error(f"the time {self.cells[0][:40]} is too large; check its unit")
        if ns_per_unit == 1 and abs(time) < 10**11 and time % 1:
            raise self.error(f"the time {self.cells[0][:40]} is not in nanoseconds; convert it")
        last_digit_ns = Decimal(ns_per_unit).scaleb(int(time.as_tuple().exponent))
        if last_digit_ns > 10**9 and time * ns_per_unit > 10**17:
            raise self.error(
                f"the time {self.cells[0]} has lost its digits, as happens in a spreadsheet; "
                "use the original file"
            )
        return round(time * ns_per_unit)


def read_rows(path: Path, max_bytes: int = limits.MAX_TABLE_BYTES) -> Iterator[Row]:
    """The rows of a table split by commas, semicolons, tabs or spaces, less blanks and comments."""
    for number, line in enumerate(read_text(path, max_bytes).split("\n"), 1):
        cells = _split(line.partition("#")[0].strip())
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(path, number, cells)


def read_table(path: Path, max_bytes: int = limits.MAX_TABLE_BYTES) -> Iterator[Row]:
    """The rows from the first that holds data: titles and headers are passed over."""
    return dropwhile(lambda row: not _holds_data(row.cells), read_rows(path, max_bytes))


def read_header(path: Path, max_bytes: int = limits.MAX_TABLE_BYTES) -> list[str]:
    """The cells of the last line above a table's data, be it a comment or not, in lower case."""
    header: list[str] = []
    for line in read_text(path, max_bytes)[:_MAX_HEADER_CHARACTERS].split("\n"):
        if _holds_data(_split(line.partition("#")[0].strip())):
            break
        if any(cells := _split(line.replace("#", "").strip().lower())):
            header = cells
    return header


def _holds_data(cells: list[str]) -> bool:
    """A first row whose first cell is spoilt must not pass for a header."""
    long_numbers = sum(bool(re.match(r"[-+]?[\d.,]{6}", cell)) for cell in cells)
    return bool(cells) and (parse_number(cells[0]) is not None or 2 * long_numbers >= len(cells))


def _split(line: str) -> list[str]:
    separator = next((mark for mark in ";\t," if mark in line), None)
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split() if separator == "\t" else line.split(separator)
    if separator != ",":  # Then a comma can only be a decimal one.
        return [cell.strip(" ,").replace(",", ".") for cell in cells]
    return [cell.strip() for cell in cells]
