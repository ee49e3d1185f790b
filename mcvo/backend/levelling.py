"""Which way is down in the map, by the IMU."""

import math

import numpy as np

from mcvo.arrays import Floats, Pose
from mcvo.geometry.poses import angle, carry_covariance, pose, rotation_exp
from mcvo.geometry.rays import unit

_TOLERATED = np.radians(1.0)
"""In flight a smaller tilt is left alone, as each turn of the map is a jump of the pose."""
_FIRST_SIGMA = np.radians(4.0)
"""A first estimate this good beats the accelerometer's reading at the start."""
_RECENT = 200


class Levelling:
    """The direction of gravity in some keyframes' body frames, with its standard deviation."""

    def __init__(self) -> None:
        self.keyframes: list[int] = []
        self.downs: list[Floats] = []
        self.sigmas: list[float] = []

    def add(self, keyframe: int, down: Floats, sigma: float) -> None:
        """Take the window's estimate for its newest keyframe."""
        self.keyframes.append(keyframe)
        self.downs.append(down)
        self.sigmas.append(sigma)

    def urgent_turn(self, poses: Floats) -> Floats | None:
        """The rotation that levels the map, if its tilt is both large and certain."""
        if not self.keyframes:
            return None
        R = self.turn(poses, slice(-_RECENT, None))
        return R if self._is_urgent(R) else None

    def tilt_covariance(self, poses: Floats) -> Floats:
        """What the map's remaining tilt adds to the covariance of the newest keyframe."""
        covariance = np.zeros((6, 6))
        if self.keyframes:
            variance = self.sigmas[-1] ** 2 + angle(self.turn(poses, slice(-1, None))) ** 2
            covariance[0, 0] = covariance[1, 1] = variance / 2
        return carry_covariance(covariance, pose(None, -poses[0, :3, 3]) @ poses[-1])

    def turn(self, poses: Floats, which: slice = slice(None)) -> Floats:
        """The smallest rotation that levels a map with these keyframe poses."""
        downs = np.einsum("kij,kj->ki", poses[self.keyframes[which], :3, :3], self.downs[which])
        # Each estimate includes the data of those before it, so the best ones count far more.
        return _onto_vertical(unit(np.array(self.sigmas[which]) ** -4 @ downs))

    def upright(self, T: Pose) -> Pose:
        """A pose of the newest keyframe, turned level if its tilt is both large and certain."""
        R = _onto_vertical(T[:3, :3] @ self.downs[-1])
        return about(R, T[:3, 3]) @ T if self._is_urgent(R) else T

    def _is_urgent(self, R: Floats) -> bool:
        is_first = len(self.sigmas) == 1 and self.sigmas[0] < _FIRST_SIGMA
        return is_first or angle(R) > max(_TOLERATED, 3 * self.sigmas[-1])


def _onto_vertical(down: Floats) -> Floats:
    x, y, z = down.tolist()
    sine = math.hypot(x, y)
    axis = np.array([-y / sine, x / sine, 0.0] if sine > 1e-12 else [1.0, 0.0, 0.0])
    return rotation_exp(axis * math.atan2(sine, -z))


def about(R: Floats, centre: Floats) -> Pose:
    """The motion that turns by R and leaves `centre` in place."""
    return pose(R, centre - R @ centre)
