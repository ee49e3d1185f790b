"""ORB-SLAM3's settings, in the old and the new spelling, with OpenMAVIS's further cameras."""

from dataclasses import replace

import numpy as np

from mcvo.formats.rigs import camera_info
from mcvo.formats.rigs.part import Anchor, Part, make_lens, read_imu_model
from mcvo.formats.rigs.section import Section
from mcvo.geometry.poses import inverse, pose
from mcvo.rig import Camera, models

_NOISE_KEYS = ("IMU.NoiseGyro", "IMU.NoiseAcc", "IMU.GyroWalk", "IMU.AccWalk")


def recognizes(file: Section) -> bool:
    """Whether a file has ORB-SLAM's dotted keys."""
    return any(key in file for key in ("Camera.type", "Camera.fx", "Camera1.fx"))


def read(file: Section) -> Part:
    """Whatever the comment beside it says, IMU.T_b_c1 or Tbc maps the left camera to the IMU."""
    cameras = _raw_pair(file) if "LEFT.K" in file else _pair(file)
    key = file.spelling("IMU.T_b_c1", "Tbc")
    if key not in file:
        return Part(file.path, cameras)
    T = file.transform(key) @ inverse(cameras[0].T_body_cam)
    cameras = [replace(camera, T_body_cam=T @ camera.T_body_cam) for camera in cameras]
    for number in (3, 4):
        if f"Camera{number}.fx" in file:
            camera = _camera(file, f"Camera{number}", len(cameras))
            cameras.append(replace(camera, T_body_cam=file.transform(f"IMU.T_b_c{number}")))
    return Part(file.path, cameras, Anchor.IMU, read_imu_model(file, _NOISE_KEYS, "IMU.Frequency"))


def _pair(file: Section) -> list[Camera]:
    """The left camera, and the right one if there is one."""
    left = _camera(file, "Camera1" if "Camera1.fx" in file else "Camera", 0)
    key = file.spelling("Stereo.T_c1_c2", "Tlr")
    rectified = "Stereo.b" in file or "Camera.bf" in file
    if key in file or ("Camera2.fx" in file and not rectified):
        return [left, replace(_camera(file, "Camera2", 1), T_body_cam=file.transform(key))]
    if not rectified or "DepthMapFactor" in file or "RGBD.DepthMapFactor" in file:
        return [left]
    baseline = file.number("Stereo.b", file.number("Camera.bf", 0.0) / left.lens.fx)
    return [left, replace(left, name="cam1", T_body_cam=pose(None, (baseline, 0, 0)))]


def _raw_pair(file: Section) -> list[Camera]:
    """Old stereo files hold a camera_info for each raw image, under LEFT. and RIGHT."""
    cameras: list[Camera] = []
    for side in ("LEFT.", "RIGHT."):
        prefix = side.lower()
        keys = {k.removeprefix(prefix): v for k, v in file.content.items() if k.startswith(prefix)}
        info = Section(file.path, keys | {"distortion_model": "plumb_bob"}, side)
        cameras.append(replace(camera_info.raw_camera(info), name=f"cam{len(cameras)}"))
    return cameras


def _camera(file: Section, prefix: str, index: int) -> Camera:
    kinds = ("pinhole", "rectified", "kannalabrandt8")
    kind = file.choice("Camera.type", kinds) if "Camera.type" in file else "pinhole"
    fisheye = kind == "kannalabrandt8"
    intrinsics = [file.number(f"{prefix}.{key}") for key in ("fx", "fy", "cx", "cy")]
    if fisheye:
        distortion = [file.number(f"{prefix}.{key}") for key in ("k1", "k2", "k3", "k4")]
    else:
        distortion = [file.number(f"{prefix}.{key}", 0.0) for key in ("k1", "k2", "p1", "p2", "k3")]
    model = models.KannalaBrandt if fisheye else models.Pinhole
    lens = make_lens(model, intrinsics + distortion, file.where(f"{prefix}.fx"))
    return Camera(f"cam{index}", lens, *file.size("Camera.width", "Camera.height"), np.eye(4))
