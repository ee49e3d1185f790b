"""ROS's camera_info: the YAML of camera_calibration, or the message's own fields."""

from dataclasses import replace

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.formats.rigs import ros_fisheye
from mcvo.formats.rigs.kalibr_lenses import read_distortion
from mcvo.formats.rigs.partial_rig import Anchor, PartialRig, make_lens
from mcvo.formats.rigs.section import Section
from mcvo.formats.transforms import pose_from_matrix
from mcvo.geometry.poses import pose
from mcvo.rig import Camera, Lens
from mcvo.rig.models import KannalaBrandt, Pinhole

_K = ("camera_matrix", "K")
_D = ("distortion_coefficients", "D")
_R = ("rectification_matrix", "R")
_P = ("projection_matrix", "P")


def recognizes(file: Section) -> bool:
    """Return whether a file has a camera matrix."""
    return "camera_matrix" in file or ("K" in file and "P" in file)


def read(*infos: Section) -> PartialRig:
    """Read the raw cameras of one file, posed in the rectified left camera's frame."""
    cameras = [raw_camera(info) for info in infos]
    overwritten = [i for i, info in enumerate(infos) if has_overwritten_projection(info)]
    return PartialRig(infos[0].path, cameras, Anchor.RECTIFIED, overwritten_projections=overwritten)


def raw_camera(info: Section) -> Camera:
    """Return the camera that took the raw image, posed in the rectified left camera's frame.

    Where `has_overwritten_projection`, the baseline is good to a few percent until
    `ros_fisheye.placed_right` corrects it with the left camera.
    """
    key = info.first_present_key(*_K)
    model, distortion = _distortion(info)
    lens = make_lens(model, [*_intrinsics(info.numbers(key, 9)), *distortion], info.where(key))
    name = info.text("camera_name") or "cam0"
    camera = Camera(
        name, lens, *_size(info), T_body_cam=_rectifying_pose(info), topic=info.text("rostopic")
    )
    if not (camera.T_body_cam[:3, 3].any() and has_overwritten_projection(info)):
        return camera
    projection = info.first_present_key(*_P)
    focal = ros_fisheye.rectified_focal_length(camera, info.where(projection))
    offset = -info.numbers(projection)[3::4] / focal
    return replace(camera, T_body_cam=pose(camera.T_body_cam[:3, :3], offset))


def rectified_camera(info: Section) -> Camera:
    """Return the virtual camera of the rectified image, in the rectified left camera's frame."""
    if has_overwritten_projection(info):
        # Rectifying with K R instead of P rotates the image by R once more.
        raw = raw_camera(info)
        T = pose(raw.T_body_cam[:3, :3].T, raw.T_body_cam[:3, 3])
        return Camera(
            "cam0", Pinhole(*raw.lens.parameters[:4].tolist()), *_size(info), T_body_cam=T
        )
    key = info.first_present_key(*_P)
    lens = make_lens(Pinhole, _intrinsics(info.numbers(key, 12)), info.where(key))
    T = _rectifying_pose(info)
    T[:3, :3] = np.eye(3)
    return Camera("cam0", lens, *_size(info), T_body_cam=T)


def has_overwritten_projection(info: Section) -> bool:
    """Return whether this is a fisheye of a pair, whose P the calibrator has replaced by K R."""
    return _projection_is_product(info) and _distortion(info)[0] is KannalaBrandt


def _projection_is_product(info: Section) -> bool:
    """Return whether the left 3 x 3 of P equals K R."""
    keys = [info.first_present_key(*names) for names in (_K, _R, _P)]
    if not all(key in info for key in keys):
        return False
    K = info.numbers(keys[0], 9).reshape(3, 3)
    R = info.numbers(keys[1], 9).reshape(3, 3)
    P = info.numbers(keys[2], 12).reshape(3, 4)
    return bool(R.any()) and ros_fisheye.is_overwritten(K, R, P)


def _distortion(info: Section) -> tuple[type[Lens], Floats]:
    """Return the lens model and its distortion coefficients.

    With no model named it is plumb_bob, as in ROS, unless the file shows a fisheye.
    `fisheye_model` is what OpenCV's calibration tutorial writes.
    """
    key = info.first_present_key(*_D)
    if info.text("distortion_model") is not None:
        return read_distortion(info, key)
    values = info.numbers(key) if key in info else np.zeros(0)
    if info.flag("fisheye_model", len(values) == 4 and _projection_is_product(info)):
        return read_distortion(info, key, "equidistant")
    return read_distortion(info, key, "plumb_bob") if values.any() else (Pinhole, np.zeros(0))


def _size(info: Section) -> tuple[int, int]:
    return info.size(
        info.first_present_key("image_width", "width"),
        info.first_present_key("image_height", "height"),
    )


def _intrinsics(values: Floats) -> list[float]:
    """Return fx, fy, cx and cy from a flattened K or P."""
    K = values.reshape(3, -1)
    return [K[0, 0], K[1, 1], K[0, 2], K[1, 2]]


def _rectifying_pose(info: Section) -> Pose:
    """Return the raw camera's pose in the rectified left camera's frame.

    R rotates the raw camera's frame into the rectified one, and P holds -f times the baseline.
    """
    rotation = info.first_present_key(*_R)
    projection = info.first_present_key(*_P)
    T = np.eye(4)
    if rotation in info and info.numbers(rotation, 9).any():
        T[:3, :3] = info.numbers(rotation).reshape(3, 3)
    if projection in info:
        P = info.numbers(projection, 12).reshape(3, 4)
        T[:2, 3] = -P[:2, 3] / np.maximum(np.diag(P)[:2], 1)
    checked = pose_from_matrix(T)
    if checked is None:
        key = projection if np.abs(T[:2, 3]).max() > 1e6 else rotation
        raise info.error(key, "expected a rotation matrix, and a baseline in metres")
    return checked
