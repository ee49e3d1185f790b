"""The result of a finished run, which the file writers and the report read."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from mcvo.core.arrays import Bools, Bytes, Floats, Ints
from mcvo.geometry.trajectory import Trajectory
from mcvo.measurements import FrameSet
from mcvo.rig import Rig
from mcvo.rig.calibration import Calibration


class State(Enum):
    """The tracking quality of a pose."""

    STARTING = "starting"
    """Not initialized: there is no map yet."""
    TRACKING = "tracking"
    """The last second of travel is accurate to 10 %, or to 5 cm."""
    DEGRADED = "degraded"
    """The pose relies on few points, on an uncertain scale or calibration, or on the IMU alone."""
    LOST = "lost"
    """The pose is extrapolated, or has been dead-reckoned from the IMU for a long time."""


@dataclass(frozen=True)
class Snapshot:
    """A frame set with its N tracked image points, for drawing."""

    frame_set: FrameSet
    cameras: Ints
    """(N,) Indices into `Rig.cameras`."""
    ids: Ints
    """(N,) Track ids. The two image points of a stereo match share an id."""
    pixels: Floats
    """(N, 2) Image coordinates (u, v)."""
    flow: Floats
    """(N, 2) The displacement since the previous frame set, in pixels."""


@dataclass(frozen=True)
class GnssLog:
    """The M GNSS measurements that were considered, as positions (M, 3) in the map frame."""

    t_ns: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    positions: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    accepted: Bools = field(default_factory=lambda: np.zeros(0, bool))


@dataclass(frozen=True)
class SavedMap:
    """K places with P scene points in total, in which a later flight can localize."""

    poses: Floats
    """(K, 4, 4) `T_map_place`."""
    covariances: Floats
    """(K, 6, 6) The covariances of `poses`."""
    counts: Ints
    """(K,) The number of points of each place. `points` lists them place by place."""
    points: Floats
    """(P, 4) Homogeneous scene points, each in its place's frame."""
    spreads: Floats
    """(P, 4, 3) Square roots of the points' covariances."""
    descriptors: Bytes
    """(P, 32) The points' binary descriptors."""
    georeferenced: bool = False
    origin: tuple[float, float, float] | None = None


@dataclass(frozen=True)
class CalibrationLog:
    """The online calibration, as estimated at each of K keyframes."""

    rig: Rig
    """The rig as loaded from its file."""
    final: Calibration
    """The last estimate."""
    steady: Calibration
    """`final` with the median of the recent values, which averages out the rig's flexing."""
    t_ns: Ints
    values: Floats
    """(K, C, PARAMETERS) The parameters of the C cameras; see `mcvo.rig.calibration`."""
    sigmas: Floats
    """The standard deviations of `values`."""


@dataclass(frozen=True)
class Result:
    """The trajectories, map and statistics of a run.

    All poses are `T_map_body`. Covariances follow `mcvo.geometry.poses`.
    """

    online: Trajectory
    """The poses of the N frame sets, as estimated in real time."""
    online_covariances: Floats
    """(N, 6, 6) The covariances of `online`."""
    smoothed: Trajectory
    """The poses of the same frame sets after the final smoothing."""
    smoothed_covariances: Floats
    """(N, 6, 6) The covariances of `smoothed`."""
    states: tuple[State, ...]
    """The tracking quality at each frame set."""
    keyframes: Trajectory
    points: Floats
    """(P, 4) Homogeneous scene points; w = 0 is a direction."""
    loops: tuple[tuple[int, int], ...] = ()
    """The loop closures, as pairs of indices into `keyframes`."""
    joined: Bools = field(default_factory=lambda: np.zeros(0, bool))
    """Which `keyframes` are in the main map: the saved one, or else the largest joined by loops."""
    map: SavedMap | None = None
    localized_ns: int | None = None
    """The time from which the online poses are in the frame of a saved map, if they ever are."""
    gnss: GnssLog = field(default_factory=GnssLog)
    georeferenced: bool = False
    """Whether the smoothed poses are aligned to GNSS."""
    georeferenced_ns: int | None = None
    """The time from which the online poses are georeferenced, if they ever are."""
    origin: tuple[float, float, float] | None = None
    """Latitude, longitude and ellipsoidal height of the ENU map frame, if known."""
    cpu_ms: dict[str, Floats] = field(default_factory=dict)
    """By stage, the CPU time of each frame set (N,), over all threads."""
    missing_images: tuple[int, ...] = ()
    """By camera, the number of frame sets that lack its image."""
    snapshots: tuple[Snapshot, ...] = ()
    warnings: tuple[str, ...] = ()
    calibration: CalibrationLog | None = None
