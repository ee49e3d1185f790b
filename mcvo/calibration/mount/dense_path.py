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
"""The fewest rays to adjusted points from which a frame set between keyframes is resected."""
_MAX_GAP = 2.5
"""Frame periods. A longer gap between two poses is not interpolated."""


class DensePath:
    """Splines through `T_world_root`. Times are seconds since `origin_ns`."""

    def __init__(self, recording: TrackedRecording, reconstruction: Reconstruction) -> None:
        located = _resect_all(recording, reconstruction)
        self.origin_ns = int(recording.t_ns[0])
        self.seconds: Floats = (recording.t_ns[list(located)] - self.origin_ns) / 1e9
        self.poses: Floats = np.array(list(located.values()))
        self._positions = CubicSpline(self.seconds, self.poses[:, :3, 3])
        self._rotations = RotationSpline(self.seconds, Rotation.from_matrix(self.poses[:, :3, :3]))

    def covers(self, seconds: Floats) -> Bools:
        """Return the mask of times that lie between two poses less than `_MAX_GAP` apart."""
        gaps = np.diff(self.seconds, prepend=-np.inf, append=np.inf)
        return np.asarray(gaps[np.searchsorted(self.seconds, seconds)] < _MAX_GAP * np.median(gaps))

    def at(self, seconds: Floats) -> Floats:
        """Return the interpolated `T_world_root`, (N, 4, 4)."""
        poses = np.tile(np.eye(4), (len(seconds), 1, 1))
        poses[:, :3, :3] = self._rotations(seconds).as_matrix()
        poses[:, :3, 3] = self._positions(seconds)
        return poses

    def twists(self, seconds: Floats) -> Floats:
        """Return the angular and linear velocities (N, 6), per second, in the root's frame."""
        velocity = self._rotations(seconds).inv().apply(self._positions(seconds, 1))
        return np.hstack([self._rotations(seconds, 1), velocity])


def _resect_all(recording: TrackedRecording, reconstruction: Reconstruction) -> dict[int, Floats]:
    """Return poses by frame set: the keyframes' own, and the others' resected from the points."""
    block = reconstruction.solution.block
    mounts = block.parameters.mounts
    lenses = block.parameters.lenses
    rays = reconstruction.tracks.with_lenses(lenses).usable()
    points = intersect(block.poses, rays[rays.ids >= 0].observations(mounts), HUBER)
    keyframes = dict(zip(reconstruction.keyframes.tolist(), block.poses, strict=True))
    located = {}
    T = block.poses[0]
    for index in range(reconstruction.keyframes[0], reconstruction.keyframes[-1] + 1):
        if index in keyframes:
            T = keyframes[index]
            located[index] = T
            continue
        tracks = recording.sets[index].tracks
        rows, known = look_up(points.ids, tracks.ids)
        if len(rows) >= _MIN_RAYS:
            observations = ImageObservations.from_tracks([tracks[known]], reconstruction.lenses)
            if lenses != reconstruction.lenses:
                observations = observations.with_lenses(lenses)
            fit = refine_pose(T, np.eye(6), observations.observations(mounts), points, rows, HUBER)
            T = fit.T_world_body
            located[index] = T
    return located
