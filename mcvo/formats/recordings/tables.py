"""Read and write the data.csv of an IMU or a GNSS unit in a EuRoC folder."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from mcvo.errors import InputError
from mcvo.formats.text.columns import ColumnLayout, Columns
from mcvo.formats.text.headers import Names
from mcvo.formats.text.rows import Row, trimmed
from mcvo.formats.text.times import TIME, TimeColumn, warn_if_rounded
from mcvo.formats.trajectories import POSE_COLUMNS
from mcvo.formats.transforms import pose_from_quaternion, quaternion
from mcvo.geometry.poses import covariance_from_ros, covariance_to_ros
from mcvo.measurements import GnssFix, GnssPose, ImuSample, Measurement

_COVARIANCE = re.compile(r"(.*_)?cov(?!.*type$).*|c_?\d+")


@dataclass(frozen=True)
class SensorTable:
    """The folder of a sensor, the header of its data.csv, and the reader of one row."""

    folder: str
    header: str
    parse: Callable[[Row], Measurement]
    names: Mapping[str, Names] = field(default_factory=dict, compare=False)
    """What other tools call the columns, in this table's order."""
    covariances: int = 0
    """The number of covariance elements that follow the named columns."""
    max_period_s: float = 3.0
    """Rows that seem further apart than this have their times in a finer unit."""

    def rows(self, path: Path) -> Iterator[Row]:
        """Yield a file's rows, with the columns in this table's order. `parse` validates each."""
        table = Columns(path, ColumnLayout(self.names))
        if not table.sample:
            return
        time_column, *columns = self._columns(table)
        time = TimeColumn.of(table, time_column).with_unit(table.sample, 1, self.max_period_s)
        _check_times(table, time)
        is_named = table.has_columns(list(self.names))
        for row in table:
            present = _present_columns(row, columns)
            if not present or len(row.cells) <= time.last_column:
                yield replace(row, cells=row.cells[:1])  # It was cut short.
                continue
            unnamed = [] if is_named else row.cells[max(columns) + 1 :]
            yield time.first(row, trimmed([*table.select(row, present), *unnamed]))

    def _columns(self, table: Columns) -> list[int]:
        """Return the file's column for each of this table's, followed by the covariance's."""
        keys = list(self.names)
        widths = (len(keys), len(keys) + self.covariances)
        skips_index = table.width - 1 in widths and table.has_index
        columns = table.find(keys, int(skips_index))
        following = list(range(max(columns) + 1, max(columns) + 1 + self.covariances))
        if not self.covariances or not table.header or not table.has_columns(keys):
            return columns + following
        names = table.header.names
        found = [column for column, name in enumerate(names) if _COVARIANCE.fullmatch(name)]
        if not found:
            # If the header ends after the named columns, the covariance may follow unnamed.
            return columns + following if len(names) == following[0] else columns
        if len(found) != self.covariances:
            raise table.header.row.error(
                f"the header names {len(found)} covariances; give all {self.covariances} "
                "of the matrix, in row order"
            )
        return columns + sorted(found, key=lambda column: _number_in(names[column]))


def _present_columns(row: Row, columns: list[int]) -> list[int]:
    """Return the columns up to the first one that a row is too short for."""
    return list(takewhile(lambda column: column < len(row.cells), columns))


def _number_in(name: str) -> int:
    """Return the digits in a name as a number, which orders both cov_12 and covariance[5]."""
    return int(re.sub(r"[^0-9]", "", name) or 0)


def _check_times(table: Columns, time: TimeColumn) -> None:
    """Warn of rounded times. A row that has no time is rejected later, when it is parsed."""
    with suppress(InputError):
        rows = [time.first(row) for row in table.sample]
        warn_if_rounded(rows, [row.time_ns() for row in rows])


def _imu_sample(row: Row) -> ImuSample:
    if len(row.cells) != 7:
        raise row.error(f"{len(row.cells)} columns; expected time, 3 of gyroscope, 3 of force")
    values = row.numbers(1, 6, finite=False)
    return ImuSample(row.time_ns(), values[:3], values[3:])


def _gnss_pose(row: Row) -> GnssPose:
    T = pose_from_quaternion(row.numbers(1, 3), row.numbers(4, 4))
    if T is None:
        raise row.error("qx, qy, qz and qw are not a unit quaternion")
    covariance = row.numbers(8, 36, finite=False).reshape(6, 6)
    return GnssPose(row.time_ns(), T, covariance_from_ros(covariance, T))


def _gnss_fix(row: Row) -> GnssFix:
    latitude, longitude, height = row.numbers(1, 3, finite=False).tolist()
    covariance = row.numbers(5, 9, finite=False).reshape(3, 3) if len(row.cells) > 5 else None
    status = int(row.numbers(4, 1)[0])
    return GnssFix(row.time_ns(), latitude, longitude, height, covariance=covariance, status=status)


def _angular_velocity(axis: str) -> Names:
    spelt_out = rf"(.*_)?(gyr|omega|ang(ular)?_?(vel|rate)).*{axis}"
    return rf"[wg]_?{axis}", spelt_out, rf"w_.*{axis}", rf"(w|g(?!rav)|ang).*{axis}"


def _acceleration(axis: str) -> Names:
    spelt_out = rf"(?!ang)(.*_)?acc.*{axis}"
    return rf"a_?{axis}", spelt_out, rf"a_.*{axis}", rf"(a(?!ng)|lin).*{axis}"


def _covariance_columns(size: int) -> str:
    return ",".join(f"cov_{i}{j}" for i in range(size) for j in range(size))


IMU = SensorTable(
    "imu0",
    "#timestamp [ns],"
    + ",".join(f"w_RS_S_{axis} [rad s^-1]" for axis in "xyz")
    + "".join(f",a_RS_S_{axis} [m s^-2]" for axis in "xyz"),
    _imu_sample,
    {
        "time": TIME,
        **{f"w{axis}": _angular_velocity(axis) for axis in "xyz"},
        **{f"a{axis}": _acceleration(axis) for axis in "xyz"},
    },
    max_period_s=0.2,
)
POSES = SensorTable(
    "gnss_pose0",
    f"#mcvo_format 1\n#timestamp [ns],x [m],y [m],z [m],qx,qy,qz,qw,{_covariance_columns(6)}",
    _gnss_pose,
    POSE_COLUMNS,
    covariances=36,
)
FIXES = SensorTable(
    "gnss_fix0",
    "#mcvo_format 1\n#timestamp [ns],latitude [deg],longitude [deg],height [m],status,"
    + _covariance_columns(3),
    _gnss_fix,
    {
        "time": TIME,
        "latitude": ("lat(itude)?", "(.*_)lat(itude)?"),
        "longitude": ("lon(g|gitude)?|lng", "(.*_)lon(g|gitude)?"),
        "height": (".*ellips.*", "h|height|alt(itude)?", "(.*_)(height|alt(itude)?)"),
        "status": ("status", "(.*_)status"),
    },
    covariances=9,
)


def to_row(measurement: ImuSample | GnssPose | GnssFix) -> tuple[SensorTable, str]:
    """Return the table in which a measurement belongs, and its line there."""
    match measurement:
        case ImuSample(_, gyro, accel):
            table = IMU
            values = [*gyro, *accel]
        case GnssPose(_, T, covariance):
            table = POSES
            values = [*T[:3, 3], *quaternion(T), *covariance_to_ros(covariance, T).ravel()]
        case GnssFix(_, latitude, longitude, height, fix_covariance, status):
            table = FIXES
            values = [latitude, longitude, height, status]
            if fix_covariance is not None:
                values += list(np.ravel(fix_covariance))
    return table, ",".join(map(str, [measurement.t_ns, *values]))
