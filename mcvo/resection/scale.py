"""How well the stereo pairs fix the scale."""

import numpy as np

from mcvo.arrays import Floats, Ints, kernel, plain, quantile
from mcvo.geometry.observations import Observations
from mcvo.rig import Rig

_DISPARITY_BIAS_PX = 0.03
"""The error that all disparities share, from calibration and matching. It does not average out."""
_BASELINE_ERROR = 0.0005
WEAK = 0.015
"""A relative error of scale from which the estimate counts as degraded."""
UNKNOWN = 0.03
"""The relative error of a scale that is only handed on from point to point."""


def scale_sigma(rig: Rig, seen: Observations) -> float:
    """The relative error of distances, by the disparity of the nearest tenth of the matches."""
    disparities = _disparities(plain(seen.ids, np.int64), plain(seen.rays))
    if len(disparities) < 5:
        return UNKNOWN
    disparity = quantile(disparities, 0.9)
    bias = _DISPARITY_BIAS_PX * rig.cameras[rig.pairs[0].first].pixel_angle
    return float(min(_BASELINE_ERROR + bias / max(disparity, 1e-9), UNKNOWN))


@kernel
def _disparities(ids: Ints, rays: Floats) -> Floats:
    """|a - b| for each two successive rays of one point."""
    disparities, count = np.empty(len(ids)), 0
    for i in range(1, len(ids)):
        if ids[i] == ids[i - 1]:
            a, b = rays[i - 1], rays[i]
            square = (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2
            disparities[count], count = np.sqrt(square), count + 1
    return disparities[:count]
