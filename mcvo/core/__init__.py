"""The base of all other packages: arrays, compiled kernels and process-wide settings."""
