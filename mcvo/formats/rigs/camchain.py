"""Writing a rig as a Kalibr camchain."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mcvo.formats.atomic import write_atomically
from mcvo.formats.images import encode_image
from mcvo.formats.rigs.camchain_keys import IMU_SIGMA_KEYS
from mcvo.formats.rigs.deviations import sigma_keys
from mcvo.formats.rigs.kalibr import FORMAT_VERSION, NOISE_KEYS
from mcvo.formats.rigs.kalibr_lenses import lens_keys
from mcvo.geometry.poses import inverse
from mcvo.rig import ImuModel, Rig


def write_camchain(path: Path, rig: Rig, extra: Mapping[str, Any] | None = None) -> None:
    """Write all of a rig, its masks as images beside `path`.

    `extra` is merged in at any depth: `{"cam0": {"intrinsics_std": [...]}}` adds a key to cam0.
    """
    content: dict[str, Any] = {}
    for index, camera in enumerate(rig.cameras):
        keys = _camera_keys(rig, index)
        content[f"cam{index}"] = keys
        if camera.mask is not None:
            keys["mask"] = f"{path.stem}-cam{index}-mask.png"
            ignored = np.where(camera.mask, 0, 255).astype(np.uint8)
            write_atomically(path.with_name(keys["mask"]), encode_image(ignored, ".png"))
    if rig.imu:
        content["imu0"] = _imu_keys(rig.imu)
    else:
        content["has_imu"] = False
    if rig.antenna.any() or not np.array_equal(rig.T_body_ins, np.eye(4)):
        content["gnss"] = {"antenna": rig.antenna, "T_body_ins": rig.T_body_ins}
    content["mcvo_format"] = FORMAT_VERSION
    document = _to_builtin_types(_merged(content, extra or {}))
    write_atomically(path, yaml.dump(document, Dumper=_Dumper, sort_keys=False, width=math.inf))


def overlapping_cameras(rig: Rig, index: int) -> list[int]:
    """Return Kalibr's `cam_overlaps`: the cameras that form a stereo pair with one camera."""
    pairs = [{pair.first, pair.second} for pair in rig.pairs]
    return sorted(other for pair in pairs if index in pair for other in pair - {index})


class _Dumper(yaml.SafeDumper):
    """Writes in Kalibr's style: a list of numbers on one line, and all else in blocks."""

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        flat = not any(isinstance(item, list | dict) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=flat)


_Dumper.add_representer(list, _Dumper.represent_list)


def _camera_keys(rig: Rig, index: int) -> dict[str, Any]:
    camera = rig.cameras[index]
    T_cam_body = inverse(camera.T_body_cam)
    keys = {
        "name": None if camera.name == f"cam{index}" else camera.name,
        **lens_keys(camera.lens),
        "resolution": [camera.width, camera.height],
        "field_of_view_deg": camera.field_of_view and round(math.degrees(camera.field_of_view), 12),
        "T_cam_imu": T_cam_body,
        "T_cn_cnm1": T_cam_body @ rig.cameras[index - 1].T_body_cam if index else None,
        "cam_overlaps": overlapping_cameras(rig, index),
        "timeshift_cam_imu": camera.time_shift_ns / 1e9,
        "line_delay": camera.readout / camera.height or None,
        "rostopic": camera.topic,
        "crop": camera.crop,
        **sigma_keys(camera, has_imu=rig.imu is not None),
    }
    return {key: value for key, value in keys.items() if value is not None}


def _imu_keys(imu: ImuModel) -> dict[str, Any]:
    noise = imu.gyro_noise, imu.accel_noise, imu.gyro_walk, imu.accel_walk
    keys = [*zip(NOISE_KEYS, noise, strict=True), ("update_rate", imu.rate_hz)]
    for key, name in IMU_SIGMA_KEYS.items():
        if getattr(imu, name) != getattr(ImuModel, name):
            keys.append((key, getattr(imu, name)))
    return {key: value for key, value in [*keys, ("rostopic", imu.topic)] if value is not None}


def _merged(content: Any, extra: Any) -> Any:
    """Merge `extra` into `content` recursively. Where both have a value, that of `extra` wins."""
    if not (isinstance(content, Mapping) and isinstance(extra, Mapping)):
        return extra
    return {**content, **{key: _merged(content.get(key), value) for key, value in extra.items()}}


def _to_builtin_types(value: Any) -> Any:
    """Replace NumPy's types and tuples, which YAML cannot write, by built-in types and lists."""
    if isinstance(value, Mapping):
        return {key: _to_builtin_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_builtin_types(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
