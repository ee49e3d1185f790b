"""`mcvo calibrate rig`: the cameras' relative poses from a flight."""
