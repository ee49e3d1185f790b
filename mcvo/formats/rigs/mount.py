"""The mount of a mapping camera, for `mcvo geotag`: a file of its own, or a camchain's camera."""

from pathlib import Path

import numpy as np

from mcvo.core.arrays import Pose
from mcvo.errors import InputError
from mcvo.formats.rigs import camchain_keys
from mcvo.formats.rigs.known_keys import KeyScope, unknown_key_warnings
from mcvo.formats.rigs.partial_rig import log
from mcvo.formats.rigs.section import Section
from mcvo.formats.text.yaml_text import load_yaml
from mcvo.geometry.poses import inverse

MOUNT_VERSION = 1
"""The `format_version` of a mount file that is read."""
_POSE_KEYS = ("T_cam_imu", "T_body_cam", "T_imu_cam")
_ROUNDING = 0.002
"""The most by which two keys for one pose may differ in an element, from rounding."""


def read_mount(path: Path) -> tuple[Pose, int]:
    """Read the mapping camera's `T_body_cam`, and the shift from its clock to the run's, in ns."""
    content = load_yaml(path)
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected the key T_body_cam, or Kalibr's T_cam_imu")
    file = camchain_keys.expand_dotted_keys(Section(path, content))
    if file.number("format_version", MOUNT_VERSION) != MOUNT_VERSION:
        raise file.error("format_version", f"this mcvo reads {MOUNT_VERSION}")
    if "cam1" in file:
        raise InputError(f"{path} has several cameras; keep only the mapping camera, as cam0")
    mount = file.section("cam0") if "cam0" in file else file
    warnings = unknown_key_warnings(_key_scopes(file, mount))
    T_body_cam = _pose(mount)
    shift_ns = mount.time_shift_ns("timeshift_cam_imu")
    for warning in warnings:
        log.warning(warning)
    return T_body_cam, shift_ns


def _key_scopes(file: Section, mount: Section) -> list[KeyScope]:
    """Return the key scopes of a mount file. A camchain's other keys are accepted, and unused."""
    top = ("format_version", "cam0", "imu0", "gnss", "has_imu", "mcvo_format", "calibration")
    known = (*_POSE_KEYS, *camchain_keys.CAMERA_KEYS)
    has_pose = any(key in mount for key in _POSE_KEYS)
    vital = ["timeshift_cam_imu"]
    if not has_pose:
        vital += ["cam0", *_POSE_KEYS]
    if mount is file:
        return [KeyScope(file, (*known, *top), vital, "at the top level")]
    return [
        KeyScope(file, top, (), "at the top level"),
        KeyScope(mount, known, vital, "under cam0"),
    ]


def _pose(mount: Section) -> Pose:
    """Read `T_body_cam` from any of the pose keys, and refuse keys that disagree."""
    poses = {key: mount.transform(key) for key in _POSE_KEYS if key in mount}
    if not poses:
        raise mount.missing("T_body_cam")
    if "T_cam_imu" in poses:
        poses["T_cam_imu"] = inverse(poses["T_cam_imu"])
    first, *others = poses
    for key in others:
        if np.abs(poses[key] - poses[first]).max() > _ROUNDING:
            raise InputError(f"{mount.where(key)} and {first} give different mounts; remove one")
    return poses[first]
