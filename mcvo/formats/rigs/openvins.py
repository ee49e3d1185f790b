"""OpenVINS's estimator_config.yaml, which names a camchain, an IMU file and masks."""

from dataclasses import replace

from mcvo.formats.rigs import kalibr
from mcvo.formats.rigs.partial_rig import PartialRig
from mcvo.formats.rigs.section import Section


def recognizes(file: Section) -> bool:
    """Return whether a file names a camchain as OpenVINS does."""
    return "relative_config_imucam" in file


def read(file: Section) -> PartialRig:
    """Read the first `max_cameras` cameras, with their masks if `use_mask` is set, and the IMU."""
    keys = ["relative_config_imucam"]
    if "relative_config_imu" in file:
        keys.append("relative_config_imu")
    parts = [kalibr.read(file.named_file(key), openvins=True) for key in keys]
    max_cameras = int(file.number("max_cameras", len(parts[0].cameras)))
    cameras = parts[0].cameras[: max(max_cameras, 1)]
    if file.flag("use_mask", False):
        cameras = [
            replace(camera, mask=kalibr.read_mask(file, f"mask{i}", camera.width, camera.height))
            for i, camera in enumerate(cameras)
        ]
    includes = [part.path for part in parts]
    return replace(parts[0], path=file.path, cameras=cameras, imu=parts[-1].imu, includes=includes)
