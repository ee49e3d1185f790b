"""The sensors' measurements. Times are integer nanoseconds, on the sensor's own clock."""

from dataclasses import dataclass

from mcvo.core.arrays import Floats, Image, Pose


@dataclass(frozen=True)
class Frame:
    """One image of one camera; `camera` is the index into `Rig.cameras`."""

    t_ns: int
    camera: int
    image: Image


@dataclass(frozen=True)
class FrameSet:
    """The images taken at about one time: one per camera, or None where a camera gave none."""

    t_ns: int
    images: tuple[Image | None, ...]
    delays_ns: tuple[int, ...] = ()
    """Each camera's exposure time minus `t_ns`. Empty if all are zero."""


@dataclass(frozen=True)
class ImuSample:
    """Angular rate (rad/s) and specific force (m/s^2) in the IMU's frame, each (3,)."""

    t_ns: int
    gyro: Floats
    accel: Floats


@dataclass(frozen=True)
class GnssPose:
    """The pose of a GNSS/INS unit in an ENU map frame.

    `covariance` (6, 6) follows `mcvo.geometry.poses`: rotation first, in the unit's own frame.
    It is passed on as received, so it may be all zeros or hold NaN.
    """

    t_ns: int
    T_map_ins: Pose
    covariance: Floats


@dataclass(frozen=True)
class GnssFix:
    """The antenna's position in WGS 84: degrees, and metres above the ellipsoid.

    `covariance` (3, 3) is east, north, up in m^2, and None if the receiver reports it as unknown.
    `status` is NavSatStatus's: negative without a fix, 0 plain, 1 SBAS, 2 ground-based (RTK).
    Values are passed on as received, so they may be zero or NaN.
    """

    t_ns: int
    latitude: float
    longitude: float
    height: float
    covariance: Floats | None
    status: int = 0


Measurement = Frame | ImuSample | GnssPose | GnssFix
