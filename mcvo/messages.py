"""What the stages pass to each other. Each message stands alone, so that any may be lost."""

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
"""In place of a keyframe's time, before there is one."""
DESCRIPTOR_BYTES = 32
SETTLING = " (settling)"
"""Ends a doubt that is expected to pass within a second or two."""


def _no_ids() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True)
class Tracks(Table):
    """N image points of all cameras. The two halves of a stereo match share an id."""

    ids: Ints
    cameras: Ints
    pixels: Floats
    flow: Floats
    """(N, 2) How far each moved since the camera's last image."""
    rays: Floats
    """(N, 3) In the camera's frame, at the frame set's time but for a rolling shutter."""
    covariance: Floats
    """(N, 2, 2) In the ray's tangent plane."""
    descriptors: Bytes = field(default_factory=lambda: np.zeros((0, 0), np.uint8))
    """(N, 32) How each looks, or zeros. Without them the shape is (N, 0), and no loop closes."""
    rates: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    """(N, 3) How fast each ray moves, per second. Without them no rolling shutter is modelled."""

    def __post_init__(self) -> None:
        if len(self.rates) != len(self.ids):
            object.__setattr__(self, "rates", np.zeros((len(self.ids), 3)))
        if len(self.descriptors) != len(self.ids):
            object.__setattr__(self, "descriptors", np.zeros((len(self.ids), 0), np.uint8))

    @classmethod
    def empty(cls) -> Self:
        """No tracks."""
        pixels, flow, rays, covariance = map(np.zeros, ((0, 2), (0, 2), (0, 3), (0, 2, 2)))
        return cls(_no_ids(), _no_ids(), pixels, flow, rays, covariance)

    @classmethod
    def concatenate(cls, tables: Sequence[Self]) -> Self:
        """The rows of one or more tables. One without rows need not have descriptors."""
        return super().concatenate([table for table in tables if len(table)] or tables[:1])

    def described(self) -> Self:
        """Those that have a descriptor."""
        has_one = np.asarray(self.descriptors.any(axis=1))
        return self if has_one.all() else self[has_one]

    def with_rates_by(self, later: "Tracks", seconds: float) -> Self:
        """With the rates that lead to later rays and rates, at a constant acceleration.

        That is for a camera's first image, in which nothing has moved yet.
        """
        rates = self.rates.copy()
        for camera in np.unique(later.cameras):
            own = np.flatnonzero(self.cameras == camera)
            after = later[later.cameras == camera]
            _, rows, others = np.intersect1d(self.ids[own], after.ids, return_indices=True)
            mean = (after.rays[others] - self.rays[own[rows]]) / seconds
            rates[own[rows]] = 2 * mean - after.rates[others]
        return replace(self, rates=rates)

    def observations(self, rig: Rig, view: int = 0) -> Observations:
        """As rays of the whole rig, in the same order."""
        return Observations.of_cameras(
            self.ids, view, rig.T_body_cams, self.cameras, self.rays, self.covariance
        )


@dataclass(frozen=True)
class TrackedSet:
    """Tracking to resection: the tracks of one frame set, by rising id."""

    t_ns: int
    tracks: Tracks
    present: Bools
    """(C,) Which cameras gave an image."""
    doubts: tuple[str, ...] = ()
    """Passed on in `Estimate.doubts`."""


@dataclass(frozen=True)
class Estimate:
    """Resection to everyone: where the rig is. Covariances follow `mcvo.geometry.poses`."""

    t_ns: int
    state: State
    T_odom_body: Pose
    """Smooth, but drifts."""
    odom_covariance: Floats
    T_map_body: Pose
    """Corrected by GNSS and loops, so it may jump."""
    map_covariance: Floats
    twist: Floats
    """(6,) Angular, then linear velocity in the body frame."""
    twist_covariance: Floats
    keyframe_ns: int
    """The time of the latest keyframe, which also names it."""
    T_keyframe_body: Pose
    keyframe_covariance: Floats
    """The covariance of `T_keyframe_body`."""
    georeferenced: bool = False
    imu_trusted: bool = False
    resets: int = 0
    """How often odometry has stepped, or has gone on from a guess."""
    doubts: tuple[str, ...] = ()
    """Why the state is not better, or a sensor is left out: a line each."""
    local_covariance: Floats = field(default_factory=lambda: np.full((6, 6), np.nan))
    """Of `T_odom_body`, given that of a second ago or at the last reset, and with the error of
    the vertical. Unlike `odom_covariance`, it does not grow with the flight. NaN if unknown."""
    jumps: int = 0
    """`resets`, and the levellings whose step `odom_covariance` has covered."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts that are worth keeping after they have passed."""
        return tuple(doubt for doubt in self.doubts if not doubt.endswith(SETTLING))


@dataclass(frozen=True)
class Inertial:
    """The inertial state at a keyframe, in its body frame. Resection and backend exchange it."""

    velocity: Floats
    gravity: Floats
    gravity_sigma: float
    gyro_bias: Floats
    unbroken: bool
    """Whether the IMU has carried the state ever since the keyframe before."""
    accel_bias: Floats = field(default_factory=lambda: np.zeros(3))
    covariance: Floats | None = None
    """(12, 12) Of `vector`, given the keyframe's pose."""
    since_ns: int = 0
    """When the biases were last taken to be unknown."""

    @classmethod
    def of(cls, vector: Floats, covariance: Floats, unbroken: bool, since_ns: int = 0) -> Self:
        """From the `vector` and its covariance."""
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
        """(12,) Velocity, gravity, and the biases of accelerometer and gyroscope."""
        return np.concatenate([self.velocity, self.gravity, self.accel_bias, self.gyro_bias])


@dataclass(frozen=True)
class Keyframe:
    """Resection to backend: a frame set worth adjusting."""

    t_ns: int
    segment_ns: int
    """The first keyframe since tracking last began."""
    T_chain_body: Pose
    """In the resection's own frame, which nothing corrects: only differences mean something."""
    T_odom_body: Pose
    T_map_body: Pose
    map_covariance: Floats
    """With `T_map_body`, it lets a backend that joins in mid-flight go on with the same map."""
    covariance: Floats
    """Of the motion since the keyframe before."""
    tracks: Tracks
    inertial: Inertial | None = None
    calibration: Calibration | None = None
    """The one that resection used, with the vibration and the knocks that it has found."""
    deflections: Floats | None = None
    """(C, 3) How far vibration or a knock had turned each camera, about the body's axes."""
    twist: Floats = field(default_factory=lambda: np.zeros(6))
    time_offset_ns: int = 0
    """What resection added to the frame set's stamp to make `t_ns`."""
    is_levelled: bool = False
    """Whether resection has just levelled the odom frame by `inertial.gravity`."""
    recovery: Pose | None = None
    """If vision has measured the motion across a gap, though no track spans it: the pose that it
    gave, relative to the predicted one."""

    @property
    def stamp_ns(self) -> int:
        """That of the frame set."""
        return self.t_ns - self.time_offset_ns


@dataclass(frozen=True)
class Resected:
    """All that resection makes of one frame set."""

    estimate: Estimate
    keyframe: Keyframe | None = None
    rejected: Ints = field(default_factory=_no_ids)
    """Back to tracking: the ids to give up."""


@dataclass(frozen=True)
class MapUpdate:
    """Backend to resection: the refined map, relative to one keyframe so that it may come late."""

    keyframe_ns: int
    T_odom_keyframe: Pose
    T_map_keyframe: Pose
    covariance: Floats
    """Of `T_map_keyframe`."""
    georeferenced: bool = False
    origin: tuple[float, float, float] | None = None
    """Latitude, longitude and ellipsoidal height of the map frame, if known."""
    points: ScenePoints = field(default_factory=ScenePoints.empty)
    """In the keyframe's body frame."""
    blacklist: Ints = field(default_factory=_no_ids)
    doubts: tuple[str, ...] = ()
    """Passed on in `Estimate.doubts`."""
    calibration: Calibration | None = None
    """The one that `points` were intersected with."""
    scale_sigma: float | None = None
    """The relative error of the distance travelled lately, if the rig has travelled."""
    inertial: Inertial | None = None
    """The window's estimate at the keyframe, for resection to propagate."""
    rotation_sigma: float | None = None
    """Of the cameras' common rotation on the body, about each axis."""
