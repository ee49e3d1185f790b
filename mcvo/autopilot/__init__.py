"""Odometry as an autopilot's EKF can use it, and the MAVLink connection that carries it.

    Estimate -> Feed -> Mount -> Link -> autopilot

Only `link.py` and `packets.py` need pymavlink.
"""
