"""What one calibration file says about a rig, and how several such parts are joined."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.errors import InputError
from mcvo.formats.limits import MAX_CAMERAS
from mcvo.formats.rigs.section import Section
from mcvo.geometry.poses import inverse
from mcvo.rig import Camera, ImuModel, Lens, Rig

log = logging.getLogger("mcvo")

_PLAUSIBLE_NOISE = {"gyro_noise": 0.1, "accel_noise": 2.0, "gyro_walk": 0.05, "accel_walk": 0.5}
"""The largest IMU noise densities accepted, in `ImuModel`'s units. More means a wrong unit."""
_MIN_VALID_ANGLE = np.radians(1)
"""In radians. A lens model that is valid less far off axis than this forms no image."""


class Anchor(Enum):
    """The frame in which a file gives its cameras' poses."""

    IMU = "the IMU"
    RECTIFIED = "the rectified left camera"
    BODY = "the body of a rig that has no IMU"
    OWN = "a frame that no other file knows"


@dataclass(frozen=True)
class PartialRig:
    """The part of a rig that one file describes.

    The cameras' `T_body_cam` is in the frame of `anchor`; `antenna` and `T_body_ins` are in the
    final body frame.
    """

    path: Path
    cameras: Sequence[Camera] = ()
    anchor: Anchor = Anchor.OWN
    imu: ImuModel | None = None
    T_anchor_imu: Pose | None = None
    """The IMU's pose, set where a file's body frame is not the IMU's."""
    antenna: Floats | None = None
    T_body_ins: Pose | None = None
    includes: Sequence[Path] = ()
    """Other files that this one names, and that were read with it."""
    time_shift_ns: int = 0
    """Added to the time shift of every camera in the rig, where the IMU's file states one."""
    overwritten_projections: Sequence[int] = ()
    """The cameras, by index, whose P is from ROS's calibration of a fisheye pair."""


def join(parts: Sequence[PartialRig]) -> Rig:
    """Join all parts' cameras, in order, into a rig. Of two IMU models the later one is used."""
    included = {path.resolve() for part in parts for path in part.includes}
    parts = [part for part in parts if part.includes or part.path.resolve() not in included]
    cameras: list[Camera] = []
    for part in parts:
        cameras += [_renumbered(camera, len(cameras)) for camera in part.cameras]
    check_camera_count(len(cameras), parts[0].path)
    anchor = _common_anchor([part for part in parts if part.cameras])
    imu = next((part.imu for part in reversed(parts) if part.imu), None)
    imu_poses = [part.T_anchor_imu for part in parts if part.T_anchor_imu is not None]
    T_anchor_body = imu_poses[0] if imu_poses else np.eye(4)
    if imu and anchor is not Anchor.IMU:
        names = ", ".join(str(part.path) for part in parts)
        reason = "has_imu is false" if anchor is Anchor.BODY else "no T_cam_imu says where it is"
        log.warning(f"{names}: the IMU is left out, as {reason}")
    if anchor is Anchor.IMU:
        shift_ns = next((part.time_shift_ns for part in reversed(parts) if part.imu), 0)
        cameras = [
            replace(camera, time_shift_ns=camera.time_shift_ns + shift_ns) for camera in cameras
        ]
    if anchor in (Anchor.RECTIFIED, Anchor.OWN):
        T_anchor_body = cameras[0].T_body_cam
    if len({camera.name for camera in cameras}) < len(cameras):
        cameras = [replace(camera, name=f"cam{i}") for i, camera in enumerate(cameras)]
    T = inverse(T_anchor_body)
    rig = Rig(
        tuple(replace(camera, T_body_cam=T @ camera.T_body_cam) for camera in cameras),
        (imu or ImuModel()) if anchor is Anchor.IMU else None,
    )
    for part in parts:
        if part.antenna is not None:
            rig = replace(rig, antenna=part.antenna)
        if part.T_body_ins is not None:
            rig = replace(rig, T_body_ins=part.T_body_ins)
    return rig


def _renumbered(camera: Camera, offset: int) -> Camera:
    """Shift a camera's `relative_to` index by the `offset` cameras of the files before its own."""
    if camera.sigmas is None or camera.sigmas.relative_to is None:
        return camera
    relative_to = camera.sigmas.relative_to + offset
    return replace(camera, sigmas=replace(camera.sigmas, relative_to=relative_to))


def _common_anchor(parts: Sequence[PartialRig]) -> Anchor:
    """Return the frame that all parts share, and refuse parts that share none."""
    anchors = {part.anchor for part in parts}
    names = ", ".join(str(part.path) for part in parts)
    if len(parts) > 1 and (len(anchors) > 1 or anchors & {Anchor.OWN, Anchor.BODY}):
        raise InputError(
            f"{names} do not say where their cameras sit relative to each other; "
            "use a file with extrinsics, such as a Kalibr camchain or the VINS config"
        )
    if anchors == {Anchor.RECTIFIED}:
        at_origin = [
            camera
            for part in parts
            for camera in part.cameras
            if not camera.T_body_cam[:3, 3].any()
        ]
        if len(at_origin) > 1:
            raise InputError(
                f"{names}: no baseline in the fourth number of projection_matrix, so these are "
                "not a stereo calibration; use a Kalibr camchain, or a bag with /tf_static"
            )
    return anchors.pop() if anchors else Anchor.IMU


def check_camera_count(count: int, path: Path) -> None:
    """Refuse more cameras than the limit."""
    if count > MAX_CAMERAS:
        raise InputError(f"{path}: {count} cameras are over the limit of {MAX_CAMERAS}")


def make_lens(model: type[Lens], parameters: Iterable[float], where: str) -> Lens:
    """Build a lens from fx, fy, cx, cy and a model's coefficients, if it forms an image."""
    fx, fy, cx, cy, *coefficients = map(float, parameters)
    if not (1 <= fx <= 1e7 and 1 <= fy <= 1e7):
        raise InputError(
            f"{where}: the focal lengths are {fx:g} and {fy:g}; expected positive numbers of "
            "pixels, so check the order of the intrinsics"
        )
    lens = model(fx, fy, cx, cy, tuple(coefficients))
    if lens.max_angle < _MIN_VALID_ANGLE:
        raise InputError(
            f"{where}: a {model.name} lens with coefficients {coefficients} forms no image; "
            "check the model's name and the order of the numbers"
        )
    return lens


def read_imu_model(
    section: Section,
    keys: Sequence[str],
    rate_key: str,
    topic_key: str = "rostopic",
    to_density: Sequence[float] = (1, 1, 1, 1),
) -> ImuModel:
    """Read an IMU model, by the `keys` of gyro noise, accelerometer noise and their random walks.

    `to_density` converts each value to a noise density. A value that is missing, zero or beyond
    any real sensor is replaced by the default.
    """
    noise = {}
    for (name, limit), key, scale in zip(_PLAUSIBLE_NOISE.items(), keys, to_density, strict=True):
        value = float(section.numbers(key, 1, 3).max()) if key in section else None
        if value is not None and 0 < value * scale <= limit:
            noise[name] = value * scale
        elif value is not None:
            default = getattr(ImuModel, name)
            log.warning(
                f"{section.where(key)} is {value:g}, which fits no real IMU, so check its unit; "
                f"using a density of {default:g}"
            )
    rate = section.number(rate_key, 0.0)
    return ImuModel(**noise, rate_hz=rate if rate > 0 else None, topic=section.text(topic_key))
