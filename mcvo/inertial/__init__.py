"""The IMU: its sample buffer, the inertial filter, and the tests of its consistency with vision."""

from mcvo.inertial.buffer import ImuBuffer
from mcvo.inertial.filter import InertialFilter

__all__ = ["ImuBuffer", "InertialFilter"]
