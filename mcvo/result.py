"""What a finished run leaves behind, for the writers and the report."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from mcvo.core.arrays import Bools, Bytes, Floats, Ints
from mcvo.geometry.trajectory import Trajectory
from mcvo.measurements import FrameSet
from mcvo.rig import Rig
from mcvo.rig.calibration import Calibration


class State(Enum):
    """How far a pose can be trusted."""

    STARTING = "starting"
    """No map yet."""
    TRACKING = "tracking"
    """The last second of travel is right to a tenth, or to 5 cm."""
    DEGRADED = "degraded"
    """The pose rests on few points, on an uncertain scale or calibration, or on the IMU alone."""
    LOST = "lost"
    """The pose is a guess, or the IMU alone has carried it for long."""


@dataclass(frozen=True)
class Snapshot:
    """A frame set with its N tracked image points, for drawing."""

    frame_set: FrameSet
    cameras: Ints
    ids: Ints
    """(N,) The two halves of a stereo match share an id."""
    pixels: Floats
    flow: Floats
    """(N, 2) How far each point moved since the frame set before."""


@dataclass(frozen=True)
class GnssLog:
    """The M GNSS measurements that were considered, as positions (M, 3) in the map frame."""

    t_ns: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    positions: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    accepted: Bools = field(default_factory=lambda: np.zeros(0, bool))


@dataclass(frozen=True)
class SavedMap:
    """K places with P scene points in all, in which a later flight can find itself."""

    poses: Floats
    """(K, 4, 4) `T_map_place`."""
    covariances: Floats
    counts: Ints
    """(K,) How many of the points, in their order, each place has."""
    points: Floats
    """(P, 4) Homogeneous, in their place's frame."""
    spreads: Floats
    """(P, 4, 3) Roots of their covariances."""
    descriptors: Bytes
    georeferenced: bool = False
    origin: tuple[float, float, float] | None = None


@dataclass(frozen=True)
class CalibrationLog:
    """The calibration in flight, as it was known at each of K keyframes."""

    rig: Rig
    """As its file has it."""
    final: Calibration
    steady: Calibration
    """The same with the median of the last values, in which bending has evened out."""
    t_ns: Ints
    values: Floats
    """(K, C, PARAMETERS) See `mcvo.rig.calibration`."""
    sigmas: Floats


@dataclass(frozen=True)
class Result:
    """All poses are `T_map_body`; covariances follow `mcvo.geometry.poses`."""

    online: Trajectory
    """Each of the N frame sets as known at its moment."""
    online_covariances: Floats
    smoothed: Trajectory
    """The same frame sets after all smoothing."""
    smoothed_covariances: Floats
    states: tuple[State, ...]
    keyframes: Trajectory
    points: Floats
    """(P, 4) Homogeneous scene points; w = 0 is a direction."""
    loops: tuple[tuple[int, int], ...] = ()
    """The loop closures, as pairs of indices into `keyframes`."""
    joined: Bools = field(default_factory=lambda: np.zeros(0, bool))
    """Which `keyframes` are in one map: the saved one, or else the largest that loops have made."""
    map: SavedMap | None = None
    localized_ns: int | None = None
    """The time from which the online poses are in the frame of a saved map, if they ever are."""
    gnss: GnssLog = field(default_factory=GnssLog)
    georeferenced: bool = False
    """Whether GNSS has placed the smoothed poses."""
    georeferenced_ns: int | None = None
    """The time from which the online poses are georeferenced, if they ever are."""
    origin: tuple[float, float, float] | None = None
    """Latitude, longitude and ellipsoidal height of the ENU map frame, if known."""
    cpu_ms: dict[str, Floats] = field(default_factory=dict)
    """By stage, the CPU time of each frame set (N,), over all threads."""
    missing_images: tuple[int, ...] = ()
    """By camera, the frame sets that went without it."""
    snapshots: tuple[Snapshot, ...] = ()
    warnings: tuple[str, ...] = ()
    calibration: CalibrationLog | None = None
