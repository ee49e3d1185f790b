"""Who is right when GNSS and odometry keep disagreeing.

A false RTK fix looks like the true one after a drift: a steady offset. What tells them apart is
the past. Odometry that GNSS has just confirmed for a long time is believed for a while. After an
outage, or at the start, it has no such credit.
"""

import numpy as np

from mcvo.backend.gnss.observation import GnssObservation
from mcvo.core.arrays import Floats

_OUTAGE_NS = 2_000_000_000
_MIN_WITNESSES = 5
_MAX_WITNESSES = 2000


class OutlierRecovery:
    """The observations that were rejected since the last that was accepted."""

    def __init__(self, patience_s: float) -> None:
        self._patience_ns = patience_s * 1e9
        self.rejected: list[GnssObservation] = []
        self.accepted: GnssObservation | None = None
        self._agreed_since_ns = 0

    def accept(self, observation: GnssObservation, anew: bool = False) -> None:
        """Note an agreement."""
        t_ns = observation.reading.t_ns
        if anew or self.accepted is None or t_ns - self.accepted.reading.t_ns > _OUTAGE_NS:
            self._agreed_since_ns = t_ns
        self.accepted = observation
        self.rejected = []

    def reject(self, observation: GnssObservation, poses: Floats) -> bool:
        """Note a disagreement. Returns whether it is time to believe GNSS after all."""
        self.rejected = [*self.rejected[-_MAX_WITNESSES:], observation]
        if self.accepted is None or len(self.rejected) < _MIN_WITNESSES:
            return False
        agreed_until = self.accepted.reading.t_ns
        began = self.rejected[0].reading.t_ns
        credit = 0 if began - agreed_until > _OUTAGE_NS else agreed_until - self._agreed_since_ns
        if observation.reading.t_ns - began < min(credit, self._patience_ns):
            return False
        # Multipath scatters; a receiver that is right moves as the odometry does.
        offsets = np.array([witness.offset(poses) for witness in self.rejected[-_MIN_WITNESSES:]])
        noise = np.sqrt(np.trace(observation.reading.own_covariance[-3:, -3:]))
        scatter = np.linalg.norm(offsets - offsets[-1], axis=1).max()
        return bool(scatter < 4 * noise + 0.1 * np.linalg.norm(offsets[-1]))
