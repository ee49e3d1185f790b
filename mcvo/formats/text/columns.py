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
_SAMPLE_ROWS = 200
_FEW_COLUMNS = 4
"""A line that names no more than these does not settle how wide the rows are."""


@dataclass(frozen=True)
class ColumnLayout:
    """What a kind of table holds."""

    columns: Mapping[str, Names]
    has_names: bool = False
    """Whether cells may be names, and so hold a #."""
    is_data: Callable[[list[str]], bool] = lambda cells: count_numbers(cells) >= 4
    """Whether a line is certain to be a row, so that no header can follow."""
    may_be_data: Callable[[list[str]], bool] = holds_data
    """Whether a line at the top is to be read as a row, and not passed over as a title."""


class Columns:
    """A table's rows, and the column in which its header puts each thing of a layout."""

    def __init__(self, path: Path, layout: ColumnLayout) -> None:
        self.path = path
        self.layout = layout
        self._text, self.is_code_page_guessed = decode_file(path, limits.MAX_TABLE_BYTES)
        self.header = self._find_header()
        self.sample = list(islice(self._rows(), _SAMPLE_ROWS))
        """The first rows."""
        self.width = len(self.sample[0].cells) if self.sample else 0
        if self.header:
            self.header = self.header.fitted(self.width, self.has_index)
        self.places = self.header.places if self.header else {}

    @property
    def has_index(self) -> bool:
        """Whether the first column counts the rows, from 0 or from 1."""
        first = [row.cells[0] for row in self.sample]
        return any(first == [str(start + i) for i in range(len(first))] for start in (0, 1))

    def __iter__(self) -> Iterator[Row]:
        """Refuses a row whose cells have slipped from under the header."""
        named = len(self.header.names) if self.header else 0
        # Columns may lack a name, but they may not be the halves of numbers with decimal commas.
        has_points = any("." in cell for row in self.sample for cell in row.cells)
        widest = max(named, self.width if has_points else 0)
        is_checked = len(self.places) > _FEW_COLUMNS
        for row in self._rows():
            if is_checked and len(row.cells) > widest:
                raise row.error(
                    f"{len(row.cells)} columns where the header has {named}; "
                    "use a point as the decimal mark, and quote text that has a comma"
                )
            yield row

    def commented_rows(self) -> Iterator[Row]:
        """The lines that begin with # but are as wide as the header, split with their #."""
        for number, line in numbered_lines(self._text):
            if self.header and number > self.header.row.line and not self._cells(line):
                cells = self._cells(line.replace("#", "\0", 1))
                if len(cells) > max(self.places.values()):
                    yield Row(self.path, number, [cell.replace("\0", "#") for cell in cells])

    def names_all(self, keys: Sequence[str]) -> bool:
        """Whether the header has a column for each of these."""
        return all(key in self.places for key in keys)

    def find(self, keys: Sequence[str], start: int = 0) -> list[int]:
        """The column of each key, by the header.

        If that lacks some but contradicts none, they are in their order from column `start` on.
        """
        if self.names_all(keys):
            return [self.places[key] for key in keys]
        usual = {key: start + i for i, key in enumerate(keys)}
        moved = any(usual.get(key, place) != place for key, place in self.places.items())
        if self.header and len(self.header.names) == self.width and moved:
            raise self.missing(keys)
        return list(usual.values())

    def missing(self, keys: Sequence[str]) -> InputError:
        """An error, to be raised, that says which of the columns the header lacks."""
        expected = f"name the columns {', '.join(keys)}, each once"
        if not self.header:
            return InputError(f"{self.path} has no header; {expected}")
        lacking = ", ".join(key for key in keys if key not in self.places)
        return self.header.row.error(f"the header has no single column for {lacking}; {expected}")

    def select(self, row: Row, places: Sequence[int]) -> list[str]:
        """Some cells of a row, in metres and radians where the header states another unit."""
        row.require(max(places) + 1)
        scales = self.header.scales if self.header else {}
        if not scales:
            return [row.cells[place] for place in places]
        return [_scaled(row.cells[place], scales.get(place)) for place in places]

    def _find_header(self) -> TableHeader | None:
        """Of the lines above the rows, the last of those that name the most columns."""
        above = deque[tuple[int, str]](maxlen=_MAX_LINES_ABOVE)
        titles = 0
        first: list[str] = []
        for number, line in numbered_lines(self._text):
            cells = split_cells(without_comment(line, self.layout.has_names))
            titles += bool(cells)
            if cells and self.layout.is_data(cells):
                first = cells
            if first or titles > _MAX_LINES_ABOVE:
                break
            above.append((number, line))
        found: list[TableHeader] = []
        characters = 0
        for number, line in reversed(above):
            characters += len(line)
            if characters > limits.MAX_HEADER_CHARACTERS:
                if found or not first or line.startswith("#"):
                    break
                raise Row(self.path, number, []).error(
                    f"the header is over the limit of {limits.MAX_HEADER_CHARACTERS:,} "
                    "characters; remove the columns that are not needed"
                )
            headers = possible_headers(Row(self.path, number, [line]), self.layout.columns)
            found += [each for each in headers if each.places and not _is_prose(each, first)]
        return max(found, key=lambda header: len(header.places), default=None)

    def _rows(self) -> Iterator[Row]:
        start = self.header.row.line if self.header else 0
        repeated = self.header.row.cells if self.header else None  # Where files were joined.
        rows = (
            Row(self.path, number, cells)
            for number, line in numbered_lines(self._text)
            if number > start and (cells := self._cells(line)) and cells != repeated
        )
        for titles, row in enumerate(rows):
            if titles == _MAX_LINES_ABOVE or not self._is_title(row):
                return chain([row], rows)
        return rows

    def _is_title(self, row: Row) -> bool:
        is_data = self.layout.is_data(row.cells) or any(map(is_spreadsheet_error, row.cells))
        return not (is_data or self.layout.may_be_data(row.cells))

    def _cells(self, line: str) -> list[str]:
        """The header's separator goes first: it keeps empty cells and those with spaces."""
        line = without_comment(line, self.layout.has_names)
        if line and self.header and self.header.separator:
            cells = split_at(line, self.header.separator)
            if len(cells) >= len(self.header.names) >= len(trimmed(cells)):
                return cells
        return split_cells(line)


def _is_prose(header: TableHeader, first: list[str]) -> bool:
    """Whether a line with a word such as "time" is a title, to judge by the first row."""
    if not first or len(set(header.places.values())) > _FEW_COLUMNS:
        return False
    if len(header.places) == len(header.names):
        return False
    if not header.separator:
        return len(header.names) != len(first)
    if header.separator == "\t":  # `first` lacks the empty cells.
        return False
    return list(header.places) == ["time"] and not count_numbers(first[header.places["time"] :][:1])


def _scaled(cell: str, scale: float | None) -> str:
    if scale is None or (number := parse_number(cell)) is None:
        return cell
    return repr(number * scale)
