"""The IMU: its recent samples, and what they say about motion."""

from mcvo.inertial.buffer import ImuBuffer

__all__ = ["ImuBuffer"]
