"""Trajectory files: TUM, EuRoC's ground truth, KITTI's poses, and any table with a header."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.errors import InputError
from mcvo.formats.atomic import write_atomically
from mcvo.formats.text.columns import ColumnLayout, Columns
from mcvo.formats.text.headers import Names
from mcvo.formats.text.rows import Row, count_numbers
from mcvo.formats.text.times import SECOND, TIME, TimeColumn, warn_if_rounded
from mcvo.formats.transforms import (
    pose_from_matrix,
    pose_from_quaternion,
    quaternion,
    rotation_matrix,
)
from mcvo.geometry.trajectory import Trajectory
from mcvo.result import State

log = logging.getLogger("mcvo")


def _position(axis: str, direction: str) -> Names:
    spelt_out = rf"(.*_)?(pos|position|trans|translation)_?{axis}"
    return axis, rf"[tp]_?{axis}", spelt_out, rf"[pt]_.*_{axis}", direction


def _rotation(part: str) -> Names:
    spelt_out = rf"(.*_)?(quat|quaternion|ori|orientation|rot|rotation)_?{part}"
    return rf"q_?{part}", spelt_out, rf"q_.*_{part}"


POSE_COLUMNS = {
    "time": TIME,
    "x": _position("x", "east(ing)?"),
    "y": _position("y", "north(ing)?"),
    "z": _position("z", "up|height|alt(itude)?"),
    **{f"q{part}": _rotation(part) for part in "xyz"},
    "qw": (*_rotation("w"), "w"),
}
"""The patterns for the header names of a pose's columns, in TUM's order."""
_TUM = tuple(POSE_COLUMNS)
_EUROC = ("time", "x", "y", "z", "qw", "qx", "qy", "qz")
_NUMBERED = ("time", "x", "y", "z", "q1", "q2", "q3", "q0")
_POSES = ColumnLayout(
    POSE_COLUMNS | {"state": ("state",)} | {f"q{i}": (f"q_?{i}",) for i in range(4)}
)
_TIMES = ColumnLayout({"time": TIME}, is_data=lambda cells: count_numbers(cells) == len(cells))
_MAX_PERIOD_S = 3.0
"""Seconds. Rows that seem further apart than this have their times in a finer unit."""
_UNIT_NORM_TOLERANCE = 1e-3
"""A quaternion whose norm is this close to 1 needs no check of its own, which is slow."""


def read_trajectory(path: Path) -> Trajectory:
    """Read the poses of a file in time order. Of two with the same stamp, the first is kept.

    The header tells the columns apart, and without one their number does.
    """
    table = Columns(path, _POSES)
    rows = list(table)
    if "state" in table.column_indices:
        rows = [row for row in rows if _has_pose(table, row)]
    if not rows:
        raise InputError(f"{path} holds no poses; expected rows of 't x y z qx qy qz qw'")
    named = next((keys for keys in (_TUM, _NUMBERED) if table.has_columns(keys)), None)
    if named is None:
        for row in rows:
            if len(row.cells) != table.width:
                raise row.error(
                    f"{len(row.cells)} columns, but line {rows[0].line} has {table.width}"
                )
        if table.width == 12 and "time" not in table.column_indices:
            return _in_order(rows, *_kitti_poses(path, rows))
    time_column, *columns = table.find(named) if named else _default_columns(table)
    time = TimeColumn.of(table, time_column).with_unit(table.sample, SECOND, _MAX_PERIOD_S)
    rows = [time.first(row, table.select(row, columns)) for row in rows]
    times = [row.time_ns() for row in rows]
    poses = _poses(rows)
    are_times_rounded = warn_if_rounded(rows, times)
    return _in_order(rows, times, poses, is_explained=are_times_rounded)


def write_trajectory(path: Path, trajectory: Trajectory) -> None:
    """Write TUM rows, `t x y z qx qy qz qw`, with the time exact to the nanosecond."""
    quaternions = quaternion(trajectory.poses) if len(trajectory) else ()
    lines = []
    for t_ns, position, xyzw in zip(
        trajectory.t_ns, trajectory.positions, quaternions, strict=True
    ):
        cells = [_seconds(int(t_ns)), *(f"{value:.9f}" for value in (*position, *xyzw))]
        lines.append(" ".join(cells) + "\n")
    write_atomically(path, "".join(lines))


def read_times(path: Path) -> list[int]:
    """Read KITTI's times.txt, with a time on each line, as nanoseconds."""
    table = Columns(path, _TIMES)
    is_named = table.header is not None and len(table.header.names) == table.width
    # Beside a count of the rows, a whole number could be the fraction after a decimal comma.
    has_points = any("." in row.cells[-1] for row in table.sample)
    is_indexed = table.width == 2 and has_points and table.has_index
    column = table.column_indices["time"] if is_named else int(is_indexed)
    time = TimeColumn.of(table, column).with_unit(table.sample, SECOND, _MAX_PERIOD_S)
    rows = []
    for row in table:
        if len(row.cells) > (table.width if is_named else column + 1):
            raise row.error("expected one time in seconds, with a point as the decimal mark")
        rows.append(time.first(row))
    times = [row.time_ns() for row in rows]
    warn_if_rounded(rows, times)
    return times


def _seconds(t_ns: int) -> str:
    whole, fraction = divmod(abs(t_ns), SECOND)
    sign = "-" if t_ns < 0 else ""
    return f"{sign}{whole}.{fraction:09d}"


def _has_pose(table: Columns, row: Row) -> bool:
    """Return whether a row has a pose. frames.csv also has rows before the first pose."""
    column = table.column_indices["state"]
    return column >= len(row.cells) or row.cells[column].lower() != State.STARTING.value


def _default_columns(table: Columns) -> list[int]:
    """Return the columns in TUM's order, for a table whose header does not name them all."""
    start = int(table.width in (9, 18) and table.has_index)
    if table.width - start not in (8, 17):
        if table.header and len(table.header.names) == table.width:
            raise table.missing(_TUM)
        raise table.sample[0].error(
            f"{table.width} columns; expected 8 (TUM: t x y z qx qy qz qw), 12 (KITTI), 17 (EuRoC) "
            "or a header that names them, with a point as the decimal mark"
        )
    if "qw" in table.column_indices:
        is_euroc = table.column_indices["qw"] == start + _EUROC.index("qw")
    else:
        unit = TimeColumn.of(table, start).unit(table.sample, SECOND, _MAX_PERIOD_S)
        is_csv = table.path.suffix.lower() == ".csv"
        is_euroc = table.width > 9 or (is_csv and unit == 1)
    keys = _EUROC if is_euroc else _TUM
    columns = dict(zip(keys, table.find(keys, start), strict=True))
    return [columns[key] for key in _TUM]


def _poses(rows: Sequence[Row]) -> Floats:
    """Return the poses (N, 4, 4) of rows in TUM's order."""
    values = np.array([row.numbers(1, 7) for row in rows])
    lengths = np.linalg.norm(values[:, 3:].clip(-2, 2), axis=1)
    for index in np.flatnonzero(np.abs(lengths - 1) > _UNIT_NORM_TOLERANCE).tolist():
        xyzw = values[index, 3:]
        if pose_from_quaternion(values[index, :3], xyzw) is None:
            raise rows[index].error(f"{xyzw.tolist()} as qx, qy, qz, qw is not a unit quaternion")
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, :3] = rotation_matrix(values[:, 3:])
    poses[:, :3, 3] = values[:, :3]
    return poses


def _in_order(
    rows: Sequence[Row], times: Sequence[int], poses: Floats, is_explained: bool = False
) -> Trajectory:
    """Sort poses by time and drop repeated stamps, with a warning unless `is_explained`."""
    t_ns, first, group = np.unique(times, return_index=True, return_inverse=True)
    dropped = np.flatnonzero((poses != poses[first[group]]).any(axis=(1, 2)))
    if len(dropped) and not is_explained:
        log.warning(
            f"{rows[0].path}: {len(dropped)} poses are left out, as an earlier row has their time; "
            f"the first is in line {rows[dropped[0]].line}"
        )
    return Trajectory(t_ns.astype(np.int64), poses[first])


def _kitti_poses(path: Path, rows: list[Row]) -> tuple[list[int], Floats]:
    """Return the times from times.txt, and the poses (N, 4, 4) of KITTI's rows."""
    folders = [path.parent, path.parent.parent / "sequences" / path.stem]
    found = [folder / "times.txt" for folder in folders if (folder / "times.txt").is_file()]
    if not found:
        raise InputError(f"{path} holds KITTI poses, which have no times; put times.txt beside it")
    times = read_times(found[0])
    if len(times) != len(rows):
        raise InputError(f"{path} has {len(rows)} poses, but {found[0]} has {len(times)} times")
    poses = []
    for row in rows:
        T = pose_from_matrix(row.numbers(0, 12))
        if T is None:
            raise row.error("the 12 numbers are not a 3 x 4 matrix of rotation and translation")
        poses.append(T)
    return times, np.array(poses)
