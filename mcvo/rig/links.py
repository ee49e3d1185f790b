"""Sensor poses as a tree of links, as both `mcvo calibrate` and the odometry estimate them.

Link s is `T_parent_sensor`. Sensor 0 is the root, and its link starts from the body. A step of a
link is a rotation vector and a translation along the parent's axes, so a stereo pair can move as
one while the link within it stays.
"""

import numpy as np

from mcvo.core.arrays import Floats, Ints
from mcvo.core.jit.decorators import kernel
from mcvo.geometry import lie


@kernel
def stepped_links(links: Floats, steps: Floats) -> Floats:
    """Return [exp(w) R, t + v] for each link [R, t] (S, 4, 4) and its step (w, v) (S, 6)."""
    result = np.empty(links.shape)
    rotation_twist = np.zeros(6)
    for sensor in range(len(links)):
        for a in range(3):
            rotation_twist[a] = steps[sensor, a]
        lie.copy_into(lie.product(lie.exp(rotation_twist), links[sensor]), result[sensor])
        for a in range(3):
            result[sensor, a, 3] = links[sensor, a, 3] + steps[sensor, 3 + a]
    return result


@kernel
def chained_mounts(links: Floats, parents: Ints) -> Floats:
    """Return `T_body_sensor` (S, 4, 4): the product of the links from the root to each sensor."""
    mounts = np.empty(links.shape)
    for sensor in range(len(links)):
        T = links[sensor].copy()
        link = sensor
        while link != 0:
            link = parents[link]
            T = lie.product(links[link], T)
        lie.copy_into(T, mounts[sensor])
    return mounts


@kernel
def mounts_by_links(links: Floats, parents: Ints) -> Floats:
    """Return the Jacobian (6 S, 6 S) of the mounts' `T_body_sensor @ exp(xi)` by the link steps.

    The block of a sensor and a link above it is Ad(T_sensor_link) diag(R^T, R^T), R of the link.
    """
    mounts = chained_mounts(links, parents)
    J = np.zeros((6 * len(links), 6 * len(links)))
    for sensor in range(len(links)):
        T_sensor_body = lie.inverse(mounts[sensor])
        link = sensor
        while link >= 0:
            A = lie.adjoint(lie.product(T_sensor_body, mounts[link]))
            for row in range(6):
                for column in range(6):
                    half = column - column % 3
                    for k in range(3):
                        entry = A[row, half + k] * links[link, column % 3, k]
                        J[6 * sensor + row, 6 * link + column] += entry
            link = parents[link] if link else -1
    return J
