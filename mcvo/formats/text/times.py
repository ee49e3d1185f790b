"""The time column of a table: its unit, its fraction in a column apart, and lost digits."""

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
TIME: Names = (
    r"(.*_)?header_stamp",
    r"t|ts|time|(time_?)?stamp",
    r"(?!exposure_time$|shutter|date_?time).*(time|stamp|epoch).*",
    r"exposure_time|utc|unix|gps|tv",
)
_UNIX_SECONDS = (9e8, 4.2e9)
"""The years 1998 to 2103."""
_MAX_SECONDS = 1e11
_DAY_S = 86_400
_PERIOD_RANGE = 5000
"""The ratio of the longest likely period of a sensor to the shortest."""


@dataclass(frozen=True)
class TimeColumn:
    """Where a table has its times, and in which unit."""

    place: int
    ns_per_unit: int | None = None
    """As the header states it."""
    fraction: tuple[int, int] | None = None
    """The column and the unit of the fraction of a second, if that stands apart."""

    @classmethod
    def of(cls, table: Columns, place: int) -> Self:
        """What a table's header says of the times in a column."""
        if not table.header or table.places.get("time") != place:
            return cls(place)
        names = table.header.names
        units = {
            other: TIME_UNITS[unit]
            for other, unit in enumerate(table.header.units)
            if unit in TIME_UNITS and names[other] in (names[place], "time")
        }
        whole = next((other for other in units if units[other] == SECOND), place)
        for other, unit in units.items():
            if other != whole and unit < SECOND and _are_parts(table.sample, whole, other, unit):
                return cls(whole, SECOND, (other, unit))
        return cls(place, units.get(place))

    @property
    def last_place(self) -> int:
        """The last column that the time needs."""
        return max(self.place, self.fraction[0] if self.fraction else 0)

    def unit(self, rows: Sequence[Row], small_unit: int, max_period_s: float) -> int:
        """The unit that the header states, or else the one that the times show.

        Unix times show it by their size. A clock that counts nanoseconds from power-on passes
        through those sizes too, and is told by its steps, which are at most `max_period_s`.
        `small_unit` is the unit of small whole numbers.
        """
        times = self._numbers(rows)
        if self.ns_per_unit or not times:
            return self.ns_per_unit or small_unit
        size = statistics.median(map(abs, times))
        step = _step(times)
        unit = unix_unit(size)
        if unit and step * unit <= max_period_s * SECOND:
            return unit
        if size > _MAX_SECONDS:
            return 1
        if any(time % 1 for time in times):
            return SECOND
        return 1 if step > _DAY_S else small_unit

    def with_unit(self, rows: Sequence[Row], small_unit: int, max_period_s: float) -> Self:
        """With its `unit`, and a warning if that was a guess that gives an unlikely rate."""
        unit = self.unit(rows, small_unit, max_period_s)
        times = self._numbers(rows)
        period_s = _step(times) * unit / SECOND
        is_likely = max_period_s / _PERIOD_RANGE <= period_s <= max_period_s
        is_guess = not self.ns_per_unit and not any(time % 1 or unix_unit(time) for time in times)
        if is_guess and period_s and not is_likely:
            log.warning(
                f"{rows[0].path}: the times are taken for {'nano' * (unit == 1)}seconds, which "
                f"puts the rows {period_s:g} s apart; name their unit in a header, as in time_us"
            )
        return replace(self, ns_per_unit=unit)

    def _numbers(self, rows: Sequence[Row]) -> list[float]:
        cells = [row.cells[self.place] for row in rows if len(row.cells) > self.place]
        return [time for time in map(parse_number, cells) if time is not None]

    def first(self, row: Row, cells: Sequence[str] = ()) -> Row:
        """A row of the time, in this column's unit, and then of `cells`."""
        row.require(self.last_place + 1)
        time = row.cells[self.place]
        if self.fraction:
            place, unit = self.fraction
            part = Row(row.path, row.line, row.cells[place:]).time_ns(unit)
            whole = Row(row.path, row.line, [time]).time_ns(SECOND)
            if not 0 <= part < SECOND or whole % SECOND:
                raise row.error(
                    f"{time:.40} and {row.cells[place]:.40} are not whole seconds and a fraction "
                    "of one; mend or remove the row"
                )
            time = f"{Decimal(whole + part).scaleb(-9):f}"
        return Row(row.path, row.line, [time, *cells], self.ns_per_unit or 1)


def unix_unit(time: float) -> int | None:
    """The nanoseconds in the unit that makes a number a Unix time of our days, if one does."""
    low, high = _UNIX_SECONDS
    units = (SECOND, 10**6, 10**3, 1)
    return next((unit for unit in units if low <= time * unit / SECOND <= high), None)


def evident_unit(time: float, is_unix: bool) -> int:
    """The unit of a time that stands alone, on a clock that is Unix time or is not."""
    unit = unix_unit(time) if is_unix else None
    return unit or (1 if abs(time) > _MAX_SECONDS else SECOND)


def warn_if_rounded(rows: Sequence[Row], times_ns: Sequence[int]) -> bool:
    """Warn of whole seconds that repeat, or that are Unix times with no digit for a fraction."""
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


def _step(times: Sequence[float]) -> float:
    return statistics.median([b - a for a, b in pairwise(sorted(times))] or [0])


def _are_parts(rows: Sequence[Row], whole: int, part: int, unit: int) -> bool:
    """Whether two columns are seconds and their fraction, and not the same time twice."""
    pairs = [
        (parse_number(row.cells[whole]) or 0, (parse_number(row.cells[part]) or 0) * unit / SECOND)
        for row in rows
        if len(row.cells) > max(whole, part)
    ]
    if any(seconds % 1 for seconds, _ in pairs):
        return False
    return not any(seconds and abs(seconds - other) < 1 for seconds, other in pairs[-1:])
