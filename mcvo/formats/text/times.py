"""The time column of a table: its unit, a separate column for the fraction, and lost digits."""

import logging
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise
from typing import Self

from mcvo.formats.text.columns import Columns
from mcvo.formats.text.decoding import parse_number
from mcvo.formats.text.headers import TIME_UNITS, Names
from mcvo.formats.text.rows import Row, last_digit

log = logging.getLogger("mcvo")
SECOND = 10**9
"""In nanoseconds."""
TIME: Names = (
    r"(.*_)?header_stamp",
    r"t|ts|time|(time_?)?stamp",
    r"(?!exposure_time$|shutter|date_?time).*(time|stamp|epoch).*",
    r"exposure_time|utc|unix|gps|tv",
)
_UNIX_SECONDS = (9e8, 4.2e9)
"""The range of plausible Unix times in seconds: the years 1998 to 2103."""
_MAX_SECONDS = 1e11
"""A time above this, about 3000 years in seconds, is taken to be in nanoseconds."""
_DAY_S = 86_400
"""In seconds. Whole-number times that step by more than a day are taken for nanoseconds."""
_PERIOD_RANGE = 5000
"""The ratio of the longest likely period of a sensor to the shortest."""


@dataclass(frozen=True)
class TimeColumn:
    """Where a table has its times, and in which unit."""

    column: int
    """The index of the time's column."""
    ns_per_unit: int | None = None
    """Nanoseconds per unit, if known."""
    fraction: tuple[int, int] | None = None
    """The column index and the nanoseconds per unit of a separate fraction of a second."""

    @classmethod
    def of(cls, table: Columns, column: int) -> Self:
        """Describe the times in a column, from the table's header."""
        if not table.header or table.column_indices.get("time") != column:
            return cls(column)
        names = table.header.names
        units = {
            other: TIME_UNITS[unit]
            for other, unit in enumerate(table.header.units)
            if unit in TIME_UNITS and names[other] in (names[column], "time")
        }
        whole = next((other for other in units if units[other] == SECOND), column)
        for other, unit in units.items():
            if (
                other != whole
                and unit < SECOND
                and _is_split_time(table.sample, whole, other, unit)
            ):
                return cls(whole, SECOND, (other, unit))
        return cls(column, units.get(column))

    @property
    def last_column(self) -> int:
        """The index of the last column that the time uses."""
        return max(self.column, self.fraction[0] if self.fraction else 0)

    def unit(self, rows: Sequence[Row], small_unit: int, max_period_s: float) -> int:
        """Return the nanoseconds per unit, as the header states or else as the times imply.

        The unit of Unix times follows from their size. A clock that counts nanoseconds from
        power-on reaches those sizes too, and is recognized by its steps, which are at most
        `max_period_s`. `small_unit` is the nanoseconds per unit assumed for small whole numbers.
        """
        times = self._numbers(rows)
        if self.ns_per_unit or not times:
            return self.ns_per_unit or small_unit
        size = statistics.median(map(abs, times))
        step = _median_step(times)
        unit = unix_unit(size)
        if unit and step * unit <= max_period_s * SECOND:
            return unit
        if size > _MAX_SECONDS:
            return 1
        if any(time % 1 for time in times):
            return SECOND
        return 1 if step > _DAY_S else small_unit

    def with_unit(self, rows: Sequence[Row], small_unit: int, max_period_s: float) -> Self:
        """Return a copy with its `unit` set. Warn if that is a guess with an unlikely rate."""
        unit = self.unit(rows, small_unit, max_period_s)
        times = self._numbers(rows)
        period_s = _median_step(times) * unit / SECOND
        is_likely = max_period_s / _PERIOD_RANGE <= period_s <= max_period_s
        is_guess = not self.ns_per_unit and not any(time % 1 or unix_unit(time) for time in times)
        if is_guess and period_s and not is_likely:
            unit_name = "nanoseconds" if unit == 1 else "seconds"
            log.warning(
                f"{rows[0].path}: the times are taken for {unit_name}, which "
                f"puts the rows {period_s:g} s apart; name their unit in a header, as in time_us"
            )
        return replace(self, ns_per_unit=unit)

    def _numbers(self, rows: Sequence[Row]) -> list[float]:
        cells = [row.cells[self.column] for row in rows if len(row.cells) > self.column]
        return [time for time in map(parse_number, cells) if time is not None]

    def first(self, row: Row, cells: Sequence[str] = ()) -> Row:
        """Return a row with the time first, in this column's unit, followed by `cells`."""
        row.require(self.last_column + 1)
        time = row.cells[self.column]
        if self.fraction:
            column, unit = self.fraction
            part = Row(row.path, row.line, row.cells[column:]).time_ns(unit)
            whole = Row(row.path, row.line, [time]).time_ns(SECOND)
            if not 0 <= part < SECOND or whole % SECOND:
                raise row.error(
                    f"{time:.40} and {row.cells[column]:.40} are not whole seconds and a fraction "
                    "of one; mend or remove the row"
                )
            time = f"{Decimal(whole + part).scaleb(-9):f}"
        return Row(row.path, row.line, [time, *cells], self.ns_per_unit or 1)


def unix_unit(time: float) -> int | None:
    """Return the nanoseconds per unit that make a number a plausible Unix time, if any do."""
    low, high = _UNIX_SECONDS
    units = (SECOND, 10**6, 10**3, 1)
    return next((unit for unit in units if low <= time * unit / SECOND <= high), None)


def infer_unit(time: float, is_unix: bool) -> int:
    """Return the nanoseconds per unit of a single time; `is_unix` describes its clock."""
    unit = unix_unit(time) if is_unix else None
    return unit or (1 if abs(time) > _MAX_SECONDS else SECOND)


def warn_if_rounded(rows: Sequence[Row], times_ns: Sequence[int]) -> bool:
    """Warn if the times seem rounded to whole seconds, and return whether they do.

    They do if they repeat, or if they are Unix times with no digit for a fraction.
    """
    if not rows or any(t_ns % SECOND for t_ns in times_ns):
        return False
    repeats = len(set(times_ns)) < len(times_ns)
    has_fractions = any(last_digit(row.cells[0]) * row.ns_per_unit < SECOND for row in rows)
    if not repeats and (has_fractions or unix_unit(times_ns[0]) != 1):
        return False
    log.warning(
        f"{rows[0].path}: all times are whole seconds, such as {rows[0].cells[0]:.40} in line "
        f"{rows[0].line}; if a spreadsheet rounded them, use the original file"
    )
    return True


def _median_step(times: Sequence[float]) -> float:
    return statistics.median([b - a for a, b in pairwise(sorted(times))] or [0])


def _is_split_time(rows: Sequence[Row], whole: int, part: int, unit: int) -> bool:
    """Return whether two columns are seconds and their fraction, and not the same time twice."""
    pairs = [
        (parse_number(row.cells[whole]) or 0, (parse_number(row.cells[part]) or 0) * unit / SECOND)
        for row in rows
        if len(row.cells) > max(whole, part)
    ]
    if any(seconds % 1 for seconds, _ in pairs):
        return False
    return not any(seconds and abs(seconds - other) < 1 for seconds, other in pairs[-1:])
