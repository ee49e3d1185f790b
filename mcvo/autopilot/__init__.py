"""Odometry as an autopilot's EKF can use it, and the MAVLink connection that carries it.

    Estimate -> OdometryFeed -> BaseMount -> MavlinkConnection -> autopilot

Only `connection.py`, `session.py` and `packets.py` need pymavlink.
"""
