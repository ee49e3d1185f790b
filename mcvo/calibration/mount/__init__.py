"""`mcvo calibrate mount`: the rig's pose on the GNSS/INS unit and the IMU."""
