"""Reading and writing files: recordings, calibrations and trajectories."""
