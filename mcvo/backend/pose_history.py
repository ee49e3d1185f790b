"""Every frame set's pose, online and relative to its keyframe, so that it can be smoothed."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import interpolate, inverse, transform_covariance
from mcvo.geometry.trajectory import Trajectory
from mcvo.messages import Estimate, Keyframe
from mcvo.result import State

_SAME_TIME_NS = 500_000
"""Stamps this close count as the same moment, and need no interpolation."""
_MAX_SPAN_NS = 1_200_000_000
"""The longest gap between two frame sets across which a pose is interpolated."""
_ACCELERATIONS = np.repeat([1.0, 2.0], 3)
"""Typical accelerations of a small drone in rad/s^2 and m/s^2, for the error of interpolation."""


@dataclass(frozen=True)
class RelativePose:
    """A pose relative to a keyframe, with its relative covariance (6, 6)."""

    keyframe: int
    T_keyframe_body: Pose
    covariance: Floats


class PoseHistory:
    """Stores estimates and keyframes. They may arrive in either order, or never."""

    def __init__(self) -> None:
        self.estimates: list[Estimate] = []
        self.keyframe_ns: list[int] = []
        self._t_ns: list[int] = []
        self._motions: list[Pose | None] = []

    def add_estimate(self, estimate: Estimate) -> None:
        """Add a frame set's estimate, unless it is no later than the last."""
        if not self._t_ns or estimate.t_ns > self._t_ns[-1]:
            self.estimates.append(estimate)
            self._t_ns.append(estimate.t_ns)

    def add_keyframe(self, keyframe: Keyframe, motion: Pose | None) -> None:
        """Add a keyframe, with its unrefined motion from the last if tracking was unbroken."""
        self.keyframe_ns.append(keyframe.t_ns)
        if motion is not None and keyframe.recovery is not None:
            motion = motion @ inverse(keyframe.recovery)
        self._motions.append(motion)

    def relative_pose(self, estimate: Estimate) -> RelativePose | None:
        """Return an estimate relative to its keyframe, or None if that has not arrived."""
        keyframe = bisect_left(self.keyframe_ns, estimate.keyframe_ns)
        if self.keyframe_ns[keyframe : keyframe + 1] != [estimate.keyframe_ns]:
            return None
        return RelativePose(keyframe, estimate.T_keyframe_body, estimate.keyframe_covariance)

    def is_pending(self, t_ns: int) -> bool:
        """Return whether `at` still lacks the estimates or the keyframe for this time."""
        if not self._t_ns or t_ns > self._t_ns[-1] + _SAME_TIME_NS or not self.keyframe_ns:
            return True
        after = bisect_left(self._t_ns, t_ns - _SAME_TIME_NS)
        return self.estimates[after].keyframe_ns > self.keyframe_ns[-1]

    def at(self, t_ns: int) -> RelativePose | None:
        """Return the body's pose at a time, interpolated between two tracked frame sets."""
        i = self._before(t_ns)
        before = self.estimates[i]
        after = self.estimates[min(i + 1, len(self._t_ns) - 1)]
        anchored = self.relative_pose(before)
        if anchored is None or before.state is State.STARTING:
            return None
        if abs(t_ns - before.t_ns) <= _SAME_TIME_NS:
            return anchored
        span = after.t_ns - before.t_ns
        if not before.t_ns < t_ns < after.t_ns or span > _MAX_SPAN_NS or after.state is State.LOST:
            return None
        motion = inverse(before.T_odom_body) @ after.T_odom_body
        T = anchored.T_keyframe_body @ interpolate(np.eye(4), motion, (t_ns - before.t_ns) / span)
        # Under an acceleration a, a path deviates from its chord by up to a t^2 / 8.
        interpolation_covariance = np.diag((_ACCELERATIONS * (span / 1e9) ** 2 / 8) ** 2)
        return RelativePose(anchored.keyframe, T, anchored.covariance + interpolation_covariance)

    @property
    def newest_ns(self) -> int | None:
        """The stamp of the last estimate."""
        return self._t_ns[-1] if self._t_ns else None

    def odometry(self, from_ns: int, chained: Callable[[int], Floats]) -> Trajectory | None:
        """Return the odometry from a time on. None if it is too short, or tracking was lost.

        `chained` returns the poses of the keyframes from a given one on.
        """
        estimates = self.estimates[self._before(from_ns) :]
        if any(e.state in (State.LOST, State.STARTING) for e in estimates):
            return None
        known: list[tuple[int, RelativePose]] = []
        for estimate in estimates:
            anchored = self.relative_pose(estimate)
            if anchored is not None:
                known.append((estimate.t_ns, anchored))
        if len(known) < 2:
            return None
        first = known[0][1].keyframe
        keyframes = chained(first)
        poses = [keyframes[a.keyframe - first] @ a.T_keyframe_body for _, a in known]
        return Trajectory.of([t_ns for t_ns, _ in known], poses)

    def move_latest_to_map(
        self, poses: Floats, covariances: Callable[[int], Floats], georeferenced: bool
    ) -> None:
        """Move the latest estimate into the map frame that its own frame set has established.

        `covariances` returns the covariance (6, 6) of a given keyframe.
        """
        if not self.estimates:
            return
        latest = self.estimates[-1]
        anchored = self.relative_pose(latest)
        if anchored is None:
            return
        T = anchored.T_keyframe_body
        keyframe_covariance = covariances(anchored.keyframe)
        self.estimates[-1] = replace(
            latest,
            T_map_body=poses[anchored.keyframe] @ T,
            map_covariance=transform_covariance(keyframe_covariance, T) + anchored.covariance,
            georeferenced=georeferenced,
        )

    def online(self) -> tuple[Trajectory, Floats]:
        """Return the poses and covariances (N, 6, 6) as they were first estimated."""
        poses = [estimate.T_map_body for estimate in self.estimates]
        covariances = np.array([estimate.map_covariance for estimate in self.estimates])
        return Trajectory.of(self._t_ns, poses), covariances.reshape(-1, 6, 6)

    def smoothed(
        self, keyframe_poses: Floats, keyframe_covariances: Floats
    ) -> tuple[Trajectory, Floats]:
        """Return the poses and covariances (N, 6, 6), corrected by their keyframes' final ones."""
        online, covariances = self.online()
        poses = online.poses.copy()
        correction = None
        for i in reversed(range(len(poses))):
            anchored = self.relative_pose(self.estimates[i])
            if anchored is not None:
                poses[i] = self._blended(i, anchored, keyframe_poses)
                keyframe_covariance = transform_covariance(
                    keyframe_covariances[anchored.keyframe], anchored.T_keyframe_body
                )
                covariances[i] = keyframe_covariance + anchored.covariance
                correction = poses[i] @ inverse(online.poses[i])
            elif correction is not None:
                poses[i] = correction @ poses[i]
        return Trajectory(online.t_ns, poses), covariances

    def _before(self, t_ns: int) -> int:
        """Return the index of the last estimate up to a time, or 0 if there is none."""
        return max(bisect_right(self._t_ns, t_ns + _SAME_TIME_NS) - 1, 0)

    def _blended(self, index: int, anchored: RelativePose, keyframe_poses: Floats) -> Pose:
        """Return a pose, with the correction between two keyframes spread over their interval.

        During dead reckoning by the IMU, the correction is spread as the uncertainty has grown.
        """
        k = anchored.keyframe
        T = keyframe_poses[k] @ anchored.T_keyframe_body
        motion = None if k + 1 == len(keyframe_poses) else self._motions[k + 1]
        if motion is None:
            return np.asarray(T)
        start, end = self.keyframe_ns[k : k + 2]
        from_next = keyframe_poses[k + 1] @ inverse(motion) @ anchored.T_keyframe_body
        share = (self._t_ns[index] - start) / (end - start)
        last = self.estimates[max(bisect_left(self._t_ns, end) - 1, index)]
        if last.state is not State.TRACKING and last.imu_trusted and last.t_ns > start:
            growth = anchored.covariance[3:, 3:].trace() / last.keyframe_covariance[3:, 3:].trace()
            share = np.sqrt(np.nan_to_num(growth)) * (last.t_ns - start) / (end - start)
        return interpolate(T, from_next, min(share, 1.0))
