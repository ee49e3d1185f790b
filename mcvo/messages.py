"""The messages between the stages of `mcvo.pipeline`. Each is self-contained, so any may be lost.

    tracking  -> resection   TrackedSet
    resection -> backend     Estimate, Keyframe
    resection -> tracking    Resected.rejected
    backend   -> resection   MapUpdate

Times are integer nanoseconds. Other units are metres, radians and seconds, unless stated. N counts
image points, and C cameras.

`T_a_b` (4, 4) maps points in frame b to frame a. The frames are:

    body       Fixed to the rig.
    keyframe   The body frame at the time of a keyframe.
    odom       A world frame in which the pose is smooth, but drifts.
    map        A world frame in which GNSS and loop closures correct the pose, so that it may jump.
    chain      Resection's internal world frame, which is never corrected.

A pose's covariance (6, 6) follows `mcvo.geometry.poses`: rotation, then translation, in the moving
frame, so that a perturbed pose is `T @ exp(xi)`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mcvo.core.arrays import Bools, Bytes, Floats, Ints, Pose, Table
from mcvo.geometry.observations import Observations
from mcvo.geometry.points import ScenePoints
from mcvo.result import State
from mcvo.rig import Rig
from mcvo.rig.calibration import Calibration

NO_KEYFRAME = -(2**62)
"""The value of `keyframe_ns` before the first keyframe. It is earlier than any real stamp."""
DESCRIPTOR_BYTES = 32
"""The length of a binary descriptor: 256 intensity comparisons."""
SETTLING = " (settling)"
"""The suffix of a transient warning, which is expected to clear within a second or two."""


def _no_ids() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True)
class Tracks(Table):
    """N image points of all cameras, as parallel arrays with one row per point."""

    ids: Ints
    """(N,) Track ids. The two image points of a stereo match share an id."""
    cameras: Ints
    """(N,) Indices into `Rig.cameras`."""
    pixels: Floats
    """(N, 2) Image coordinates (u, v), in pixels."""
    flow: Floats
    """(N, 2) The displacement since the camera's previous image, in pixels."""
    rays: Floats
    """(N, 3) Unit bearing vectors in the camera's frame, at the frame set's time. The delay of a
    rolling shutter is not corrected."""
    covariance: Floats
    """(N, 2, 2) The covariance of each ray in its tangent plane, in rad^2."""
    descriptors: Bytes = field(default_factory=lambda: np.zeros((0, 0), np.uint8))
    """(N, 32) Binary descriptors, all zero for a point that has none. If they are omitted, the
    shape is (N, 0), and no loop can be closed."""
    rates: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    """(N, 3) The time derivatives of `rays`, in 1/s. If they are omitted, they are zero, and no
    rolling shutter is modelled."""

    def __post_init__(self) -> None:
        """Give omitted optional columns one row per point."""
        if len(self.rates) != len(self.ids):
            object.__setattr__(self, "rates", np.zeros((len(self.ids), 3)))
        if len(self.descriptors) != len(self.ids):
            object.__setattr__(self, "descriptors", np.zeros((len(self.ids), 0), np.uint8))

    @classmethod
    def empty(cls) -> Self:
        """Return a table without rows."""
        return cls(
            ids=_no_ids(),
            cameras=_no_ids(),
            pixels=np.zeros((0, 2)),
            flow=np.zeros((0, 2)),
            rays=np.zeros((0, 3)),
            covariance=np.zeros((0, 2, 2)),
        )

    @classmethod
    def concatenate(cls, tables: Sequence[Self]) -> Self:
        """Join the rows of one or more tables. An empty table need not have descriptors."""
        non_empty = [table for table in tables if len(table)]
        return super().concatenate(non_empty or tables[:1])

    def described(self) -> Self:
        """Return the rows that have a descriptor."""
        has_descriptor = np.asarray(self.descriptors.any(axis=1))
        return self if has_descriptor.all() else self[has_descriptor]

    def with_rates_by(self, later: "Tracks", seconds: float) -> Self:
        """Return a copy whose `rates` are inferred from the same tracks `seconds` later.

        This serves a camera's first image, where no motion has been measured yet. At constant
        acceleration, the mean rate over the interval is the average of the rates at its two ends.
        """
        rates = self.rates.copy()
        for camera in np.unique(later.cameras):
            camera_rows = np.flatnonzero(self.cameras == camera)
            later_tracks = later[later.cameras == camera]
            _, common, later_rows = np.intersect1d(
                self.ids[camera_rows], later_tracks.ids, return_indices=True
            )
            rows = camera_rows[common]
            mean_rate = (later_tracks.rays[later_rows] - self.rays[rows]) / seconds
            rates[rows] = 2 * mean_rate - later_tracks.rates[later_rows]
        return replace(self, rates=rates)

    def observations(self, rig: Rig, view: int = 0) -> Observations:
        """Return the rows, in order, as observations by the whole rig at pose number `view`."""
        return Observations.of_cameras(
            self.ids, view, rig.T_body_cams, self.cameras, self.rays, self.covariance
        )


@dataclass(frozen=True)
class TrackedSet:
    """Tracking to resection: the tracks of one frame set."""

    t_ns: int
    """The frame set's stamp."""
    tracks: Tracks
    """Sorted by id, so that the two rows of a stereo match are adjacent."""
    present: Bools
    """(C,) Whether each camera delivered an image."""
    doubts: tuple[str, ...] = ()
    """The tracker's warnings, which resection forwards in `Estimate.doubts`."""


@dataclass(frozen=True)
class Estimate:
    """Resection to the backend and the user: the rig's pose and velocity at one frame set."""

    t_ns: int
    state: State
    """The tracking quality."""
    T_odom_body: Pose
    """The odometry pose, which is smooth but drifts."""
    odom_covariance: Floats
    """(6, 6) The covariance of `T_odom_body`."""
    T_map_body: Pose
    """The pose corrected by GNSS and loop closures, which may jump."""
    map_covariance: Floats
    """(6, 6) The covariance of `T_map_body`."""
    twist: Floats
    """(6,) Angular velocity (rad/s), then linear velocity (m/s), in the body frame."""
    twist_covariance: Floats
    """(6, 6) The covariance of `twist`."""
    keyframe_ns: int
    """The time of the latest keyframe, which also identifies it, or `NO_KEYFRAME`."""
    T_keyframe_body: Pose
    """The pose relative to that keyframe."""
    keyframe_covariance: Floats
    """(6, 6) The covariance of `T_keyframe_body`."""
    georeferenced: bool = False
    """Whether the map frame is aligned to GNSS."""
    imu_trusted: bool = False
    """Whether the inertial filter is initialized and no fault of the IMU has been detected."""
    resets: int = 0
    """How many times the odometry has jumped, or has resumed from a predicted pose."""
    doubts: tuple[str, ...] = ()
    """The active warnings, one line each: why `state` is not better, or why a sensor is unused."""
    local_covariance: Floats = field(default_factory=lambda: np.full((6, 6), np.nan))
    """(6, 6) The covariance of `T_odom_body` given the pose a second ago, or at the last reset,
    plus the error of the vertical. Unlike `odom_covariance`, it does not grow over the flight. NaN
    if unknown."""
    jumps: int = 0
    """`resets`, plus the levellings of the odom frame whose step was within `odom_covariance`."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """The active warnings without the transient ones: those worth keeping in a log."""
        return tuple(warning for warning in self.doubts if not warning.endswith(SETTLING))


@dataclass(frozen=True)
class Inertial:
    """The inertial state at a keyframe, in its body frame. Resection and backend exchange it."""

    velocity: Floats
    """(3,) In m/s."""
    gravity: Floats
    """(3,) The gravity vector, in m/s^2."""
    gravity_sigma: float
    """The root of the trace of the covariance of `gravity`, in m/s^2."""
    gyro_bias: Floats
    """(3,) In rad/s."""
    unbroken: bool
    """Whether the IMU has propagated the state without a break since the previous keyframe."""
    accel_bias: Floats = field(default_factory=lambda: np.zeros(3))
    """(3,) In m/s^2."""
    covariance: Floats | None = None
    """(12, 12) The covariance of `vector`, given the keyframe's pose."""
    since_ns: int = 0
    """The time at which the biases were last reset to unknown."""

    @classmethod
    def of(cls, vector: Floats, covariance: Floats, unbroken: bool, since_ns: int = 0) -> Self:
        """Build the state from a `vector` (12,) and its covariance (12, 12)."""
        velocity, gravity, accel_bias, gyro_bias = vector.reshape(4, 3)
        return cls(
            velocity=velocity,
            gravity=gravity,
            gravity_sigma=float(np.sqrt(covariance[3:6, 3:6].trace())),
            gyro_bias=gyro_bias,
            unbroken=unbroken,
            accel_bias=accel_bias,
            covariance=covariance,
            since_ns=since_ns,
        )

    @property
    def vector(self) -> Floats:
        """(12,) Velocity, gravity, accelerometer bias and gyroscope bias, in that order."""
        return np.concatenate([self.velocity, self.gravity, self.accel_bias, self.gyro_bias])


@dataclass(frozen=True)
class Keyframe:
    """Resection to backend: a frame set that was selected for bundle adjustment."""

    t_ns: int
    """The frame set's stamp plus `time_offset_ns`. It identifies the keyframe."""
    segment_ns: int
    """The time of the first keyframe since tracking last started."""
    T_chain_body: Pose
    """The uncorrected pose. Only its motion relative to other keyframes is meaningful."""
    T_odom_body: Pose
    T_map_body: Pose
    map_covariance: Floats
    """(6, 6) The covariance of `T_map_body`. The two let a backend that starts in mid-flight
    continue in the same map frame."""
    covariance: Floats
    """(6, 6) The covariance of the motion since the previous keyframe."""
    tracks: Tracks
    inertial: Inertial | None = None
    """Resection's inertial state, if it has one."""
    calibration: Calibration | None = None
    """The calibration that resection used, with the vibration and the knocks that it detected."""
    deflections: Floats | None = None
    """(C, 3) Each camera's rotation due to vibration or a knock, about the body's axes."""
    twist: Floats = field(default_factory=lambda: np.zeros(6))
    """(6,) Angular, then linear velocity, in the body frame."""
    time_offset_ns: int = 0
    """The offset that resection added to the frame set's stamp to obtain `t_ns`."""
    is_levelled: bool = False
    """Whether resection has just levelled the odom frame with `inertial.gravity`."""
    recovery: Pose | None = None
    """The relocalized pose relative to the predicted one, if the images gave the motion across a
    gap that no track spans."""

    @property
    def stamp_ns(self) -> int:
        """The frame set's original stamp, without the time offset."""
        return self.t_ns - self.time_offset_ns


@dataclass(frozen=True)
class Resected:
    """The output of resection for one frame set."""

    estimate: Estimate
    keyframe: Keyframe | None = None
    """Set if the frame set became a keyframe."""
    rejected: Ints = field(default_factory=_no_ids)
    """The ids of outlier tracks, for the tracker to drop."""


@dataclass(frozen=True)
class MapUpdate:
    """Backend to resection: the refined map.

    It is expressed relative to one keyframe, so that it remains valid if it arrives late.
    """

    keyframe_ns: int
    """The time of that keyframe."""
    T_odom_keyframe: Pose
    T_map_keyframe: Pose
    covariance: Floats
    """(6, 6) The covariance of `T_map_keyframe`."""
    georeferenced: bool = False
    """Whether the map frame is aligned to GNSS."""
    origin: tuple[float, float, float] | None = None
    """The map frame's latitude and longitude (degrees) and ellipsoidal height, if known."""
    points: ScenePoints = field(default_factory=ScenePoints.empty)
    """The refined scene points, in the keyframe's body frame."""
    blacklist: Ints = field(default_factory=_no_ids)
    """The ids of the tracks that the adjustment rejected as outliers."""
    doubts: tuple[str, ...] = ()
    """The backend's warnings, which resection forwards in `Estimate.doubts`."""
    calibration: Calibration | None = None
    """The calibration with which `points` were intersected."""
    scale_sigma: float | None = None
    """The relative standard deviation of the distance travelled recently, if the rig has moved."""
    inertial: Inertial | None = None
    """The sliding window's inertial state at the keyframe, for resection to propagate."""
    rotation_sigma: float | None = None
    """The standard deviation, about each axis, of the cameras' common rotation on the body."""
