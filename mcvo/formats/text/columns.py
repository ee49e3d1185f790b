"""Tables whose header, if they have one, decides which column holds what."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats import limits
from mcvo.formats.text.decoding import decode_file, parse_number
from mcvo.formats.text.headers import Names, TableHeader, possible_headers
from mcvo.formats.text.rows import (
    Row,
    count_numbers,
    holds_data,
    is_spreadsheet_error,
    numbered_lines,
    split_at,
    split_cells,
    trimmed,
    without_comment,
)

_MAX_LINES_ABOVE = 100
"""The most title and comment lines that are searched for a header, or skipped, above the rows."""
_SAMPLE_ROWS = 200
"""The number of first rows from which a table's width, index and time unit are inferred."""
_FEW_COLUMNS = 4
"""A header with at most this many known columns does not determine the rows' width."""


@dataclass(frozen=True)
class ColumnLayout:
    """The columns of one kind of table, and how its rows are told from titles."""

    columns: Mapping[str, Names]
    """The patterns of the column's name, for each key."""
    has_names: bool = False
    """Whether cells may be names, and so may contain a #."""
    is_data: Callable[[list[str]], bool] = lambda cells: count_numbers(cells) >= 4
    """Tests whether a line is certainly a row, so that no header can follow it."""
    may_be_data: Callable[[list[str]], bool] = holds_data
    """Tests whether a line at the top is to be read as a row, and not skipped as a title."""


class Columns:
    """A table's rows, and the column in which its header puts each key of a layout."""

    def __init__(self, path: Path, layout: ColumnLayout) -> None:
        self.path = path
        self.layout = layout
        self._text, self.is_code_page_guessed = decode_file(path, limits.MAX_TABLE_BYTES)
        self.header = self._find_header()
        self.sample = list(islice(self._rows(), _SAMPLE_ROWS))
        """The first rows, up to `_SAMPLE_ROWS`."""
        self.width = len(self.sample[0].cells) if self.sample else 0
        if self.header:
            self.header = self.header.aligned_to_rows(self.width, self.has_index)
        self.column_indices = self.header.column_indices if self.header else {}
        """The column index of each key that the header names."""

    @property
    def has_index(self) -> bool:
        """Whether the first column counts the rows, from 0 or from 1."""
        first = [row.cells[0] for row in self.sample]
        return any(first == [str(start + i) for i in range(len(first))] for start in (0, 1))

    def __iter__(self) -> Iterator[Row]:
        """Yield the rows, and refuse one that has more cells than the header allows."""
        named = len(self.header.names) if self.header else 0
        # Columns may lack a name, but they may not be the halves of numbers with decimal commas.
        has_points = any("." in cell for row in self.sample for cell in row.cells)
        widest = max(named, self.width if has_points else 0)
        is_checked = len(self.column_indices) > _FEW_COLUMNS
        for row in self._rows():
            if is_checked and len(row.cells) > widest:
                raise row.error(
                    f"{len(row.cells)} columns where the header has {named}; "
                    "use a point as the decimal mark, and quote text that has a comma"
                )
            yield row

    def commented_rows(self) -> Iterator[Row]:
        """Yield the lines that begin with # but are as wide as the header, split with their #."""
        for number, line in numbered_lines(self._text):
            if self.header and number > self.header.row.line and not self._cells(line):
                cells = self._cells(line.replace("#", "\0", 1))
                if len(cells) > max(self.column_indices.values()):
                    yield Row(self.path, number, [cell.replace("\0", "#") for cell in cells])

    def has_columns(self, keys: Sequence[str]) -> bool:
        """Return whether the header has a column for each of the keys."""
        return all(key in self.column_indices for key in keys)

    def find(self, keys: Sequence[str], start: int = 0) -> list[int]:
        """Return the column index of each key, by the header.

        If the header lacks some keys but contradicts none, they are in order from column `start`.
        """
        if self.has_columns(keys):
            return [self.column_indices[key] for key in keys]
        usual = {key: start + i for i, key in enumerate(keys)}
        is_reordered = any(
            usual.get(key, column) != column for key, column in self.column_indices.items()
        )
        if self.header and len(self.header.names) == self.width and is_reordered:
            raise self.missing(keys)
        return list(usual.values())

    def missing(self, keys: Sequence[str]) -> InputError:
        """Return an error that says which of the columns the header lacks."""
        expected = f"name the columns {', '.join(keys)}, each once"
        if not self.header:
            return InputError(f"{self.path} has no header; {expected}")
        lacking = ", ".join(key for key in keys if key not in self.column_indices)
        return self.header.row.error(f"the header has no single column for {lacking}; {expected}")

    def select(self, row: Row, columns: Sequence[int]) -> list[str]:
        """Return some cells of a row, converted to SI units where the header states others."""
        row.require(max(columns) + 1)
        scales = self.header.scales if self.header else {}
        if not scales:
            return [row.cells[column] for column in columns]
        return [_scaled(row.cells[column], scales.get(column)) for column in columns]

    def _find_header(self) -> TableHeader | None:
        """Find the line above the rows that names the most columns; of several, the last."""
        above = deque[tuple[int, str]](maxlen=_MAX_LINES_ABOVE)
        titles = 0
        first_row: list[str] = []
        for number, line in numbered_lines(self._text):
            cells = split_cells(without_comment(line, self.layout.has_names))
            titles += bool(cells)
            if cells and self.layout.is_data(cells):
                first_row = cells
            if first_row or titles > _MAX_LINES_ABOVE:
                break
            above.append((number, line))
        found: list[TableHeader] = []
        characters = 0
        for number, line in reversed(above):
            characters += len(line)
            if characters > limits.MAX_HEADER_CHARACTERS:
                if found or not first_row or line.startswith("#"):
                    break
                raise Row(self.path, number, []).error(
                    f"the header is over the limit of {limits.MAX_HEADER_CHARACTERS:,} "
                    "characters; remove the columns that are not needed"
                )
            headers = possible_headers(Row(self.path, number, [line]), self.layout.columns)
            found += [
                header
                for header in headers
                if header.column_indices and not _is_prose(header, first_row)
            ]
        return max(found, key=lambda header: len(header.column_indices), default=None)

    def _rows(self) -> Iterator[Row]:
        """Return the rows below the header, without titles and repeated headers."""
        start = self.header.row.line if self.header else 0
        repeated = self.header.row.cells if self.header else None  # Where files were joined.

        def rows_below_header() -> Iterator[Row]:
            for number, line in numbered_lines(self._text):
                if number <= start:
                    continue
                cells = self._cells(line)
                if cells and cells != repeated:
                    yield Row(self.path, number, cells)

        rows = rows_below_header()
        for titles, row in enumerate(rows):
            if titles == _MAX_LINES_ABOVE or not self._is_title(row):
                return chain([row], rows)
        return rows

    def _is_title(self, row: Row) -> bool:
        is_data = self.layout.is_data(row.cells) or any(map(is_spreadsheet_error, row.cells))
        return not (is_data or self.layout.may_be_data(row.cells))

    def _cells(self, line: str) -> list[str]:
        """Split a line, trying the header's separator first: it keeps empty cells and spaces."""
        line = without_comment(line, self.layout.has_names)
        if line and self.header and self.header.separator:
            cells = split_at(line, self.header.separator)
            if len(cells) >= len(self.header.names) >= len(trimmed(cells)):
                return cells
        return split_cells(line)


def _is_prose(header: TableHeader, first_row: list[str]) -> bool:
    """Return whether a line with a word such as "time" is only a title, given the first row."""
    if not first_row or len(set(header.column_indices.values())) > _FEW_COLUMNS:
        return False
    if len(header.column_indices) == len(header.names):
        return False
    if not header.separator:
        return len(header.names) != len(first_row)
    if header.separator == "\t":  # `first_row` lacks the empty cells.
        return False
    if list(header.column_indices) != ["time"]:
        return False
    time_column = header.column_indices["time"]
    return not count_numbers(first_row[time_column : time_column + 1])


def _scaled(cell: str, scale: float | None) -> str:
    if scale is None:
        return cell
    number = parse_number(cell)
    return cell if number is None else repr(number * scale)
