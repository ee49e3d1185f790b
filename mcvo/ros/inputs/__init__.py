"""Images, IMU samples and GNSS measurements from drivers and devices."""
