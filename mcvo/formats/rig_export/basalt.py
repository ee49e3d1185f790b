"""Basalt's calibration JSON. Its serializer, cereal, needs every key, with or without an IMU."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mcvo.core.arrays import Pose
from mcvo.formats.rig_export.export import (
    DEFAULT_IMU_RATE_HZ,
    Export,
    assumed_noise,
    assumed_rate,
    camera_names,
    differing_time_shifts,
    dropped_notes,
)
from mcvo.formats.rig_export.lenses import MAX_PINHOLE_ANGLE, LensModel, convert_lenses
from mcvo.formats.transforms import quaternion
from mcvo.geometry.poses import inverse
from mcvo.rig import Camera, ImuModel, Rig, models

_RADTAN8 = "pinhole-radtan8"
_ALPHA_RANGE = (0.0, 1.0)
"""The range of alpha that Basalt's eucm and ds models accept."""
# Basalt's headers have a field-of-view model too, but its calibration files cannot name it.
_COEFFICIENTS = {
    LensModel("pinhole", models.Pinhole, (), max_angle=MAX_PINHOLE_ANGLE): "",
    LensModel(
        "eucm", models.ExtendedUnified, (0.6, 1.0), (_ALPHA_RANGE, (0.0, math.inf))
    ): "alpha beta",
    LensModel("ds", models.DoubleSphere, (-0.2, 0.6), ((-1.0, 1.0), _ALPHA_RANGE)): "xi alpha",
    LensModel("kb4", models.KannalaBrandt, (0.0,) * 4): "k1 k2 k3 k4",
    LensModel(
        _RADTAN8, models.Pinhole, (0.0,) * 8, max_angle=MAX_PINHOLE_ANGLE
    ): "k1 k2 p1 p2 k3 k4 k5 k6",
}
"""Basalt's lens models, each with the keys of its coefficients."""


def export(rig: Rig, path: Path) -> Export:
    """Export the one JSON file. Without an IMU, poses refer to the first camera, as in Basalt."""
    losses = list(dropped_notes(rig, "Basalt"))
    rig, notes = convert_lenses(rig, "Basalt", list(_COEFFICIENTS))
    poses = rig.T_body_cams if rig.imu else inverse(rig.T_body_cams[0]) @ rig.T_body_cams
    imu = rig.imu or ImuModel()
    calibration = {
        "T_imu_cam": [_pose_keys(T) for T in poses],
        "intrinsics": [_lens_keys(camera) for camera in rig.cameras],
        "resolution": [[int(camera.width), int(camera.height)] for camera in rig.cameras],
        "calib_accel_bias": [0.0] * 9,
        "calib_gyro_bias": [0.0] * 12,
        "imu_update_rate": float(imu.rate_hz or DEFAULT_IMU_RATE_HZ),
        "accel_noise_std": [float(imu.accel_noise)] * 3,
        "gyro_noise_std": [float(imu.gyro_noise)] * 3,
        "accel_bias_std": [float(imu.accel_walk)] * 3,
        "gyro_bias_std": [float(imu.gyro_walk)] * 3,
        "cam_time_offset_ns": int(rig.cameras[0].time_shift_ns),
        "vignette": [],
    }
    text = json.dumps({"value0": calibration}, indent=4) + "\n"
    return Export({path: text}, [*notes, *losses, *_notes(rig)])


def _notes(rig: Rig) -> Iterator[str]:
    """Yield the notes that apply to Basalt's file."""
    names = camera_names(rig, lambda camera: _model(camera).name == _RADTAN8)
    if names:
        yield f"{names}: {_RADTAN8} needs a recent Basalt; that of 2021 lacks it"
    yield from differing_time_shifts(rig, "Basalt")
    if rig.imu is None:
        yield "the rig has no IMU, so the file's IMU values mean nothing; run Basalt without one"
        return
    yield from assumed_noise(rig.imu)
    yield from assumed_rate(rig.imu)
    shift_ns = rig.cameras[0].time_shift_ns
    if shift_ns:
        yield (
            "Basalt's odometry does not apply cam_time_offset_ns; "
            f"add {shift_ns / 1e6:.3g} ms to the images' stamps"
        )


def _pose_keys(T: Pose) -> dict[str, float]:
    values = [*T[:3, 3].tolist(), *quaternion(T).tolist()]
    return dict(zip(("px", "py", "pz", "qx", "qy", "qz", "qw"), values, strict=True))


def _model(camera: Camera) -> LensModel:
    return next(model for model in _COEFFICIENTS if model.exact(camera.lens))


def _lens_keys(camera: Camera) -> dict[str, Any]:
    model = _model(camera)
    keys = f"fx fy cx cy {_COEFFICIENTS[model]}".split()
    intrinsics = dict(zip(keys, camera.lens.parameters.tolist(), strict=True))
    if model.name == _RADTAN8:
        # The radius at which the distortion folds back; 0 if it never does.
        limit = camera.lens.max_angle
        intrinsics["rpmax"] = math.tan(limit) if limit < MAX_PINHOLE_ANGLE else 0.0
    return {"camera_type": model.name, "intrinsics": intrinsics}
