"""How much more the odometry drifts than it thinks, learnt from GNSS.

Its covariance knows the noise of the rays, but not the flaws of the calibration. If the pose graph
is too stiff for those, GNSS misses the prediction on the same side again and again. Left alone,
that would end with true fixes being rejected.
"""

import numpy as np

from mcvo.core.arrays import Floats

_MEMORY = 0.9
_SUSPICIOUS = 4.0
"""The squared mean of the misses, over what chance would give. It passes this 1 % of the time."""
_RISE = 1.2
_FALL = 0.99
_MOST = 100.0


class CovarianceInflation:
    """`factor` multiplies the covariance of the links between keyframes."""

    def __init__(self) -> None:
        self.factor = 1.0
        self._mean: Floats = np.zeros(3)
        self._power = 3.0

    def update(self, miss: Floats) -> None:
        """Take an accepted position's offset from the prediction, in standard deviations."""
        self._mean = _MEMORY * self._mean + (1 - _MEMORY) * miss
        self._power = _MEMORY * self._power + (1 - _MEMORY) * float(miss @ miss)
        by_chance = self._power * (1 - _MEMORY) / (1 + _MEMORY)
        one_sided = self._mean @ self._mean > _SUSPICIOUS * by_chance
        self.factor = float(np.clip(self.factor * (_RISE if one_sided else _FALL), 1.0, _MOST))
