"""The simulator's built-in rigs, and the orientation in which any rig is mounted on the drone."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from mcvo.core.arrays import Floats, Pose
from mcvo.errors import InputError
from mcvo.geometry.poses import pose, rotation_exp
from mcvo.rig import Camera, ImuModel, Rig
from mcvo.rig.models import KannalaBrandt

_BASELINE_M = 0.2
"""The distance between the cameras of a stereo pair, in metres."""
_PAIR_OFFSET_M = 0.15
"""The distance from the middle of the body to the middle of each pair, in metres."""
_RING_RADIUS_M = 0.1
"""The radius of the circle on which `ring_rig` puts its cameras, in metres."""
_R_DRONE_FORWARD_CAM = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])
_PAIR_HEADINGS_DEG = {2: (0,), 4: (0, 180), 6: (0, 120, 240), 8: (0, 180, 90, 270)}
"""By the number of cameras, the heading of each pair in degrees, anticlockwise from ahead."""


@cache
def reference_rig(cameras: int = 4) -> Rig:
    """Return a rig of 2, 4, 6 or 8 fisheyes of 752 x 480 pixels and 185 degrees, in 20 cm pairs.

    The body is the IMU: x forward, y left, z up. cam0 (left) and cam1 look forward, and of four
    cameras cam2 and cam3 look backward. As on a real rig, no two lenses or mounts are quite alike.
    """
    if cameras not in _PAIR_HEADINGS_DEG:
        raise InputError(f"cameras: the reference rig has 2, 4, 6 or 8 cameras, not {cameras}")
    mounts = [
        pose(rotation_exp([0, 0, math.radians(heading)]))
        @ pose(_R_DRONE_FORWARD_CAM, (_PAIR_OFFSET_M, side * _BASELINE_M / 2, -0.04))
        for heading in _PAIR_HEADINGS_DEG[cameras]
        for side in (1, -1)
    ]
    return Rig(
        tuple(_fisheye(index, mount) for index, mount in enumerate(mounts)),
        ImuModel(gyro_noise=3e-4, accel_noise=4e-3, gyro_walk=2e-5, accel_walk=1e-3, rate_hz=200.0),
        antenna=np.array([-0.06, 0.02, 0.24]),
        T_body_ins=pose(rotation_exp(np.radians([0.8, -1.2, 2.0])), (0.04, -0.03, 0.09)),
    )


@cache
def ring_rig(cameras: int) -> Rig:
    """Return the reference rig with level fisheyes that look outwards from a 10 cm radius.

    Two are back to back, as in a 360 degree camera, and share no view.
    """
    if not 1 <= cameras <= 8:
        raise InputError(f"cameras: a ring has 1 to 8 cameras, not {cameras}")
    mounts = [
        pose(rotation_exp([0, 0, 2 * math.pi * index / cameras]))
        @ pose(_R_DRONE_FORWARD_CAM, (_RING_RADIUS_M, 0.0, -0.04))
        for index in range(cameras)
    ]
    return replace(reference_rig(), cameras=tuple(map(_fisheye, range(cameras), mounts)))


def drone_from_body_rotation(rig: Rig) -> Floats:
    """Return `R_drone_body`: the 90 degree steps that best make cam0 look forward, upright.

    The drone has x forward and z up, but a rig's body may be an optical frame or an IMU on edge.
    """
    rotations = np.rint(Rotation.create_group("O").as_matrix())
    agreement = np.sum(rotations @ rig.T_body_cams[0, :3, :3] * _R_DRONE_FORWARD_CAM, axis=(1, 2))
    return np.asarray(rotations[np.argmax(agreement)])


def _fisheye(index: int, T_body_cam: Pose) -> Camera:
    rng = np.random.default_rng([185, index])
    focal = rng.uniform(232, 238)
    nominal = np.array([focal, focal, 375.5, 239.5, -0.012, 0.004, -0.0015, 0.0001])
    spread = np.array([0.3, 0.3, 5, 5, 0.002, 0.0005, 0.0001, 0.00002])
    lens = KannalaBrandt(1, 1, 0, 0).with_parameters(nominal + spread * rng.uniform(-1, 1, 8))
    misalignment = pose(rotation_exp(np.radians(rng.uniform(-0.7, 0.7, 3))))
    return Camera(
        f"cam{index}", lens, 752, 480, T_body_cam @ misalignment, field_of_view=math.radians(185)
    )
