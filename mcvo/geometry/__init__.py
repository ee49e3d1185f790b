"""Poses, rays and points, with the minimal solvers and least squares that work on them."""

import gtsam

from mcvo.errors import InputError

# colcon installs nothing, so gtsam may be too old. Under NumPy 2 it crashes with no message.
if not hasattr(gtsam, "ImuFactorWithGravityDirection"):
    raise InputError("the installed gtsam is too old for mcvo; run: pip install 'gtsam>=4.3.0'")
