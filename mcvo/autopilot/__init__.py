"""Odometry as an autopilot's EKF can use it, and the MAVLink connection that carries it.

    Estimate -> OdometryFeed -> BaseMount -> MavlinkConnection -> autopilot

Only `connection.py`, `session.py` and `packets.py` need pymavlink.

The design rests on these facts. They were read in MAVROS 2.12 and in single files of PX4 and
ArduPilot from several versions, and not run.

- PX4, mavlink_receiver.cpp: LOCAL_FRD with BODY_FRD and the type VIO or VISION is taken as visual
  odometry.
- PX4, Timesync.cpp and estimator_interface.cpp: until TIMESYNC has converged, a pose is dated by
  its arrival. One that is not newer than the last is dropped.
- PX4, EKF2.cpp and external_vision: the variances are measurement noise, with the parameters as a
  floor. A changed counter resets the state. Fusion starts above 5 Hz, and stops after 0.4 s without
  data.
- ArduPilot, GCS_Common.cpp: frames other than LOCAL_FRD with BODY_FRD are dropped in silence. The
  axes are merged into one position error and one angle error, and VISO_VEL_M_NSE replaces the
  velocity's covariance.
- ArduPilot, AP_VisualOdom and AP_NavEKF3.h: a pose below the minimum quality is not fused. The
  sensor is unhealthy after 0.3 s without data. Poses must be 20 ms apart.
- MAVROS, odom.cpp, imu.cpp, uas_tf.cpp and mavros_node.cpp: it converts only between its
  `odom_frame_id` and `base_link_frame_id`, which `mavros_node` takes from `odom_frame` and
  `base_link_frame`. It sets neither quality nor reset counter, and publishes the IMU with z up.
"""
