"""What all other packages build on: arrays, compiled kernels and the settings of the process."""
