"""An estimate of how a rig differs from its file."""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Floats, Ints

ROTATION = slice(0, 3)
"""Of a camera's link (see `mcvo.rig.links`), as a rotation vector."""
POSITION = slice(3, 6)
"""Of the same link, in metres."""
LINK = slice(0, 6)
INTRINSICS = slice(6, 10)
"""fx, fy, cx and cy, in pixels."""
DISTORTION = 10
"""Lens error that moves rays across their epipolar curves as this toe-in would, in radians.

It is estimated for the second camera of a narrow pair, where it would be taken for toe-in.
"""
READOUT = 11
"""Seconds from the exposure of the first row to that of the last."""
LENS = slice(6, 12)
"""The states that move each ray in its camera's frame."""
TIME_OFFSET = 12
"""Seconds from stamp to exposure on the IMU's clock. Past camera 0, less that of the parent."""
PARAMETERS = 13
"""Per camera."""


@dataclass(frozen=True)
class Calibration:
    """The calibration states of C cameras. All zeros is the rig file."""

    values: Floats
    """(C, PARAMETERS)."""
    covariance: Floats
    """Of `values.ravel()`."""
    vibration: Floats
    """(2,) The standard deviation, in radians per axis, of a boom's and of a camera's rotation."""
    bending: Floats
    """(2,) The random walks of the same rotations, in rad/sqrt(s)."""
    knocks: Ints
    """(C,) How many knocks each camera has had."""

    @property
    def sigmas(self) -> Floats:
        """The standard deviations of `values`."""
        return np.asarray(np.sqrt(self.covariance.diagonal().clip(0))).reshape(self.values.shape)


def columns_of(cameras: int, part: slice | int) -> Ints:
    """Where a part of every camera's parameters lies in `values.ravel()`, camera by camera."""
    return np.arange(cameras * PARAMETERS).reshape(cameras, PARAMETERS)[:, part].ravel()
