"""The IMU: its recent samples, what they say about motion, and whether to believe them."""

from mcvo.inertial.buffer import ImuBuffer
from mcvo.inertial.filter import InertialFilter

__all__ = ["ImuBuffer", "InertialFilter"]
