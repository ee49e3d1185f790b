"""How well the stereo pairs fix the scale."""

import numpy as np

from mcvo.arrays import quantile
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
    first = np.flatnonzero(np.diff(seen.ids) == 0)
    if len(first) < 5:
        return UNKNOWN
    disparity = quantile(np.linalg.norm(seen.rays[first] - seen.rays[first + 1], axis=1), 0.9)
    bias = _DISPARITY_BIAS_PX * rig.cameras[rig.pairs[0].first].pixel_angle
    return float(min(_BASELINE_ERROR + bias / max(disparity, 1e-9), UNKNOWN))
