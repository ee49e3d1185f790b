"""ORB-SLAM3's settings, in the old and the new spelling, with OpenMAVIS's further cameras."""

from dataclasses import replace

import numpy as np

from mcvo.formats.rigs import camera_info
from mcvo.formats.rigs.partial_rig import Anchor, PartialRig, log, make_lens, read_imu_model
from mcvo.formats.rigs.section import Section
from mcvo.geometry.poses import distance, inverse, pose
from mcvo.rig import Camera, models

_NOISE_KEYS = ("IMU.NoiseGyro", "IMU.NoiseAcc", "IMU.GyroWalk", "IMU.AccWalk")
_BASELINE_TOLERANCE = 0.01
"""The fraction by which two keys may differ on the baseline without a warning."""


def recognizes(file: Section) -> bool:
    """Return whether a file has ORB-SLAM's dotted keys."""
    return any(key in file for key in ("Camera.type", "Camera.fx", "Camera1.fx"))


def read(file: Section) -> PartialRig:
    """Read the cameras, and the IMU if it has a pose.

    IMU.T_b_c1 or Tbc maps the left camera to the IMU, whatever the comment beside it says.
    """
    cameras = _raw_pair(file) if "LEFT.K" in file else _pair(file)
    key = file.first_present_key("IMU.T_b_c1", "Tbc")
    if key not in file:
        return PartialRig(file.path, cameras)
    T = file.transform(key) @ inverse(cameras[0].T_body_cam)
    cameras = [replace(camera, T_body_cam=T @ camera.T_body_cam) for camera in cameras]
    for number in (3, 4):
        if f"Camera{number}.fx" in file:
            camera = _camera(file, f"Camera{number}", len(cameras))
            cameras.append(replace(camera, T_body_cam=file.transform(f"IMU.T_b_c{number}")))
    imu = read_imu_model(file, _NOISE_KEYS, "IMU.Frequency")
    return PartialRig(file.path, cameras, Anchor.IMU, imu)


def _pair(file: Section) -> list[Camera]:
    """Read the left camera, and the right one if there is one."""
    left = _camera(file, "Camera1" if "Camera1.fx" in file else "Camera", 0)
    key = file.first_present_key("Stereo.T_c1_c2", "Tlr")
    rectified = "Stereo.b" in file or "Camera.bf" in file
    only_baseline = rectified and _kind(file) == "rectified"
    if not only_baseline and (key in file or ("Camera2.fx" in file and not rectified)):
        return [left, replace(_camera(file, "Camera2", 1), T_body_cam=file.transform(key))]
    if not rectified or "DepthMapFactor" in file or "RGBD.DepthMapFactor" in file:
        return [left]
    by_bf = file.number("Camera.bf", 0.0) / left.lens.fx
    baseline = file.number("Stereo.b", by_bf)
    if by_bf:
        _compare_baselines(file, key="Stereo.b", used=baseline, other_key="Camera.bf", other=by_bf)
    return [left, replace(left, name="cam1", T_body_cam=pose(None, (baseline, 0, 0)))]


def _raw_pair(file: Section) -> list[Camera]:
    """Read an old stereo file, with a camera_info for each raw image under LEFT. and RIGHT.

    ORB-SLAM takes the baseline from Camera.bf, and never reads the one in RIGHT.P.
    """
    cameras: list[Camera] = []
    for side in ("LEFT.", "RIGHT."):
        prefix = side.lower()
        keys = {k.removeprefix(prefix): v for k, v in file.content.items() if k.startswith(prefix)}
        info = Section(file.path, keys | {"distortion_model": "plumb_bob"}, side)
        cameras.append(replace(camera_info.raw_camera(info), name=f"cam{len(cameras)}"))
    left, right = cameras
    bf = file.number("Camera.bf", 0.0)
    if bf <= 0:
        return cameras
    focal = max(file.number("Camera.fx", left.lens.fx), 1.0)
    by_projection = distance(right.T_body_cam)
    if by_projection:
        agree = _compare_baselines(
            file, key="Camera.bf", used=bf / focal, other_key="RIGHT.P", other=by_projection
        )
        if agree:
            return cameras
    direction = right.T_body_cam[:3, 3] / by_projection if by_projection else np.array([1, 0, 0])
    return [left, replace(right, T_body_cam=pose(right.T_body_cam[:3, :3], direction * bf / focal))]


def _compare_baselines(file: Section, key: str, used: float, other_key: str, other: float) -> bool:
    """Return whether two keys agree on the baseline, and warn with both values if not."""
    if abs(used - other) <= _BASELINE_TOLERANCE * abs(used):
        return True
    log.warning(
        f"{file.where(key)} gives a baseline of {used:.4f} m, but {other_key} gives {other:.4f} m; "
        f"using {key}, as ORB-SLAM does. Measure the baseline, and mend the key that is wrong"
    )
    return False


def _kind(file: Section) -> str:
    kinds = ("pinhole", "rectified", "kannalabrandt8")
    return file.choice("Camera.type", kinds) if "Camera.type" in file else "pinhole"


def _camera(file: Section, prefix: str, index: int) -> Camera:
    kind = _kind(file)
    fisheye = kind == "kannalabrandt8"
    intrinsics = [file.number(f"{prefix}.{key}") for key in ("fx", "fy", "cx", "cy")]
    if fisheye:
        distortion = [file.number(f"{prefix}.{key}") for key in ("k1", "k2", "k3", "k4")]
    else:
        distortion = [file.number(f"{prefix}.{key}", 0.0) for key in ("k1", "k2", "p1", "p2", "k3")]
    if kind == "rectified" and any(distortion):
        log.warning(
            f"{file.where('Camera.type')} is Rectified, so {prefix}.k1 and the other distortion "
            "keys are ignored, as in ORB-SLAM3; if the images are not rectified, set it to PinHole"
        )
        distortion = [0.0] * len(distortion)
    model = models.KannalaBrandt if fisheye else models.Pinhole
    lens = make_lens(model, intrinsics + distortion, file.where(f"{prefix}.fx"))
    size = file.size("Camera.width", "Camera.height")
    return Camera(f"cam{index}", lens, *size, T_body_cam=np.eye(4))
