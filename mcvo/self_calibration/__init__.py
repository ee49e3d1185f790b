"""Calibration in flight: the sensor model that all stages share, and its priors.

    ray in the world = body(stamp + offset_c) * mount_c * lens_c(pixel)

The backend's window estimates the mounts, lenses and offsets. Resection estimates the vibration of
each frame set, and detects knocks.
"""

from mcvo.self_calibration.model import CalibratedRig, CameraRays, SensorModel

__all__ = ["CalibratedRig", "CameraRays", "SensorModel"]
