"""`mcvo calibrate lens`: intrinsics from views of a target."""
