"""The errors of a calibration that no number of rays reduces.

A patch that grows, shrinks or slants drifts a little, in the same way as its neighbours. To the
adjustment that looks like another lens, and the mounts follow the lens. The sizes were measured
on rendered flights, and are scaled by the noise that the rays turn out to have.
"""

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.geometry import linear
from mcvo.rig.calibration import (
    INTRINSICS,
    PARAMETERS,
    POSITION,
    READOUT,
    ROTATION,
    TIME_OFFSET,
    columns_of,
)
from mcvo.self_calibration.model import SensorModel

_SHARED_PX = 0.4
"""The deviation of the bias that a group's intrinsics share, as they track the same points.

Like all sizes here, it is for a noise level of 1.
"""
_NARROW_SHARED_PX = 1.2
"""The deviation of that shared bias in a group of narrow lenses."""
_PER_CAMERA_PX = 0.03
"""The deviation of each camera's independent bias, in its intrinsics and its rotation."""
_POSITION_M = 1.5e-4
"""The deviation of the bias in each camera's position."""
_TIME_S = 1.5e-4
"""The deviation of the bias in each camera's time offset."""
_READOUT_S = 5e-3
"""The deviation of the bias in the readout time, which all cameras share."""


class TrackerBias:
    """The covariance that the drift of tracked patches adds to one rig's calibration."""

    def __init__(self, model: SensorModel) -> None:
        sigmas = np.zeros((model.count, PARAMETERS))
        sigmas[:, ROTATION] = [
            [_PER_CAMERA_PX * camera.pixel_angle] for camera in model.rig.cameras
        ]
        sigmas[:, POSITION] = _POSITION_M
        sigmas[:, INTRINSICS] = _PER_CAMERA_PX
        sigmas[:, TIME_OFFSET] = _TIME_S
        self._readouts = columns_of(model.count, READOUT)
        self._per_camera_variances = sigmas.ravel() ** 2
        self._intrinsics = columns_of(model.count, INTRINSICS)
        is_narrow = model.is_narrow[[group[0] for group in model.rig.groups]]
        shared = np.outer(np.where(is_narrow, _NARROW_SHARED_PX, _SHARED_PX), np.ones(4))
        for number, group in enumerate(model.rig.groups):
            pairs = [pair for pair in model.rig.pairs if pair.first in group]
            if len(pairs) >= len(group):
                # The views of a ring add up to 360 degrees, which fixes the focal length along it.
                ring_axis = np.abs(pairs[0].T_second_first[:2, 3]).argmax()
                shared[number, ring_axis] = _PER_CAMERA_PX
        self._shared_variances = shared.ravel() ** 2
        shares = model.in_group / model.in_group.sum(axis=1, keepdims=True)
        self._group_means = np.kron(shares, np.eye(4))

    def covariance(self, estimated: Floats, noise: float) -> Floats:
        """Return what the bias adds to the covariance `estimated` (N, N), at a noise level.

        The first of the N estimates are the calibration states.
        """
        cross_covariance = self._group_means @ estimated[self._intrinsics]
        mean_covariance = cross_covariance[:, self._intrinsics] @ self._group_means.T
        # A lens that is held takes up no bias.
        gain = linear.solve(mean_covariance + 1e-8 * np.eye(len(mean_covariance)), cross_covariance)
        bias = (gain.T * self._shared_variances) @ gain
        states = np.arange(len(self._per_camera_variances))
        bias[states, states] += self._per_camera_variances
        bias[np.ix_(self._readouts, self._readouts)] += _READOUT_S**2
        return np.asarray(noise**2 * bias)
