"""Inflate the odometry's covariance when GNSS shows more drift than it predicts.

That covariance models the noise of the rays, but not the errors of the calibration. If the pose
graph is too stiff for those, the GNSS residuals keep the same sign. Without inflation, valid fixes
would end up being rejected.
"""

import numpy as np

from mcvo.core.arrays import Floats

_FORGETTING = 0.9
"""The forgetting factor per reading. The running means cover about ten readings."""
_BIAS_THRESHOLD = 4.0
"""The limit on the squared mean residual over its expectation. Chance passes it 1 % of the time."""
_RISE = 1.2
"""The factor on the inflation per reading while the residuals are biased: a quick rise."""
_FALL = 0.99
"""The factor on the inflation per reading otherwise: a slow decay."""
_MAX_FACTOR = 100.0
"""The largest factor on the covariance, which is ten times the standard deviation."""


class CovarianceInflation:
    """`factor` multiplies the covariance of the links between keyframes."""

    def __init__(self) -> None:
        self.factor = 1.0
        self._mean: Floats = np.zeros(3)
        self._mean_square = 3.0

    def update(self, residual: Floats) -> None:
        """Update `factor` with an accepted position's residual (3,), in standard deviations."""
        self._mean = _FORGETTING * self._mean + (1 - _FORGETTING) * residual
        self._mean_square = _FORGETTING * self._mean_square + (1 - _FORGETTING) * float(
            residual @ residual
        )
        by_chance = self._mean_square * (1 - _FORGETTING) / (1 + _FORGETTING)
        is_biased = self._mean @ self._mean > _BIAS_THRESHOLD * by_chance
        self.factor = float(
            np.clip(self.factor * (_RISE if is_biased else _FALL), 1.0, _MAX_FACTOR)
        )
