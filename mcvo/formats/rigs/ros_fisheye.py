"""The baseline of a fisheye pair from ROS's camera_calibration.

That tool rectifies with OpenCV, which puts -f * baseline into P[0, 3], and then overwrites P's
left 3 x 3 with K R. So f is lost, and is computed again here from OpenCV's inputs.
"""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from mcvo.core.arrays import Floats
from mcvo.errors import InputError
from mcvo.formats.rigs.partial_rig import PartialRig, log
from mcvo.geometry.poses import distance, pose
from mcvo.rig import Camera

_ROUNDING_PX = 0.05
"""In pixels. Elements of P and K R that differ by less are equal but for a file's rounding."""


def is_overwritten(K: Floats, R: Floats, P: Floats) -> bool:
    """Return whether P (3, 4) is K R beside a baseline. False if R is the identity."""
    is_product = np.abs(P[:, :3] - K @ R).max() < _ROUNDING_PX
    is_rotated = np.abs(P[:, :3] - K).max() > _ROUNDING_PX
    return bool(is_product and is_rotated and P[2, 3] == 0)


def rectified_focal_length(camera: Camera, where: str, balance: float = 0.0) -> float:
    """Return OpenCV's rectified f in pixels, for a fisheye posed in its rectified frame.

    `balance` is the position of the calibrator's scale slider, from 0, where it starts, to 1.
    """
    lens = camera.lens
    K = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]])
    size = camera.width, camera.height
    R = np.array(camera.T_body_cam[:3, :3])
    rectified = cv2.fisheye.estimateNewCameraMatrixForUndistortRectify(
        K, np.array(lens.coefficients), size, R, balance=balance, new_size=size
    )
    if not 1 <= rectified[1, 1] <= 1e7:
        raise InputError(
            f"{where}: ROS's fisheye calibrator has overwritten the focal length in P, and the "
            "baseline cannot be recovered; measure it as b in metres, and set the right camera's "
            "P to [1, 0, 0, -b, 0, 1, 0, 0, 0, 0, 1, 0]"
        )
    return float(rectified[1, 1])


def correct_right_baseline(left: Camera, right: Camera, where: str) -> Camera:
    """Correct the baseline of a right camera from `raw_camera`, with the pair's focal length.

    That is the smaller of the two cameras' rectified focal lengths.
    """
    offset_times_focal = right.T_body_cam[:3, 3] * rectified_focal_length(right, where)
    focal = min(rectified_focal_length(camera, where) for camera in (left, right))
    focal_at_full_balance = min(
        rectified_focal_length(camera, where, balance=1.0) for camera in (left, right)
    )
    T = pose(right.T_body_cam[:3, :3], offset_times_focal / focal)
    log.warning(
        f"{where}: ROS's fisheye calibrator overwrites the focal length in P, so the baseline of "
        f"{distance(T):.4f} m holds only if its scale slider was left at 0 "
        f"({distance(T) * focal / focal_at_full_balance:.4f} m at the other end); measure the "
        "baseline, and if it differs, scale the fourth number of P in proportion"
    )
    return replace(right, T_body_cam=T)


def with_pair_baseline(parts: Sequence[PartialRig]) -> list[PartialRig]:
    """Correct each right camera that has an overwritten P, with the left camera of the parts."""
    cameras = [camera for part in parts for camera in part.cameras]
    fisheyes = [camera for camera in cameras if camera.lens.name == "kannala-brandt"]
    left = next((camera for camera in fisheyes if not distance(camera.T_body_cam)), None)
    if left is None:
        return list(parts)
    return [_with_corrected_baselines(part, left) for part in parts]


def _with_corrected_baselines(part: PartialRig, left: Camera) -> PartialRig:
    cameras = list(part.cameras)
    for index in part.overwritten_projections:
        if distance(cameras[index].T_body_cam):
            cameras[index] = correct_right_baseline(left, cameras[index], str(part.path))
    return replace(part, cameras=cameras)
