"""Which keys a camchain has, and where."""

import re

from mcvo.errors import InputError
from mcvo.formats.limits import MAX_CAMERAS
from mcvo.formats.rigs.known_keys import KeyScope
from mcvo.formats.rigs.section import Section
from mcvo.formats.text.ordering import natural_order

NOISE_KEYS = (
    "gyroscope_noise_density",
    "accelerometer_noise_density",
    "gyroscope_random_walk",
    "accelerometer_random_walk",
)
IMU_SIGMA_KEYS = {
    "gyroscope_bias_std": "gyro_bias_sigma",
    "accelerometer_bias_std": "accel_bias_sigma",
    "scale_factor_std": "scale_sigma",
}
"""mcvo's additions to an IMU, and their fields in `ImuModel`."""
POSE_KEYS = ("T_cam_imu", "T_imu_cam", "T_bundle_camera")
ADDED_KEYS = ("gnss", "gnss.antenna", "has_imu", "timeshift_cam_imu", "line_delay", "crop")
"""Keys that a user may try in another tool's file, where they have no effect."""

_VITAL_IN_CAMERA = (
    "timeshift_cam_imu",
    "line_delay",
    "crop",
    "distortion_coeffs",
    "distortion_model",
)
"""A camera's keys whose loss would give a wrong rig with no other sign of it."""
CAMERA_KEYS = (
    *POSE_KEYS,
    *_VITAL_IN_CAMERA,
    *("intrinsics", "resolution"),
    *("camera_model", "distortion_coefficients", "T_cn_cnm1", "rostopic", "cam_overlaps"),
    *("name", "mask", "field_of_view_deg"),
    *("pose_std", "intrinsics_std", "distortion_coeffs_std", "timeshift_cam_imu_std"),
)
_IMU_KEYS = (
    *NOISE_KEYS,
    *IMU_SIGMA_KEYS,
    *("update_rate", "rostopic", "time_offset", "T_i_b", "model"),
    # The IMU's intrinsics, as Kalibr and OpenVINS write them.
    *("accelerometers", "gyroscopes"),
    *("Tw", "Ta", "Tg", "R_IMUtoGYRO", "R_IMUtoACC", "R_GYROtoIMU", "R_ACCtoIMU"),
)
_GNSS_KEYS = ("antenna", "T_body_ins")
_SECTION = re.compile(r"cam\d+|imu0|gnss")


def camera_keys(file: Section) -> list[str]:
    """Return the keys cam0, cam1 and so on, in numerical order."""
    return sorted((key for key in file.content if re.fullmatch(r"cam\d+", key)), key=natural_order)


def expand_dotted_keys(file: Section) -> Section:
    """Expand dotted keys, so that `gnss.antenna: x` reads as `antenna: x` under `gnss`."""
    content = {}
    dotted: dict[str, dict[str, object]] = {}
    for lower, key in file.original_keys.items():
        head, dot, rest = key.partition(".")
        if dot and _SECTION.fullmatch(head.lower()):
            dotted.setdefault(head.lower(), {})[rest] = file.content.get(lower)
        else:
            content[key] = file.content.get(lower)
    for head, added in dotted.items():
        section = file.optional_section(head)
        for key, value in added.items():
            if key in section and section[key] != value:
                raise InputError(f"{section.where(key)} is given twice; remove one")
        nested = {key: section.content.get(lower) for lower, key in section.original_keys.items()}
        content[file.original_keys.get(head, head)] = nested | added
    return Section(file.path, content, file.prefix)


def check_indentation(file: Section) -> None:
    """Refuse a camera whose keys stand beside its name and not under it."""
    empty = [key for key in file.original_keys if re.fullmatch(r"cam\d+", key) and key not in file]
    if empty and "intrinsics" in file:
        raise InputError(f"{file.where(empty[0])} has no keys under it; indent those that follow")


def key_scopes(file: Section) -> list[KeyScope]:
    """Return the key scopes of a camchain: its top level and each of its sections."""
    keys = camera_keys(file)
    cameras = [file.section(key) for key in keys]
    possible = [f"cam{index}" for index in range(MAX_CAMERAS + 1)]
    vital = (*keys, *possible, "gnss", "has_imu")
    known = [*vital, "imu0", "mcvo_format", "calibration"]
    known += [key for key in file.content if re.fullmatch(r"imu\d+", key)]
    if any(key in file for key in NOISE_KEYS):
        known += _IMU_KEYS
    # One camera's pose gives those of the others, through T_cn_cnm1.
    has_pose = any(key in camera for camera in cameras for key in POSE_KEYS)
    vital_in_camera = _VITAL_IN_CAMERA if has_pose else (*_VITAL_IN_CAMERA, *POSE_KEYS)
    camera_scopes = [
        KeyScope(camera, CAMERA_KEYS, vital_in_camera, "under a camera, such as cam0")
        for camera in cameras
    ]
    return [
        KeyScope(file, known, vital, "at the top level"),
        *camera_scopes,
        KeyScope(
            file.optional_section("gnss"), (*_GNSS_KEYS, "pose_std"), _GNSS_KEYS, "under gnss"
        ),
        KeyScope(file.optional_section("imu0"), _IMU_KEYS, (), "under imu0"),
    ]
