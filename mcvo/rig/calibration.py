"""An estimate of how a rig differs from its file."""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Floats, Ints

ROTATION = slice(0, 3)
"""The rotation vector of a camera's link (see `mcvo.rig.links`), in radians."""
POSITION = slice(3, 6)
"""The translation of a camera's link, in metres."""
LINK = slice(0, 6)
"""The rotation and the translation together."""
INTRINSICS = slice(6, 10)
"""fx, fy, cx and cy, in pixels."""
DISTORTION = 10
"""Lens error that moves rays across their epipolar curves as this toe-in would, in radians.

It is estimated for the second camera of a narrow pair, where it would be taken for toe-in.
"""
READOUT = 11
"""The rolling shutter's time from the exposure of the first row to the last, in seconds."""
LENS = slice(6, 12)
"""The states that move each ray in its camera's frame."""
TIME_OFFSET = 12
"""Seconds from stamp to exposure on the IMU's clock. Past camera 0, relative to the parent's."""
PARAMETERS = 13
"""The number of states per camera."""


@dataclass(frozen=True)
class Calibration:
    """The calibration states of C cameras. All zeros is the rig file."""

    values: Floats
    """(C, PARAMETERS) Each state's difference from the rig file."""
    covariance: Floats
    """(C * PARAMETERS, C * PARAMETERS) The covariance of `values.ravel()`."""
    vibration: Floats
    """(2,) The standard deviation, in radians per axis, of a boom's and of a camera's rotation."""
    bending: Floats
    """(2,) The random walk of a boom's and of a camera's rotation, in rad/sqrt(s)."""
    knocks: Ints
    """(C,) How many knocks each camera has had."""

    @property
    def sigmas(self) -> Floats:
        """The standard deviations of `values`."""
        return np.asarray(np.sqrt(self.covariance.diagonal().clip(0))).reshape(self.values.shape)


def columns_of(cameras: int, part: slice | int) -> Ints:
    """Return the indices in `values.ravel()` of one part of the states, camera by camera."""
    return np.arange(cameras * PARAMETERS).reshape(cameras, PARAMETERS)[:, part].ravel()
