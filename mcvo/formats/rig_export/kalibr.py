"""Kalibr's camchain and IMU file, as its ConfigReader.py takes them.

Each top-level key of the camchain counts as a camera, and the IMU's keys stand at the top level
of a file of their own.
"""

import math
from pathlib import Path
from typing import Any

from mcvo.errors import InputError
from mcvo.formats.rig_export import chains
from mcvo.formats.rig_export.export import (
    Export,
    assumed_noise,
    assumed_rate,
    camera_names,
    dropped_notes,
)
from mcvo.formats.rig_export.lenses import MAX_PINHOLE_ANGLE, LensModel, convert_lenses
from mcvo.geometry.poses import inverse
from mcvo.rig import Rig, models

_ALPHA_RANGE = (0.0, math.nextafter(1.0, 0.0))
"""The range of alpha that Kalibr accepts, which excludes 1."""
_NOT_NEGATIVE = (0.0, math.inf)
"""The range that Kalibr accepts for eucm's beta and omni's xi."""
# Kalibr's pinhole with distortion "none" gets no geometry, so radtan with zeros stands for it.
_MODELS = (
    LensModel("pinhole-radtan", models.Pinhole, (0.0,) * 4, max_angle=MAX_PINHOLE_ANGLE),
    LensModel("pinhole-equi", models.KannalaBrandt, (0.0,) * 4, max_angle=MAX_PINHOLE_ANGLE),
    LensModel(
        "pinhole-fov", models.FieldOfView, (1.0,), ((0.5, 1.5),), max_angle=MAX_PINHOLE_ANGLE
    ),
    LensModel("eucm", models.ExtendedUnified, (0.6, 1.0), (_ALPHA_RANGE, _NOT_NEGATIVE)),
    LensModel("ds", models.DoubleSphere, (-0.2, 0.6), ((-math.inf, math.inf), _ALPHA_RANGE)),
    LensModel("omni-radtan", models.Unified, (1.5, 0.0, 0.0, 0.0, 0.0), (_NOT_NEGATIVE,)),
)
"""Kalibr's lens models, in order of preference."""


def export(rig: Rig, path: Path) -> Export:
    """Export the camchain at `path`, and the IMU's file beside it if the rig has an IMU."""
    losses = list(dropped_notes(rig, "Kalibr", kept=["line_delay"]))
    rig, notes = convert_lenses(rig, "Kalibr", _MODELS)
    names = camera_names(rig, lambda camera: min(camera.lens.cx, camera.lens.cy) < 0)
    if names:
        raise InputError(
            f"{names}: Kalibr refuses a negative principal point; convert the calibration of the "
            "uncropped image"
        )
    cameras = {f"cam{index}": _camera_keys(rig, index) for index in range(len(rig.cameras))}
    files = {path: chains.yaml_text(cameras)}
    notes += losses
    if rig.imu:
        files[chains.imu_path(path)] = chains.yaml_text(chains.imu_keys(rig.imu))
        notes += assumed_noise(rig.imu)
        notes += assumed_rate(rig.imu)
    return Export(files, [*notes, *chains.assumed_topics(rig)])


def _camera_keys(rig: Rig, index: int) -> dict[str, Any]:
    camera = rig.cameras[index]
    T_cam_body = inverse(camera.T_body_cam)
    keys = chains.camera_keys(rig, index)
    if index:
        keys["T_cn_cnm1"] = (T_cam_body @ rig.cameras[index - 1].T_body_cam).tolist()
    if rig.imu:
        keys["T_cam_imu"] = T_cam_body.tolist()
    if rig.imu or any(other.time_shift_ns for other in rig.cameras):
        keys["timeshift_cam_imu"] = float(camera.time_shift_ns / 1e9)
    if camera.readout:
        keys["line_delay"] = float(camera.readout / camera.height)
    return keys
