"""The data.csv of an IMU or a GNSS unit in a EuRoC folder, in both directions."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mcvo.formats.text import Row, read_header, read_table
from mcvo.formats.transforms import pose_from_quaternion, quaternion
from mcvo.geometry.poses import covariance_from_ros, covariance_to_ros
from mcvo.measurements import GnssFix, GnssPose, ImuSample, Measurement


@dataclass(frozen=True)
class Table:
    """The folder of a sensor, the header of its data.csv, and the reader of one row."""

    folder: str
    header: str
    parse: Callable[[Row], Measurement]
    names: tuple[str, ...] = ()
    """A pattern for each column's name, where other tools write the table in their own order."""

    def rows(self, path: Path) -> Iterator[Row]:
        """A file's rows, with the columns in this table's order if its header names them all."""
        header = [re.sub(r"\s*[\[(].*", "", cell) for cell in read_header(path)]
        found = [[i for i, c in enumerate(header) if re.fullmatch(n, c)] for n in self.names]
        order = [columns[0] for columns in found if len(columns) == 1]
        for row in read_table(path):
            named = order and len(order) == len(found) and len(row.cells) > max(order)
            yield replace(row, cells=[row.cells[i] for i in order]) if named else row


def _imu_sample(row: Row) -> ImuSample:
    if len(row.cells) != 7:
        raise row.error(f"{len(row.cells)} columns; expected time, 3 of gyroscope, 3 of force")
    values = row.numbers(1, 6, finite=False)
    return ImuSample(row.time_ns(), values[:3], values[3:])


def _gnss_pose(row: Row) -> GnssPose:
    T = pose_from_quaternion(row.numbers(1, 3), row.numbers(4, 4))
    if T is None:
        raise row.error("columns 5 to 8 are not a unit quaternion")
    covariance = row.numbers(8, 36, finite=False).reshape(6, 6)
    return GnssPose(row.time_ns(), T, covariance_from_ros(covariance, T))


def _gnss_fix(row: Row) -> GnssFix:
    latitude, longitude, height = row.numbers(1, 3, finite=False).tolist()
    covariance = row.numbers(5, 9, finite=False).reshape(3, 3) if len(row.cells) > 5 else None
    status = int(row.numbers(4, 1)[0])
    return GnssFix(row.time_ns(), latitude, longitude, height, covariance, status)


def _covariance_columns(size: int) -> str:
    return ",".join(f"cov_{i}{j}" for i in range(size) for j in range(size))


IMU = Table(
    "imu0",
    "#timestamp [ns],"
    + ",".join(f"w_RS_S_{axis} [rad s^-1]" for axis in "xyz")
    + "".join(f",a_RS_S_{axis} [m s^-2]" for axis in "xyz"),
    _imu_sample,
    (
        r"t|(time|stamp).*",
        *(rf"(w|g|omega|ang).*{axis}" for axis in "xyz"),
        *(rf"(a(?!ng)|lin).*{axis}" for axis in "xyz"),
    ),
)
POSES = Table(
    "gnss_pose0",
    f"#mcvo_format 1\n#timestamp [ns],x [m],y [m],z [m],qx,qy,qz,qw,{_covariance_columns(6)}",
    _gnss_pose,
)
FIXES = Table(
    "gnss_fix0",
    "#mcvo_format 1\n#timestamp [ns],latitude [deg],longitude [deg],height [m],status,"
    + _covariance_columns(3),
    _gnss_fix,
)


def to_row(measurement: ImuSample | GnssPose | GnssFix) -> tuple[Table, str]:
    """The table in which a measurement belongs, and its line there."""
    match measurement:
        case ImuSample(_, gyro, accel):
            table, values = IMU, [*gyro, *accel]
        case GnssPose(_, T, covariance):
            table = POSES
            values = [*T[:3, 3], *quaternion(T), *covariance_to_ros(covariance, T).ravel()]
        case GnssFix(_, latitude, longitude, height, spread, status):
            table, values = FIXES, [latitude, longitude, height, status]
            values += [] if spread is None else list(np.ravel(spread))
    return table, ",".join(map(str, [measurement.t_ns, *values]))
