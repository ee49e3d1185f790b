"""Decide between GNSS and odometry when they keep disagreeing.

A false RTK fix and a true fix after a drift both appear as a steady offset. Only the history tells
them apart. Odometry is preferred for as long as GNSS had just agreed with it, up to `patience_s`.
After an outage, or at the start, it is not preferred.
"""

import numpy as np

from mcvo.backend.gnss.observation import GnssObservation
from mcvo.core.arrays import Floats

_OUTAGE_NS = 2_000_000_000
"""A longer gap between readings is an outage, which ends a period of agreement."""
_MIN_CONSISTENT_FIXES = 5
"""So many rejected readings must share one offset, which multipath would not."""
_SCATTER_SIGMAS = 4
"""Their offsets count as one if they differ by less than so many deviations of a reading."""
_SCATTER_SHARE = 0.1
"""The share of the offset that is added to that tolerance, for the odometry's own error."""
_MAX_REJECTED = 2000
"""The most earlier rejected readings that are kept, which bounds the memory."""


class OutlierRecovery:
    """Keeps the last accepted observation, and those that were rejected since."""

    def __init__(self, patience_s: float) -> None:
        self._patience_ns = patience_s * 1e9
        self.rejected: list[GnssObservation] = []
        self.accepted: GnssObservation | None = None
        self._agreed_since_ns = 0

    def accept(self, observation: GnssObservation, restart: bool = False) -> None:
        """Record an accepted observation. `restart` begins a new period of agreement."""
        t_ns = observation.reading.t_ns
        if restart or self.accepted is None or t_ns - self.accepted.reading.t_ns > _OUTAGE_NS:
            self._agreed_since_ns = t_ns
        self.accepted = observation
        self.rejected = []

    def reject(self, observation: GnssObservation, poses: Floats) -> bool:
        """Record a rejected observation. Return whether the map should now follow GNSS."""
        self.rejected = [*self.rejected[-_MAX_REJECTED:], observation]
        if len(self.rejected) < _MIN_CONSISTENT_FIXES:
            return False
        first_rejected_ns = self.rejected[0].reading.t_ns
        agreement_ns = 0
        if self.accepted and first_rejected_ns - self.accepted.reading.t_ns <= _OUTAGE_NS:
            agreement_ns = self.accepted.reading.t_ns - self._agreed_since_ns
        if observation.reading.t_ns - first_rejected_ns < min(agreement_ns, self._patience_ns):
            return False
        # Multipath scatters; a receiver that is right moves as the odometry does.
        offsets = np.array(
            [rejected.offset(poses) for rejected in self.rejected[-_MIN_CONSISTENT_FIXES:]]
        )
        noise = np.sqrt(np.trace(observation.reading.own_covariance[-3:, -3:]))
        scatter = np.linalg.norm(offsets - offsets[-1], axis=1).max()
        tolerance = _SCATTER_SIGMAS * noise + _SCATTER_SHARE * np.linalg.norm(offsets[-1])
        return bool(scatter < tolerance)
