"""Calibration in flight: the sensor model that all stages share, and its priors.

    ray in the world = body(stamp + offset_c) * mount_c * lens_c(pixel)

The backend's window estimates the mounts, lenses and offsets. Resection estimates the vibration of
each frame set, and detects knocks.

- Far from the file: while a pair's epipolar curves are uncertain, corners are sought in a band
  round them, and RANSAC finds the rotation that guides the matching.
- Bending: the mounts are a random walk from epoch to epoch. Its rates are estimated, so a rigid rig
  keeps one calibration.
- Vibration: each frame set has a deflection for each boom and camera, which is eliminated.
- A knock: a step opens those cameras' covariance and makes a keyframe. The other cameras, or the
  gyroscope, tell which ones moved. With two cameras and no IMU, either may have.
- Late stamps: the IMU is read at the exposures, and poses carry that time.
"""

from mcvo.self_calibration.model import CalibratedRig, CameraRays, SensorModel

__all__ = ["CalibratedRig", "CameraRays", "SensorModel"]
