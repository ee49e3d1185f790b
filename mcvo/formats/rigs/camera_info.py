"""ROS's camera_info: the YAML of camera_calibration, or the message's own fields."""

import numpy as np

from mcvo.arrays import Floats, Pose
from mcvo.formats.rigs.kalibr_lenses import read_distortion
from mcvo.formats.rigs.part import Anchor, Part, make_lens
from mcvo.formats.rigs.section import Section
from mcvo.formats.transforms import pose_from_matrix
from mcvo.rig import Camera
from mcvo.rig.models import Pinhole


def recognizes(file: Section) -> bool:
    """Whether a file has a camera matrix."""
    return "camera_matrix" in file or ("K" in file and "P" in file)


def read(file: Section) -> Part:
    """The raw camera, placed relative to the rectified left camera of its pair."""
    return Part(file.path, [raw_camera(file)], Anchor.RECTIFIED)


def raw_camera(info: Section) -> Camera:
    """The camera that took the raw image, posed in the rectified left camera's frame."""
    key = info.spelling("camera_matrix", "K")
    model, distortion = read_distortion(info, info.spelling("distortion_coefficients", "D"))
    lens = make_lens(model, [*_intrinsics(info.numbers(key, 9)), *distortion], info.where(key))
    name = info.text("camera_name") or "cam0"
    return Camera(name, lens, *_size(info), _rectifying_pose(info), info.text("rostopic"))


def rectified_camera(info: Section) -> Camera:
    """The camera that the rectified image stands for, posed in the same frame."""
    key = info.spelling("projection_matrix", "P")
    lens = make_lens(Pinhole, _intrinsics(info.numbers(key, 12)), info.where(key))
    T = _rectifying_pose(info)
    T[:3, :3] = np.eye(3)
    return Camera("cam0", lens, *_size(info), T)


def _size(info: Section) -> tuple[int, int]:
    return info.size(info.spelling("image_width", "width"), info.spelling("image_height", "height"))


def _intrinsics(values: Floats) -> list[float]:
    K = values.reshape(3, -1)
    return [K[0, 0], K[1, 1], K[0, 2], K[1, 2]]


def _rectifying_pose(info: Section) -> Pose:
    """R turns the raw camera's frame into the rectified one, and P holds -f times the baseline."""
    rotation = info.spelling("rectification_matrix", "R")
    projection = info.spelling("projection_matrix", "P")
    T = np.eye(4)
    if rotation in info and info.numbers(rotation, 9).any():
        T[:3, :3] = info.numbers(rotation).reshape(3, 3)
    if projection in info:
        P = info.numbers(projection, 12).reshape(3, 4)
        T[:2, 3] = -P[:2, 3] / np.maximum(np.diag(P)[:2], 1)
    if (checked := pose_from_matrix(T)) is None:
        key = projection if np.abs(T[:2, 3]).max() > 1e6 else rotation
        raise info.error(key, "expected a rotation matrix, and a baseline in metres")
    return checked
