"""The inner window: the recent keyframes in full detail (Schneider 2014, 2.3).

iSAM2 holds only their poses and inertial states. The scene points are eliminated beforehand:
finished tracks are summed once into normal equations, and those with the live tracks' are one
factor that each keyframe replaces. The window has a frame of its own, which GNSS and loops never
move, so these linear equations stay valid.
"""

from dataclasses import dataclass, replace

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, V, X

from mcvo.arrays import Ints, Pose, among
from mcvo.backend import factors
from mcvo.backend.equations import Equations
from mcvo.backend.inertial_states import InertialStates
from mcvo.backend.live_tracks import LiveTracks, intersectable
from mcvo.backend.smoother import Smoother
from mcvo.config import Config
from mcvo.geometry.adjustment import Reduced, adjust, reduce
from mcvo.geometry.intersection import intersect
from mcvo.geometry.observations import Observations, noise_level
from mcvo.geometry.points import ScenePoints
from mcvo.geometry.poses import inverse, orthonormalized
from mcvo.geometry.resection import MIN_NOISE
from mcvo.inertial import ImuBuffer
from mcvo.messages import Keyframe
from mcvo.rig import ImuModel, Rig

_DATUM = 1e-10 * np.eye(6)
_LOOSE = np.diag(np.repeat([0.05**2, 0.2**2], 3))
"""Added to the resection's motion, which is only there for what the tracks leave open."""


@dataclass(frozen=True)
class Solved:
    """What a keyframe did to the scene points, in the window's frame."""

    live: ScenePoints
    finished: ScenePoints
    blacklist: Ints


class Window:
    """`poses` (K, 4, 4) are those of the keyframes numbered from `first`."""

    def __init__(
        self, rig: Rig, config: Config, samples: ImuBuffer, number: int, keyframe: Keyframe, T: Pose
    ) -> None:
        self._rig, self._config = rig, config
        self.first, self.poses = number, T[None]
        self._batch_until = number + config.backend.batch_keyframes
        self._T_chain = keyframe.T_chain_body
        self._noise = 1.0
        self._tracks = LiveTracks(keyframe.tracks.observations(rig, number))
        self._finished, self._known = Equations.none(), ScenePoints.empty()
        self._smoother = Smoother()
        self._smoother.insert(X(number), gtsam.Pose3(T))
        self._smoother.put("datum", factors.pose_prior(number, T, _DATUM))
        self.inertial = InertialStates(
            self._smoother, samples, rig.imu or ImuModel(), config.imu.gravity
        )

    @property
    def newest(self) -> int:
        """The number of the latest keyframe."""
        return self.first + len(self.poses) - 1

    def add(self, keyframe: Keyframe) -> Solved:
        """Adjust with one more keyframe. After a `SolveError` the window is of no more use."""
        if len(self.poses) >= self._config.backend.window:
            self._shrink(len(self.poses) // 3)
        self._add_state(keyframe)
        self._tracks.add(keyframe.tracks.observations(self._rig, self.newest))
        finished = ScenePoints.empty()
        if self.newest < self._batch_until:
            self._adjust_in_batch()
        else:
            # A track may skip one keyframe, as its camera may have dropped an image.
            ended = self._tracks.take_finished(self.newest - 1)
            self._finished, finished, _ = self._with_finished(self._usable(ended))
        seen = self._usable(self._tracks.seen)
        equations, live, blacklist = self._with_finished(seen, learn_noise=True)
        self._put("tracks", equations)
        if len(blacklist):
            self._tracks.take(among(self._tracks.seen.ids, blacklist))
        self._smoother.update()
        if self.inertial.drop_misfit(self.newest):
            self._smoother.update()
        self.poses = self._smoother.poses()
        points = intersect(self.poses, seen, self._huber, live)
        self._known = points[~among(points.ids, blacklist)]
        return Solved(self._known, finished, blacklist)

    def points(self) -> ScenePoints:
        """The points of the live tracks."""
        return intersect(self.poses, self._usable(self._tracks.seen), self._huber)

    @property
    def _huber(self) -> float:
        return self._config.resection.huber_sigmas * self._noise

    def _usable(self, seen: Observations) -> Observations:
        seen = intersectable(seen)
        return replace(seen, views=seen.views - self.first)

    def _add_state(self, keyframe: Keyframe) -> None:
        motion, number = inverse(self._T_chain) @ keyframe.T_chain_body, self.newest + 1
        T = orthonormalized(self.poses[-1] @ motion)
        self.poses, self._T_chain = np.concatenate([self.poses, T[None]]), keyframe.T_chain_body
        self._smoother.insert(X(number), gtsam.Pose3(T))
        link = factors.between(number - 1, number, motion, keyframe.covariance + _LOOSE)
        self._smoother.put(("motion", number), link)
        if keyframe.inertial:
            self.inertial.add(number, keyframe.t_ns, T, keyframe.inertial)

    def _adjust_in_batch(self) -> None:
        """Iterate to convergence while the geometry is young, and hand iSAM2 that solution."""
        if len(seen := self._usable(self._tracks.seen)):
            self.poses = adjust(self.poses, seen, self._huber, iterations=5).poses

    def _with_finished(
        self, seen: Observations, learn_noise: bool = False
    ) -> tuple[Equations, ScenePoints, Ints]:
        """The equations of these and the finished tracks, their sound points, and the other ids."""
        size = 6 * len(self.poses)
        if len(seen):
            limit = self._config.backend.blacklist_sigmas * self._noise
            reduced = reduce(self.poses, seen, self._huber, limit, self._known)
            if learn_noise:
                self._learn_noise(reduced)
            H, g, points, sound = reduced.H, reduced.g, reduced.points, reduced.sound
            H *= self._noise**-2
            g *= self._noise**-2
        else:
            H, g = np.zeros((size, size)), np.zeros(size)
            points, sound = ScenePoints.empty(), np.zeros(0, bool)
        equations = Equations(self.poses, H, g)
        equations.add(self._finished)
        return equations, points[sound], points.ids[~sound]

    def _put(self, name: object, equations: Equations) -> None:
        """Make them a factor, in place of that of the tracks so far."""
        self._smoother.drop("tracks")
        values = None if self.newest < self._batch_until else self._smoother.values
        if (factor := equations.factor(self.first, values)) is not None:
            self._smoother.put(name, factor)

    def _learn_noise(self, reduced: Reduced) -> None:
        """Residuals are smaller than errors, by the share of the rays that the points absorb."""
        redundant = 1 - 1.5 * len(reduced.points) / len(reduced.errors)
        level = max(noise_level(reduced.errors) / np.sqrt(redundant), MIN_NOISE)
        self._noise += 0.5 * (level - self._noise)

    def _shrink(self, count: int) -> None:
        """Marginalize the oldest keyframes, with all rays that were seen from them."""
        cut = self.first + count
        old = self._usable(self._tracks.take_old(cut, self.newest))
        self._put(("old", cut), self._with_finished(old)[0])
        self._finished = Equations.none()
        self._smoother.marginalize(key(k) for k in range(self.first, cut) for key in (X, V, B))
        self.first, self.poses = cut, self.poses[count:]
