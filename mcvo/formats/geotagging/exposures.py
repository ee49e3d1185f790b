"""The times at which a mapping camera took its pictures."""

import logging
import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath

from mcvo.errors import InputError
from mcvo.formats.text.columns import ColumnLayout, Columns
from mcvo.formats.text.decoding import parse_number
from mcvo.formats.text.rows import Row, count_numbers, is_spreadsheet_error
from mcvo.formats.text.times import SECOND, TIME, TimeColumn, infer_unit, unix_unit, warn_if_rounded

log = logging.getLogger("mcvo")
_PICTURE = re.compile(r"\.(jpe?g|tiff?|png|bmp|dng|raw|nef|arw|cr[23])\Z", re.IGNORECASE)
_LAYOUT = ColumnLayout(
    {
        "image": (
            r"(image|img|picture|photo|(source_?)?file)_?(file)?_?(name|path)",
            r"image|img|picture|photo|(source_?)?file",
            r"name|label|path",
        ),
        "time": TIME,
    },
    has_names=True,
    is_data=lambda cells: any(map(_PICTURE.search, cells)),
    may_be_data=lambda cells: len(cells) > 1 and count_numbers(cells[:2]) > 0,
)


def read_exposures(path: Path, clock_ns: int | None = None) -> dict[str, int]:
    """Return each picture's exposure time in nanoseconds, by its name without folders.

    `clock_ns` is any time on the pictures' clock. If that is Unix time, or is not known, times of a
    Unix time's size in milliseconds or microseconds need no header to say so.
    """
    table = _open(path)
    is_unix = clock_ns is None or unix_unit(clock_ns) == 1
    time = (
        TimeColumn.of(table, table.column_indices["time"])
        if "time" in table.column_indices
        else None
    )
    skips_index = bool(
        table.sample and table.has_index and count_numbers(table.sample[0].cells) > 1
    )
    start = int(skips_index)
    rows = [_time_and_name(table, row, time, start=start, is_unix=is_unix) for row in table]
    if not rows:
        raise InputError(
            f"{path} lists no pictures; expected rows such as 'IMG_1.JPG, 1750000001.25'"
        )
    first: dict[str, Row] = {}
    for row in rows:
        name = _bare_name(row)
        earlier = first.setdefault(name, row)
        if earlier.time_ns() != row.time_ns():
            in_two_folders = earlier.cells[1] != row.cells[1]
            remedy = "OpenDroneMap knows no folders, so rename" if in_two_folders else "keep"
            raise row.error(f"{name!r:.60} has another time in line {earlier.line}; {remedy} one")
    exposures = {name: row.time_ns() for name, row in first.items()}
    warn_if_rounded(list(first.values()), list(exposures.values()))
    non_ascii = [name for name in first if not name.isascii()]
    if non_ascii and table.is_code_page_guessed:
        log.warning(
            f"{path} is not in UTF-8, so its code page is a guess, Windows-1252, and so are "
            f"{len(non_ascii)} names such as {non_ascii[0]!r:.60}; check them, or save it as UTF-8"
        )
    return exposures


def _open(path: Path) -> Columns:
    """Open the table. If it lists picture files, a first row such as "Flight 12" is a title."""
    table = Columns(path, _LAYOUT)
    if table.header or not any(_LAYOUT.is_data(row.cells) for row in table.sample):
        return table
    return Columns(path, replace(_LAYOUT, may_be_data=_has_long_number))


def _has_long_number(cells: list[str]) -> bool:
    return any(len(cell) > 8 and parse_number(cell) is not None for cell in cells[:2])


def _time_and_name(
    table: Columns, row: Row, time: TimeColumn | None, start: int, is_unix: bool
) -> Row:
    """Reduce a row to its time and name: without a header, the first number and the first name."""
    filled = [column for column in range(start, len(row.cells)) if row.cells[column]]
    numbers = [column for column in filled if parse_number(row.cells[column]) is not None]
    if time is None:
        if not numbers or (numbers[0] not in filled[:2]):
            raise _bad_row_error(row)
        time = TimeColumn(numbers[0])
    column = _name_column(table, row, sorted(set(filled) - set(numbers)))
    exposure = time.first(row, table.select(row, [column]))
    exposure.name(1)
    value = exposure.numbers(0, 1)[0]
    exposure = replace(exposure, ns_per_unit=time.ns_per_unit or infer_unit(value, is_unix))
    is_whole_seconds = exposure.ns_per_unit == SECOND and exposure.cells[0].isdecimal()
    header_width = len(table.header.names) if table.header and "time" in table.column_indices else 0
    following = row.cells[time.column + 1 : time.column + 2]
    if is_whole_seconds and len(row.cells) > header_width and "".join(following).isdecimal():
        raise row.error(
            f"{exposure.cells[0]:.40} and {following[0]:.40} may be one time; write it with a "
            "decimal point, or add a header such as image,sec,nanosec"
        )
    return exposure


def _name_column(table: Columns, row: Row, words: list[int]) -> int:
    """Return the column of a picture's name. `words` are the columns that hold no number."""
    if table.has_columns(["image", "time"]):
        return table.column_indices["image"]
    if not words:
        raise _bad_row_error(row)
    return next((column for column in words if _PICTURE.search(row.cells[column])), words[0])


def _bad_row_error(row: Row) -> InputError:
    cells = [cell for cell in row.cells if cell][:2]
    remedy = "write a time as a number with a decimal point, and a name without spaces"
    if len(cells) < 2:
        remedy = "add what is missing, or remove the row"
    if any(map(is_spreadsheet_error, cells)):
        remedy = "mend or remove the row"
    return row.error(f"{cells!r:.90} is not a picture's name and a time; {remedy}")


def _bare_name(row: Row) -> str:
    name = PureWindowsPath(row.cells[1]).name
    if not name or re.search(r"\s", name) or name[0] in "#=+-@":
        raise row.error(
            f"rename {name or row.cells[1]!r:.60}: OpenDroneMap splits a name at a space and "
            "skips one that starts with #, and a spreadsheet takes =, +, - or @ for a formula"
        )
    return name
