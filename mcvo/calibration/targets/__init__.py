"""Calibration targets, and the detection of their corners."""
