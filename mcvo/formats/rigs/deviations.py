"""Reading and writing the standard deviations in a camchain."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.formats.rigs.kalibr_lenses import lens_keys
from mcvo.formats.rigs.partial_rig import log
from mcvo.formats.rigs.section import Section
from mcvo.formats.text.decoding import parse_number
from mcvo.rig import Camera, CameraSigmas

_BODY = ("imu", "body")
_UNDETERMINED = (".inf", "inf")


def read_sigmas(camera: Section, keys: Sequence[str]) -> CameraSigmas | None:
    """Read the standard deviations under a camera's key, if any. `keys` are all cameras' keys."""
    if not any(key in camera for key in ("pose_std", "intrinsics_std", "timeshift_cam_imu_std")):
        return None
    count = len(camera.numbers("intrinsics"))
    sigmas = CameraSigmas(
        intrinsics=_deviations(camera, "intrinsics_std", count)[-4:],
        time_shift=float(_deviations(camera, "timeshift_cam_imu_std", 1)[0]),
    )
    if "pose_std" not in camera:
        return sigmas
    pose = camera.section("pose_std") if isinstance(camera["pose_std"], dict) else None
    parent = str(pose.content.get("relative_to", "body")).strip().lower() if pose else None
    if pose is None or parent not in (*keys, *_BODY):
        expected = "expected relative_to (imu or a camera's key), rotation_deg and position_m"
        log.warning(f"{camera.error('pose_std', expected)}; using the default deviations")
        return sigmas
    rotation = np.radians(_deviations(pose, "rotation_deg", 3))
    return replace(
        sigmas,
        relative_to=keys.index(parent) if parent in keys else None,
        link=np.append(rotation, _deviations(pose, "position_m", 3)),
    )


def with_mount_sigmas(first: Camera, calibration: Section) -> Camera:
    """Add to the first camera the deviations that `mcvo calibrate mount` wrote for its IMU."""
    sigmas = first.sigmas or CameraSigmas()
    if "imu_rotation_std_deg" not in calibration or np.isfinite(sigmas.link).any():
        return first
    rotation = np.radians(_deviations(calibration, "imu_rotation_std_deg", 3)).max()
    sigmas = replace(
        sigmas,
        link=np.repeat([rotation, np.nan], 3),
        time_shift=float(_deviations(calibration, "timeshift_cam_imu_std", 1)[0]),
    )
    return replace(first, sigmas=sigmas)


def sigma_keys(camera: Camera, has_imu: bool) -> dict[str, Any]:
    """Return the keys that `read_sigmas` reads back. An unstated deviation is written as 0."""
    sigmas = camera.sigmas
    if sigmas is None:
        return {}
    keys: dict[str, Any] = {}
    if np.isfinite(sigmas.link).any():
        body = "imu" if has_imu else "body"
        keys["pose_std"] = {
            "relative_to": body if sigmas.relative_to is None else f"cam{sigmas.relative_to}",
            "rotation_deg": round_sigmas(np.nan_to_num(np.degrees(sigmas.link[:3]))),
            "position_m": round_sigmas(np.nan_to_num(sigmas.link[3:])),
        }
    if np.isfinite(sigmas.intrinsics).any():
        leading = len(lens_keys(camera.lens)["intrinsics"]) - 4
        keys["intrinsics_std"] = round_sigmas([0.0] * leading + [*np.nan_to_num(sigmas.intrinsics)])
    if math.isfinite(sigmas.time_shift):
        keys["timeshift_cam_imu_std"] = round_sigmas([sigmas.time_shift])[0]
    return keys


def round_sigmas(values: Any) -> list[float]:
    """Round to three significant digits, which is plenty for a standard deviation."""
    return [float(f"{value:.3g}") for value in values]


def _deviations(section: Section, key: str, count: int) -> Floats:
    """Read (count,) standard deviations, where a single number stands for all.

    One that is absent, fixed (0) or undetermined is NaN.
    """
    if key not in section:
        return np.full(count, np.nan)
    items = section[key] if isinstance(section[key], list) else [section[key]]
    values = [0.0 if str(item).lower() in _UNDETERMINED else parse_number(item) for item in items]
    if len(values) not in (1, count) or any(value is None or value < 0 for value in values):
        expected = f"expected {count} standard deviations" if count > 1 else "expected seconds"
        log.warning(f"{section.error(key, expected)}; using the default")
        return np.full(count, np.nan)
    return np.broadcast_to([value or np.nan for value in values], count).copy()
