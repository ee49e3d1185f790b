"""The pose at every frame set and between them, for sensors that are faster than keyframes."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, RotationSpline

from mcvo.calibration.adjustment.image_observations import ImageObservations
from mcvo.calibration.adjustment.solver import HUBER
from mcvo.calibration.rig.reconstruction import Reconstruction
from mcvo.calibration.rig.tracked_recording import TrackedRecording
from mcvo.core.arrays import Bools, Floats, look_up
from mcvo.geometry.intersection import intersect
from mcvo.geometry.resection import refine_pose

_MIN_RAYS = 20
_MAX_GAP = 2.5
"""In frame periods: a longer time without a pose is not bridged."""


class DensePath:
    """Splines through `T_world_root`. Times are seconds since `origin_ns`."""

    def __init__(self, footage: TrackedRecording, survey: Reconstruction) -> None:
        located = _locate_all(footage, survey)
        self.origin_ns = int(footage.t_ns[0])
        self.seconds: Floats = (footage.t_ns[list(located)] - self.origin_ns) / 1e9
        self.poses: Floats = np.array(list(located.values()))
        self._positions = CubicSpline(self.seconds, self.poses[:, :3, 3])
        self._rotations = RotationSpline(self.seconds, Rotation.from_matrix(self.poses[:, :3, :3]))

    def covers(self, seconds: Floats) -> Bools:
        """Which times lie between two poses that are close together."""
        gaps = np.diff(self.seconds, prepend=-np.inf, append=np.inf)
        return np.asarray(gaps[np.searchsorted(self.seconds, seconds)] < _MAX_GAP * np.median(gaps))

    def at(self, seconds: Floats) -> Floats:
        """Poses (N, 4, 4)."""
        poses = np.tile(np.eye(4), (len(seconds), 1, 1))
        poses[:, :3, :3] = self._rotations(seconds).as_matrix()
        poses[:, :3, 3] = self._positions(seconds)
        return poses

    def twists(self, seconds: Floats) -> Floats:
        """Angular and linear velocity (N, 6) in the moving frame."""
        velocity = self._rotations(seconds).inv().apply(self._positions(seconds, 1))
        return np.hstack([self._rotations(seconds, 1), velocity])


def _locate_all(footage: TrackedRecording, survey: Reconstruction) -> dict[int, Floats]:
    """By frame set: the keyframes' poses, and the others resected from the adjusted points."""
    block = survey.solution.block
    mounts = block.parameters.mounts
    lenses = block.parameters.lenses
    rays = survey.tracks.through(lenses).usable()
    points = intersect(block.poses, rays[rays.ids >= 0].observations(mounts), HUBER)
    keyframes = dict(zip(survey.keyframes.tolist(), block.poses, strict=True))
    located = {}
    T = block.poses[0]
    for index in range(survey.keyframes[0], survey.keyframes[-1] + 1):
        if index in keyframes:
            T = located[index] = keyframes[index]
            continue
        tracks = footage.sets[index].tracks
        rows, known = look_up(points.ids, tracks.ids)
        if len(rows) >= _MIN_RAYS:
            seen = ImageObservations.of_tracks([tracks[known]], survey.lenses)
            seen = seen if lenses == survey.lenses else seen.through(lenses)
            fit = refine_pose(T, np.eye(6), seen.observations(mounts), points, rows, HUBER)
            T = located[index] = fit.T_world_body
    return located
