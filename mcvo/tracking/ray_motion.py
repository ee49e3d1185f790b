"""How each track's ray moves, which carries it from its image's time to the frame set's.

That needs neither the rig's motion nor the points' depths, so it works from the start and without
an IMU. The gyroscope, if there is one, only takes the rotation out beforehand.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcvo.core.arrays import Bools, Floats, Ints, as_kernel_array, look_up
from mcvo.core.jit.decorators import kernel
from mcvo.geometry.poses import rotation_exp, rotation_log, skew
from mcvo.geometry.rays import tangent_basis, unit
from mcvo.tracking.pixel_table import rotate
from mcvo.tracking.search import fill_from_nearest

_NO_TURN = np.eye(3)


@dataclass(frozen=True)
class RayMotion:
    """Of N tracks at a camera's latest image, in its frame then. Rates are per second."""

    ids: Ints
    """Rising."""
    seconds: float
    """Since the image before."""
    angular_velocity: Floats
    """(3,) The gyroscope's mean over that time, as it turns the rays; zero without one."""
    velocities: Floats
    """(N, 3) The mean over that time, besides `angular_velocity`."""
    accelerations: Floats
    """(N, 3) Zero for a track with only two images."""

    @classmethod
    def empty(cls) -> "RayMotion":
        """Before the second image."""
        return cls(np.zeros(0, np.int64), 1.0, np.zeros(3), np.zeros((0, 3)), np.zeros((0, 3)))

    def updated(
        self, ids: Ints, before: Floats, rays: Floats, turn: Floats | None, seconds: float
    ) -> "RayMotion":
        """At the next image, in which some tracks have moved from `before` to `rays`."""
        order = ids.argsort()
        ids = ids.take(order)
        R = _NO_TURN if turn is None else as_kernel_array(turn)
        is_comparable = self._has_turn == (turn is not None)
        rows, found = look_up(self.ids if is_comparable else self.ids[:0], ids)
        velocities, accelerations = _differences(
            before, rays, order, R, seconds, self.velocities, rows, found, self.seconds
        )
        return RayMotion(ids, seconds, rotation_log(R) / seconds, velocities, accelerations)

    @cached_property
    def _has_turn(self) -> bool:
        return any(self.angular_velocity.tolist())

    def moved(self, ids: Ints, rays: Floats, seconds: float, turn: Floats | None) -> Floats:
        """The rays (N, 3) so much later, or mostly earlier. NaN for a track with only one image.

        `turn` is the gyroscope's over that time.
        """
        rows, found = look_up(self.ids, ids)
        steps = np.full(rays.shape, np.nan)
        bend = seconds * (seconds + self.seconds) / 2
        steps[found] = seconds * self.velocities[rows] + bend * self.accelerations[rows]
        if turn is None or not self._has_turn:
            turn = rotation_exp(self.angular_velocity * seconds)
        return unit(rays + steps) @ turn.T

    def rates(self, ids: Ints, rays: Floats, pixels: Floats, turn_rate: Floats | None) -> Floats:
        """(N, 3) At the image's time, given the gyroscope's then. New tracks take a neighbour's."""
        rows, found = look_up(self.ids, ids)
        if turn_rate is None or not self._has_turn:
            turn_rate = self.angular_velocity
        own = self.velocities + self.seconds / 2 * self.accelerations
        if len(rows) == len(ids):
            return own.take(rows, axis=0) + rays @ skew(turn_rate).T
        rates = np.zeros(rays.shape)
        rates[found] = own.take(rows, axis=0)
        return fill_from_nearest(pixels, found, rates) + rays @ skew(turn_rate).T


@kernel
def _differences(
    before: Floats,
    after: Floats,
    order: Ints,
    R: Floats,
    seconds: float,
    old_velocities: Floats,
    old_rows: Ints,
    has_old: Bools,
    old_seconds: float,
) -> tuple[Floats, Floats]:
    """v = (after - R before) / t and a = (v - R v_old) / ((t + t_old) / 2), sorted by `order`."""
    velocities = np.zeros((len(order), 3))
    accelerations = np.zeros((len(order), 3))
    count = 0
    for k in range(len(order)):
        i = order[k]
        predicted = rotate(R, before[i, 0], before[i, 1], before[i, 2])
        for a in range(3):
            velocities[k, a] = (after[i, a] - predicted[a]) / seconds
        if has_old[k]:
            old = old_velocities[old_rows[count]]
            count += 1
            predicted = rotate(R, old[0], old[1], old[2])
            for a in range(3):
                change = velocities[k, a] - predicted[a]
                accelerations[k, a] = 2 * change / (seconds + old_seconds)
    return velocities, accelerations


def transported_covariance(rays: Floats, covariance: Floats, moved: Floats) -> Floats:
    """(N, 2, 2) From the tangent planes of `rays` to those of `moved` rays nearby."""
    J = tangent_basis(moved) @ tangent_basis(rays).swapaxes(1, 2)
    return np.asarray(J @ covariance @ J.swapaxes(1, 2))
