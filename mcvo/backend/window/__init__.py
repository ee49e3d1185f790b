"""The sliding window: recent keyframes, inertial states and the calibration, adjusted together."""
