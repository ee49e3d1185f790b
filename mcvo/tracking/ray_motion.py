"""Model the motion of each track's ray, to shift it from its image's time to the frame set's.

This needs neither the rig's motion nor the points' depths, so it works from the start and without
an IMU. The gyroscope, if there is one, only removes the rotation beforehand.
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

_IDENTITY = np.eye(3)


@dataclass(frozen=True)
class RayMotion:
    """The motion of N rays at a camera's latest image, in the camera's frame at that time."""

    ids: Ints
    """(N,) Sorted track ids."""
    seconds: float
    """The interval since the previous image."""
    angular_velocity: Floats
    """(3,) The rays' mean rotation rate over the interval by the gyroscope, in rad/s, or zero."""
    velocities: Floats
    """(N, 3) The rays' mean rates over the interval in 1/s, without `angular_velocity`."""
    accelerations: Floats
    """(N, 3) In 1/s^2. Zero for a track with only two images."""

    @classmethod
    def empty(cls) -> "RayMotion":
        """Return the state before the second image, without tracks."""
        return cls(
            ids=np.zeros(0, np.int64),
            seconds=1.0,
            angular_velocity=np.zeros(3),
            velocities=np.zeros((0, 3)),
            accelerations=np.zeros((0, 3)),
        )

    def updated(
        self, ids: Ints, before: Floats, rays: Floats, gyro_rotation: Floats | None, seconds: float
    ) -> "RayMotion":
        """Return the motion at the next image, where tracks moved from `before` to `rays`."""
        order = ids.argsort()
        ids = ids.take(order)
        R = _IDENTITY if gyro_rotation is None else as_kernel_array(gyro_rotation)
        is_comparable = self._has_gyro == (gyro_rotation is not None)
        rows, found = look_up(self.ids if is_comparable else self.ids[:0], ids)
        velocities, accelerations = _differences(
            before, rays, order, R, seconds, self.velocities, rows, found, self.seconds
        )
        return RayMotion(
            ids=ids,
            seconds=seconds,
            angular_velocity=rotation_log(R) / seconds,
            velocities=velocities,
            accelerations=accelerations,
        )

    @cached_property
    def _has_gyro(self) -> bool:
        return any(self.angular_velocity.tolist())

    def predict_rays(
        self, ids: Ints, rays: Floats, seconds: float, rotation: Floats | None
    ) -> Floats:
        """Predict the rays (N, 3) `seconds` later; that is usually negative.

        `rotation` (3, 3) is the gyroscope's over that time. A track with only one image gets NaN.
        """
        rows, found = look_up(self.ids, ids)
        steps = np.full(rays.shape, np.nan)
        acceleration_gain = seconds * (seconds + self.seconds) / 2
        steps[found] = (
            seconds * self.velocities[rows] + acceleration_gain * self.accelerations[rows]
        )
        if rotation is None or not self._has_gyro:
            rotation = rotation_exp(self.angular_velocity * seconds)
        return unit(rays + steps) @ rotation.T

    def rates(self, ids: Ints, rays: Floats, pixels: Floats, gyro_rate: Floats | None) -> Floats:
        """Return the rays' rates (N, 3) at the image's time, given the gyroscope's rate then.

        A new track takes the rate of its nearest neighbour.
        """
        rows, found = look_up(self.ids, ids)
        if gyro_rate is None or not self._has_gyro:
            gyro_rate = self.angular_velocity
        current = self.velocities + self.seconds / 2 * self.accelerations
        if len(rows) == len(ids):
            return current.take(rows, axis=0) + rays @ skew(gyro_rate).T
        rates = np.zeros(rays.shape)
        rates[found] = current.take(rows, axis=0)
        return fill_from_nearest(pixels, found, rates) + rays @ skew(gyro_rate).T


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
    """Return the velocities v and the accelerations a (N, 3), sorted by `order`.

    v = (after - R before) / t, and a = (v - R v_old) / ((t + t_old) / 2).
    """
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
    """Transport covariances (N, 2, 2) from the tangent planes of `rays` to those of `moved`."""
    J = tangent_basis(moved) @ tangent_basis(rays).swapaxes(1, 2)
    return np.asarray(J @ covariance @ J.swapaxes(1, 2))
