"""Calibration errors that all keyframes share, which independent links cannot model."""

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import inverse, rotation_log, transform_covariance


class CommonErrors:
    """The error of scale, and the error of the cameras' rotation on the body.

    The second rotates every attitude, and also the whole map about its first pose.
    """

    def __init__(self) -> None:
        self.origin: Floats = np.zeros(3)
        """The first keyframe's position as published. Levelling rotates the map about later
        ones."""
        self._scale_sigma = 0.0
        self._rotation_covariance: Floats = np.zeros((3, 3))
        self._correction: Floats = np.zeros(3)
        """How far the body's attitude has been corrected since the first pose was published."""
        self._vibration = 0.0

    def update(
        self, scale_sigma: float, rotation_covariance: Floats, T_refined: Pose, vibration: Floats
    ) -> None:
        """Store the window's results. `T_refined` is the change of its oldest pose."""
        self._scale_sigma = scale_sigma
        self._rotation_covariance = rotation_covariance
        self._correction = self._correction + rotation_log(T_refined[:3, :3])
        self._vibration = float(np.linalg.norm(vibration))

    @property
    def rotation_sigma(self) -> float:
        """The deviation of the cameras' rotation on the body about each axis, in radians."""
        return float(np.sqrt(self._rotation_covariance.trace() / 3 + self._vibration**2))

    def link_covariances(self, path: Floats) -> Floats:
        """Return what the scale error adds to the links between K poses, (K - 1, 6, 6).

        The graph treats links as independent. So each gets the growth of the variance over the
        whole path from its first pose: sigma^2 (L_k^2 - L_(k-1)^2), along its own direction.
        """
        steps = (inverse(path[1:]) @ path[:-1])[:, :3, 3]
        lengths = np.linalg.norm(steps, axis=1) + 1e-9
        growths = self._scale_sigma**2 * np.diff(np.cumsum(lengths) ** 2, prepend=0.0)
        covariances = np.zeros((len(steps), 6, 6))
        covariances[:, 3:, 3:] = np.einsum("k,ki,kj->kij", growths / lengths**2, steps, steps)
        return covariances

    def covariance(self, T_first: Pose, T: Pose, is_levelled: bool) -> Floats:
        """Return what both errors add to a pose's covariance (6, 6). A levelled map only yaws."""
        map_rotation = self._rotation_covariance + np.outer(self._correction, self._correction)
        map_rotation += self._vibration**2 * np.eye(3)
        if is_levelled:
            up = T_first[2, :3]
            map_rotation = (up @ map_rotation @ up) * np.outer(up, up)
        T_first_body = inverse(T_first) @ T
        covariance = transform_covariance(np.pad(map_rotation, (0, 3)), T_first_body)
        covariance[:3, :3] += self._rotation_covariance
        travel = T_first_body[:3, 3] @ T_first_body[:3, :3]
        covariance[3:, 3:] += self._scale_sigma**2 * np.outer(travel, travel)
        shift = (T_first[:3, 3] - self.origin) @ T[:3, :3]
        covariance[3:, 3:] += np.outer(shift, shift)
        return covariance
