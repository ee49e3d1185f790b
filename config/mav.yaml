# The reference vehicle: four fisheye cameras at 10 Hz, and a Core i7 with four cores.
# docs/settings.md lists the keys. `mcvo run` and `mcvo live` take this file with --config.
format_version: 1
tracking:
  threads: 2  # Leaves a core to resection and the drivers, and one to the backend.
ros:
  sync: tolerant
  imu_odometry_hz: 50  # Enough for a controller, and a quarter of the IMU's rate.
  display_hz: 1.0
