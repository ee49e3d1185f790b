"""The slowly varying bias of fixes without RTK, which the pose graph does not estimate."""

import numpy as np

from mcvo.backend.gnss.receiver import BIAS_CORRELATION_S, GnssReading
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import pose, transform_covariance

_KEPT_EVERY_NS = 10**9
"""The least time between two stored readings. The bias hardly changes within it."""
_HEADING_GROWTH = 1.05
"""The largest factor by which the heading's deviation grows per stored reading, as in a hover."""


class GnssBias:
    """A first-order Gauss-Markov process with the receiver's stated covariance.

    The map follows it, so it is added to the published covariance, however many fixes there are.
    """

    def __init__(self) -> None:
        self._recent: list[GnssReading] = []
        self._heading_sigma = np.pi

    def add(self, reading: GnssReading) -> None:
        """Update the heading's uncertainty with a reading that has entered the graph."""
        if not reading.has_slow_bias:
            self._recent = []
            return
        if self._recent and reading.t_ns - self._recent[-1].t_ns < _KEPT_EVERY_NS:
            return
        ages_ns = np.array([reading.t_ns - earlier.t_ns for earlier in self._recent])
        ages = ages_ns / 1e9 / BIAS_CORRELATION_S
        if len(ages):
            # A chord's direction is off by the change of the error, over the chord's length.
            chords = np.array([reading.position - earlier.position for earlier in self._recent])
            changes = np.sqrt(2 * (1 - np.exp(-ages)) * reading.own_covariance[-3, -3])
            sigmas = changes / (np.linalg.norm(chords[:, :2], axis=1) + 1e-6)
            self._heading_sigma = min(float(sigmas.min()), self._heading_sigma * _HEADING_GROWTH)
        self._recent = [*self._recent[np.count_nonzero(ages > 2) :], reading]

    def covariance(self, T_map_body: Pose, T_map_observed: Pose) -> Floats:
        """Return what the bias adds to a pose's covariance (6, 6).

        `T_map_observed` is the nearest pose that a fix observes.
        """
        covariance = np.zeros((6, 6))
        if not self._recent:
            return covariance
        reading = self._recent[-1]
        covariance[3:, 3:] = reading.own_covariance[-3:, -3:]
        if reading.is_pose:
            R_unit_body = reading.T_map_sensor[:3, :3].T @ T_map_body[:3, :3]
            return transform_covariance(covariance, pose(R_unit_body))
        covariance[2, 2] = self._heading_sigma**2
        return transform_covariance(covariance, pose(None, -T_map_observed[:3, 3]) @ T_map_body)
