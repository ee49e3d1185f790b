"""Basalt's calibration JSON."""

import math

from mcvo.errors import InputError
from mcvo.formats.rigs.partial_rig import (
    Anchor,
    PartialRig,
    check_camera_count,
    make_lens,
    read_imu_model,
)
from mcvo.formats.rigs.section import Section
from mcvo.formats.transforms import pose_from_quaternion
from mcvo.geometry.poses import angle, distance
from mcvo.rig import Camera, Lens, models

_MODELS: dict[str, tuple[type[Lens], str]] = {
    "pinhole": (models.Pinhole, ""),
    "pinhole-radtan8": (models.Pinhole, "k1 k2 p1 p2 k3 k4 k5 k6"),
    "kb4": (models.KannalaBrandt, "k1 k2 k3 k4"),
    "ds": (models.DoubleSphere, "xi alpha"),
    "eucm": (models.ExtendedUnified, "alpha beta"),
    "ucm": (models.ExtendedUnified, "alpha"),
    "fov": (models.FieldOfView, "w"),
}
"""By `camera_type`: the lens, and the keys of its coefficients."""
_NOISE_KEYS = ("gyro_noise_std", "accel_noise_std", "gyro_bias_std", "accel_bias_std")


def recognizes(file: Section) -> bool:
    """Return whether a file has the wrapper that Basalt's serializer adds."""
    return "value0" in file


def read(file: Section) -> PartialRig:
    """Read the cameras and the IMU's noise. Vignettes and the IMU's scale terms are not used."""
    rig = file.section("value0")
    if any(key.startswith("config.") for key in rig.content):
        raise InputError(f"{file.path} holds Basalt's settings; name its calibration file instead")
    lists = [rig.items(key) for key in ("T_imu_cam", "intrinsics", "resolution")]
    counts = [len(entries.content) for entries in lists]
    if len(set(counts)) > 1 or not counts[0]:
        raise InputError(
            f"{rig.where('T_imu_cam')}, intrinsics and resolution have {counts} entries; "
            "expected one in each for every camera"
        )
    check_camera_count(counts[0], file.path)
    shift_ns = round(rig.number("cam_time_offset_ns", 0))
    cameras = [_camera(str(index), *lists, shift_ns=shift_ns) for index in range(counts[0])]
    T_imu_first = cameras[0].T_body_cam
    if angle(T_imu_first) + distance(T_imu_first) < 1e-9:
        # A calibration without an IMU leaves the first camera at the origin.
        return PartialRig(file.path, cameras)
    imu = read_imu_model(rig, _NOISE_KEYS, "imu_update_rate")
    return PartialRig(file.path, cameras, Anchor.IMU, imu)


def _camera(index: str, *lists: Section, shift_ns: int) -> Camera:
    """Read the camera at `index` in the lists of poses, lenses and image sizes."""
    poses, lenses, sizes = lists
    values = [
        poses.section(index).number(key) for key in ["px", "py", "pz", "qx", "qy", "qz", "qw"]
    ]
    T_imu_cam = pose_from_quaternion(values[:3], values[3:])
    if T_imu_cam is None:
        raise poses.error(index, "qx qy qz qw are not a unit quaternion")
    kind = lenses.section(index).choice("camera_type", _MODELS)
    intrinsics = lenses.section(index).section("intrinsics")
    model, keys = _MODELS[kind]
    parameters = [intrinsics.number(key) for key in f"fx fy cx cy {keys}".split()]
    beta = [1.0] if kind == "ucm" else []
    valid_radius = intrinsics.number("rpmax", 0.0)
    return Camera(
        f"cam{index}",
        make_lens(model, parameters + beta, lenses.where(index)),
        *sizes.size(index),
        T_body_cam=T_imu_cam,
        time_shift_ns=shift_ns,
        field_of_view=2 * math.atan(valid_radius) if valid_radius > 0 else None,
    )
