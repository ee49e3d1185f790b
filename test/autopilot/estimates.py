"""Estimates with chosen values."""

from dataclasses import replace

import numpy as np

from mcvo.messages import Estimate
from mcvo.result import State

MS = 10**6


def estimate(t_ms=1000, **changes):
    """Return an estimate at rest at the origin, after a flight that has drifted by 100 m."""
    at_rest = Estimate(
        t_ns=round(t_ms * MS),
        state=State.TRACKING,
        T_odom_body=np.eye(4),
        odom_covariance=1e4 * np.eye(6),
        T_map_body=np.eye(4),
        map_covariance=1e4 * np.eye(6),
        twist=np.zeros(6),
        twist_covariance=1e-4 * np.eye(6),
        keyframe_ns=0,
        T_keyframe_body=np.eye(4),
        keyframe_covariance=np.zeros((6, 6)),
        local_covariance=1e-6 * np.eye(6),
    )
    return replace(at_rest, **changes)
