"""Trajectory files: TUM, EuRoC's ground truth, and KITTI's poses."""

from pathlib import Path

from mcvo.arrays import Pose
from mcvo.errors import InputError
from mcvo.formats.atomic import write_atomically
from mcvo.formats.text import Row, read_table
from mcvo.formats.transforms import pose_from_matrix, pose_from_quaternion, quaternion
from mcvo.geometry.trajectory import Trajectory

_SECOND = 10**9


def read_trajectory(path: Path) -> Trajectory:
    """The poses in time order; of two with one stamp, the first. The format is told by looking."""
    rows = list(read_table(path))
    if not rows:
        raise InputError(f"{path} holds no poses; expected rows of 't x y z qx qy qz qw'")
    columns = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != columns:
            raise row.error(f"{len(row.cells)} columns, but line {rows[0].line} has {columns}")
    if columns == 12:
        stamped = _kitti_poses(path, rows)
    elif columns not in (8, 17):
        raise rows[0].error(
            f"{columns} columns; expected 8 (TUM: t x y z qx qy qz qw), 12 (KITTI) or 17 (EuRoC), "
            "with a point as the decimal mark"
        )
    elif columns == 17 or float(rows[0].numbers(0, 1)[0]) > 1e11:
        w_first = columns == 17 or path.suffix.lower() == ".csv"
        stamped = [(row.time_ns(), _pose(row, w_first=w_first)) for row in rows]
    else:
        stamped = [(row.time_ns(_SECOND), _pose(row, w_first=False)) for row in rows]
    poses = dict(reversed(stamped))
    times = sorted(poses)
    return Trajectory.of(times, [poses[t_ns] for t_ns in times])


def write_trajectory(path: Path, trajectory: Trajectory) -> None:
    """Write TUM rows, `t x y z qx qy qz qw`, with the time exact to the nanosecond."""
    quaternions = quaternion(trajectory.poses) if len(trajectory) else ()
    lines = [
        " ".join([_seconds(int(t_ns)), *(f"{value:.9f}" for value in (*position, *xyzw))]) + "\n"
        for t_ns, position, xyzw in zip(
            trajectory.t_ns, trajectory.positions, quaternions, strict=True
        )
    ]
    write_atomically(path, "".join(lines))


def read_times(path: Path) -> list[int]:
    """KITTI's times.txt, a time in seconds on each line, as nanoseconds."""
    rows = list(read_table(path))
    for row in rows:
        if len(row.cells) != 1:
            raise row.error("expected one time in seconds, with a point as the decimal mark")
    return [row.time_ns(_SECOND) for row in rows]


def _seconds(t_ns: int) -> str:
    whole, fraction = divmod(abs(t_ns), _SECOND)
    return f"{'-' * (t_ns < 0)}{whole}.{fraction:09d}"


def _pose(row: Row, *, w_first: bool) -> Pose:
    q = row.numbers(4, 4)
    T = pose_from_quaternion(row.numbers(1, 3), q[[1, 2, 3, 0]] if w_first else q)
    if T is None:
        raise row.error(f"{q.tolist()} in columns 5 to 8 is not a unit quaternion")
    return T


def _kitti_poses(path: Path, rows: list[Row]) -> list[tuple[int, Pose]]:
    places = [path.parent, path.parent.parent / "sequences" / path.stem]
    found = [place / "times.txt" for place in places if (place / "times.txt").is_file()]
    if not found:
        raise InputError(f"{path} holds KITTI poses, which have no times; put times.txt beside it")
    times = read_times(found[0])
    if len(times) != len(rows):
        raise InputError(f"{path} has {len(rows)} poses, but {found[0]} has {len(times)} times")
    stamped = []
    for t_ns, row in zip(times, rows, strict=True):
        if (T := pose_from_matrix(row.numbers(0, 12))) is None:
            raise row.error("the 12 numbers are not a 3 x 4 matrix of rotation and translation")
        stamped.append((t_ns, T))
    return stamped
