"""How each track's ray moves, which carries it from its image's time to the frame set's.

That needs neither the rig's motion nor the points' depths, so it works from the start and without
an IMU. The gyroscope, if there is one, only takes the rotation out beforehand.
"""

from dataclasses import dataclass

import numpy as np

from mcvo.arrays import Floats, Ints, look_up
from mcvo.geometry.poses import rotation_exp, rotation_log, skew
from mcvo.geometry.rays import tangent_basis, unit
from mcvo.tracking.search import fill_from_nearest


@dataclass(frozen=True)
class RayMotion:
    """Of N tracks at a camera's latest image, in its frame then. Rates are per second."""

    ids: Ints
    """Rising."""
    seconds: float
    """Since the image before."""
    turn_rate: Floats
    """(3,) The gyroscope's mean over that time, as it turns the rays; zero without one."""
    velocities: Floats
    """(N, 3) The mean over that time, besides `turn_rate`."""
    accelerations: Floats
    """(N, 3) Zero for a track with only two images."""

    @classmethod
    def none(cls) -> "RayMotion":
        """Before the second image."""
        return cls(np.zeros(0, np.int64), 1.0, np.zeros(3), np.zeros((0, 3)), np.zeros((0, 3)))

    def followed(
        self, ids: Ints, before: Floats, rays: Floats, turn: Floats | None, seconds: float
    ) -> "RayMotion":
        """At the next image, in which some tracks have moved from `before` to `rays`."""
        order = np.argsort(ids)
        R = np.eye(3) if turn is None else turn
        velocities = (rays - before @ R.T)[order] / seconds
        accelerations = np.zeros(velocities.shape)
        if self.turn_rate.any() == (turn is not None):
            rows, found = look_up(self.ids, ids[order])
            changes = velocities[found] - self.velocities[rows] @ R.T
            accelerations[found] = changes / ((seconds + self.seconds) / 2)
        return RayMotion(ids[order], seconds, rotation_log(R) / seconds, velocities, accelerations)

    def moved(self, ids: Ints, rays: Floats, seconds: float, turn: Floats | None) -> Floats:
        """The rays (N, 3) so much later, or mostly earlier. NaN for a track with only one image.

        `turn` is the gyroscope's over that time.
        """
        rows, found = look_up(self.ids, ids)
        steps = np.full(rays.shape, np.nan)
        bend = seconds * (seconds + self.seconds) / 2
        steps[found] = seconds * self.velocities[rows] + bend * self.accelerations[rows]
        if turn is None or not self.turn_rate.any():
            turn = rotation_exp(self.turn_rate * seconds)
        return unit(rays + steps) @ turn.T

    def rates(self, ids: Ints, rays: Floats, pixels: Floats, turn_rate: Floats | None) -> Floats:
        """(N, 3) At the image's time, given the gyroscope's then. New tracks take a neighbour's."""
        rows, found = look_up(self.ids, ids)
        rates = np.zeros(rays.shape)
        rates[found] = self.velocities[rows] + self.seconds / 2 * self.accelerations[rows]
        if turn_rate is None or not self.turn_rate.any():
            turn_rate = self.turn_rate
        return fill_from_nearest(pixels, found, rates) + rays @ skew(turn_rate).T


def carried_covariance(rays: Floats, covariance: Floats, moved: Floats) -> Floats:
    """(N, 2, 2) From the tangent planes of `rays` to those of `moved` rays nearby."""
    J = tangent_basis(moved) @ tangent_basis(rays).swapaxes(1, 2)
    return np.asarray(J @ covariance @ J.swapaxes(1, 2))
