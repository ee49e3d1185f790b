"""OpenVINS's two chains, which it reads through OpenCV's FileStorage.

It takes any distortion_model but "equidistant" for radtan, and stops without the IMU's intrinsics.
"""

from pathlib import Path
from typing import Any

import numpy as np

from mcvo.errors import InputError
from mcvo.formats.rig_export import chains
from mcvo.formats.rig_export.export import (
    Export,
    assumed_noise,
    differing_time_shifts,
    dropped_notes,
)
from mcvo.formats.rig_export.lenses import MAX_PINHOLE_ANGLE, LensModel, convert_lenses
from mcvo.rig import ImuModel, Rig, models

_HEADER = "%YAML:1.0\n\n"
_MODELS = (
    LensModel("radtan", models.Pinhole, (0.0,) * 4, max_angle=MAX_PINHOLE_ANGLE),
    LensModel("equidistant", models.KannalaBrandt, (0.0,) * 4, max_angle=MAX_PINHOLE_ANGLE),
)
"""OpenVINS's lens models, in order of preference."""


def export(rig: Rig, path: Path) -> Export:
    """Export the cameras' chain at `path`, and the IMU's chain beside it."""
    imu = rig.imu
    if imu is None:
        raise InputError(
            "OpenVINS needs an IMU, and this calibration places none; add T_cam_imu to its cameras"
        )
    rig, notes = convert_lenses(rig, "OpenVINS", _MODELS)
    cameras = {f"cam{index}": _camera_keys(rig, index) for index in range(len(rig.cameras))}
    imu_path = chains.imu_path(path)
    files = {
        path: _HEADER + chains.yaml_text(cameras),
        imu_path: _HEADER + chains.yaml_text({"imu0": _imu_keys(imu)}),
    }
    notes += dropped_notes(rig, "OpenVINS")
    notes += differing_time_shifts(rig, "OpenVINS")
    notes += assumed_noise(imu)
    notes += chains.assumed_topics(rig)
    notes.append(
        f'in an estimator_config.yaml beside them, set relative_config_imucam: "{path.name}", '
        f'relative_config_imu: "{imu_path.name}" and max_cameras: {len(cameras)}'
    )
    return Export(files, notes)


def _camera_keys(rig: Rig, index: int) -> dict[str, Any]:
    camera = rig.cameras[index]
    return {
        **chains.camera_keys(rig, index),
        "T_imu_cam": camera.T_body_cam.astype(float).tolist(),
        "timeshift_cam_imu": float(camera.time_shift_ns / 1e9),
    }


def _imu_keys(imu: ImuModel) -> dict[str, Any]:
    """Return the IMU's keys, with the ideal intrinsics that mcvo assumes. The rate is optional."""
    keys = chains.imu_keys(imu)
    if imu.rate_hz is None:
        del keys["update_rate"]
    return {
        **keys,
        "model": "kalibr",
        **dict.fromkeys(("Tw", "Ta", "R_IMUtoGYRO", "R_IMUtoACC"), np.eye(3).tolist()),
        "Tg": np.zeros((3, 3)).tolist(),
    }
