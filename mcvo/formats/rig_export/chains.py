"""What Kalibr's and OpenVINS's YAML files have in common."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from mcvo.formats.rig_export.export import DEFAULT_IMU_RATE_HZ
from mcvo.formats.rigs.camchain import overlapping_cameras
from mcvo.formats.rigs.kalibr import NOISE_KEYS
from mcvo.formats.rigs.kalibr_lenses import lens_keys
from mcvo.rig import ImuModel, Rig

_IMU_TOPIC = "/imu"
_CAMERAS_IN_NAME = re.compile(r"camchain-imucam|imucam|camchain")


def imu_path(path: Path) -> Path:
    """Return the IMU file's path: imu.yaml for camchain.yaml, or rig-imu.yaml for rig.yaml."""
    stem, replaced = _CAMERAS_IN_NAME.subn("imu", path.stem)
    return path.with_name(f"{stem}.yaml" if replaced else f"{stem}-imu.yaml")


def camera_keys(rig: Rig, index: int) -> dict[str, Any]:
    """Return all of a camera's keys but its pose and its time shift."""
    camera = rig.cameras[index]
    return {
        **lens_keys(camera.lens),
        "resolution": [int(camera.width), int(camera.height)],
        "cam_overlaps": overlapping_cameras(rig, index),
        "rostopic": _camera_topic(rig, index),
    }


def imu_keys(imu: ImuModel) -> dict[str, Any]:
    """Return the keys of the IMU's noise, rate and topic."""
    noise = imu.gyro_noise, imu.accel_noise, imu.gyro_walk, imu.accel_walk
    return {
        **dict(zip(NOISE_KEYS, map(float, noise), strict=True)),
        "update_rate": float(imu.rate_hz or DEFAULT_IMU_RATE_HZ),
        "rostopic": imu.topic or _IMU_TOPIC,
    }


def assumed_topics(rig: Rig) -> Iterator[str]:
    """Yield a note on the sensors that have no topic of their own, as both tools need one."""
    topics = {camera: _camera_topic(rig, i) for i, camera in enumerate(rig.cameras)}
    assumed = [
        f"{topic} for {camera.name}" for camera, topic in topics.items() if topic != camera.topic
    ]
    if rig.imu and not rig.imu.topic:
        assumed.append(f"{_IMU_TOPIC} for the IMU")
    if assumed:
        yield f"assumed: rostopic {', '.join(assumed)}; correct it if it is another"


def yaml_text(content: dict[str, Any]) -> str:
    """Return YAML that both PyYAML and OpenCV's FileStorage read."""
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, width=math.inf)


def _camera_topic(rig: Rig, index: int) -> str:
    """Return a camera's topic. That of a shared image is not used, since neither tool crops."""
    camera = rig.cameras[index]
    return camera.topic if camera.topic and camera.crop is None else f"/cam{index}/image_raw"


class _Dumper(yaml.SafeDumper):
    """Writes for OpenCV, which needs a matrix's rows indented and does not read aliases."""

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        is_matrix = any(isinstance(item, list) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=not is_matrix)


_Dumper.add_representer(list, _Dumper.represent_list)
