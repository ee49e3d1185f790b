"""Calibration of the lenses, the rig and its mount, all by one adjustment of a `Block`."""
