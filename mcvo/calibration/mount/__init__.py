"""`mcvo calibrate mount`: the rig's pose on the GNSS/INS unit and the IMU.

Rays, GNSS measurements and control points are adjusted in a single step (Habib, equation 9), with
the rig's relative poses as priors. Poses give `T_body_ins`, and bare fixes give `antenna`. The GNSS
unit's delay is estimated too, as it would pass for a lever arm. Tracks slip, so the path drifts
more than its covariance says: the rays' deviations are inflated by the factor that makes the GNSS
measurements likeliest. The IMU's rotation and time offset come from comparing the cameras' rotation
with the gyroscope's.
"""
