"""frames.csv: the state, both poses and their covariances of every frame set."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.errors import InputError
from mcvo.formats.text.rows import Row, read_header, read_table
from mcvo.formats.transforms import pose_from_quaternion, quaternion
from mcvo.geometry.poses import covariance_from_ros, covariance_to_ros
from mcvo.geometry.trajectory import Trajectory
from mcvo.result import Result, State

_AXES = ("x", "y", "z", "rx", "ry", "rz")
_UPPER = np.triu_indices(6)
_POSE = [
    *("x", "y", "z", "qx", "qy", "qz", "qw"),
    *(f"cov_{_AXES[i]}_{_AXES[j]}" for i, j in zip(*_UPPER, strict=True)),
]
COLUMNS = ["t_ns", "state", *_POSE, *(f"online_{name}" for name in _POSE)]


@dataclass(frozen=True)
class FrameTable:
    """The fields of a `Result` that have an entry for each frame set."""

    states: tuple[State, ...]
    smoothed: Trajectory
    smoothed_covariances: Floats
    online: Trajectory
    online_covariances: Floats


def frame_table_text(result: Result) -> str:
    """Return the text of frames.csv. Covariances are in ROS's order, along the map's axes."""
    smoothed = _cells(result.smoothed.poses, result.smoothed_covariances)
    online = _cells(result.online.poses, result.online_covariances)
    rows = zip(result.online.t_ns, result.states, smoothed, online, strict=True)
    lines = (f"{t_ns},{state.value},{first},{second}" for t_ns, state, first, second in rows)
    return "\n".join([",".join(COLUMNS), *lines, ""])


def read_frame_table(path: Path) -> FrameTable:
    """Read a frames.csv, as `frame_table_text` writes it."""
    if read_header(path)[: len(COLUMNS)] != COLUMNS:
        raise InputError(f"{path}: the header is not a run's; keep the columns in their order")
    rows = list(read_table(path))
    states = tuple(map(_state, rows))
    times = [row.time_ns() for row in rows]
    if np.any(np.diff(times) <= 0):
        raise InputError(f"{path}: the times do not rise; use the file as the run wrote it")
    smoothed, smoothed_covariances = _poses(rows, times, start=2)
    online, online_covariances = _poses(rows, times, start=2 + len(_POSE))
    return FrameTable(
        states=states,
        smoothed=smoothed,
        smoothed_covariances=smoothed_covariances,
        online=online,
        online_covariances=online_covariances,
    )


def _cells(poses: Floats, covariances: Floats) -> Iterator[str]:
    """Yield the cells of each pose: position, quaternion and the covariance's upper triangle."""
    quaternions = quaternion(poses) if len(poses) else ()
    for T, xyzw, covariance in zip(poses, quaternions, covariances, strict=True):
        pose = [*T[:3, 3], *xyzw]
        upper = covariance_to_ros(covariance, T)[_UPPER].tolist()
        yield ",".join([*(f"{value:.9f}" for value in pose), *(f"{value:.9e}" for value in upper)])


def _state(row: Row) -> State:
    if len(row.cells) < len(COLUMNS):
        raise row.error(f"{len(row.cells)} columns; a run writes {len(COLUMNS)}")
    try:
        return State(row.cells[1].lower())
    except ValueError:
        names = ", ".join(state.value for state in State)
        raise row.error(f"the state {row.cells[1]!r:.40} is none of {names}") from None


def _poses(rows: list[Row], times: list[int], start: int) -> tuple[Trajectory, Floats]:
    """Read the poses and covariances (N, 6, 6) whose columns begin at `start`."""
    poses = []
    covariances = np.zeros((len(rows), 6, 6))
    for row, covariance in zip(rows, covariances, strict=True):
        T = pose_from_quaternion(row.numbers(start, 3), row.numbers(start + 3, 4))
        if T is None:
            raise row.error(f"columns {start + 4} to {start + 7} are not a unit quaternion")
        upper = row.numbers(start + 7, 21, finite=False)
        covariance[_UPPER] = upper
        covariance.T[_UPPER] = upper
        covariance[:] = covariance_from_ros(covariance, T)
        poses.append(T)
    return Trajectory.of(times, poses), covariances
