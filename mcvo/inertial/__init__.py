"""The IMU: its recent samples, what they say about motion, and whether to believe them."""

from mcvo.inertial.buffer import ImuBuffer
from mcvo.inertial.navigator import Navigator

__all__ = ["ImuBuffer", "Navigator"]
