"""The bundle adjustment that all three calibrations share."""
