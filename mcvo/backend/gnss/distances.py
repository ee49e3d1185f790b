"""Distances between the window's keyframes by GNSS: the scale of a rig without stereo.

A distance is the same in every frame, so the window can use it before the map is aligned.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from mcvo.backend.gnss.receiver import BIAS_CORRELATION_S, GnssReading
from mcvo.backend.window.state import WindowState
from mcvo.core.arrays import Floats, quantile
from mcvo.geometry.normal_equations import LinearFactors, NormalEquations
from mcvo.geometry.poses import skew
from mcvo.rig import Rig

_KEPT_READINGS = 2000
_MAX_GAP_NS = 1_200_000_000
_ACCELERATION = 2.0
"""That of a small drone in m/s^2, by which it strays from the line between two readings."""
_TIMING_SHARE = 0.02
"""The share of a distance by which an unknown delay of the readings may change it."""
_WHITE_SHARE = 0.1
"""The least share of a wandering receiver's variance that is new in each reading."""
_WANTED_SIGMAS = 20.0
_LEAST_SIGMAS = 3.0
"""A distance is taken once it is so many standard deviations long, or at the `_LONGEST_SPAN`."""
_LONGEST_SPAN = 7
"""In keyframes. The window holds more."""
_OUTLIER_SIGMAS = 3.0


@dataclass(frozen=True)
class _Position:
    """Of the GNSS sensor, at a keyframe's time."""

    t_ns: int
    in_map: Floats
    in_body: Floats
    covariance: Floats
    wanders: bool


class ReadingTrack:
    """The latest readings of one kind, with their delay taken off."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._readings = deque[GnssReading](maxlen=_KEPT_READINGS)
        self.delay_ns = 0

    def add(self, reading: GnssReading) -> None:
        """Take a reading, if it is of the same kind as the last, and later."""
        last = self._readings[-1] if self._readings else None
        if last is None or (last.is_pose == reading.is_pose and last.t_ns < reading.t_ns):
            self._readings.append(reading)

    def at(self, t_ns: int) -> _Position | None:
        """Interpolated between two readings, if there are two close enough."""
        stamp_ns = t_ns + self.delay_ns
        after = None
        for before in reversed(self._readings):
            if before.t_ns <= stamp_ns:
                break
            after = before
        else:
            return None
        if after is None or after.t_ns - before.t_ns > _MAX_GAP_NS:
            return None
        since = (stamp_ns - before.t_ns) / 1e9
        until = (after.t_ns - stamp_ns) / 1e9
        position = (until * before.position + since * after.position) / (since + until)
        covariance = (before.own_covariance[-3:, -3:] + after.own_covariance[-3:, -3:]) / 2
        covariance += (_ACCELERATION * since * until / 2) ** 2 * np.eye(3)
        in_body = self._rig.T_body_ins[:3, 3] if before.is_pose else self._rig.antenna
        return _Position(t_ns, position, in_body, covariance, before.has_slow_bias)


class DistanceFactors:
    """Each keyframe is tied to the first later one that lies far enough from it."""

    def __init__(self, track: ReadingTrack, state: WindowState) -> None:
        self._track = track
        self._state = state
        self._ends = np.zeros((0, 2), np.int64)
        """(N, 2) The two keyframes of each distance, counted from the window's oldest."""
        self._measured = np.zeros((0, 2))
        """(N, 2) Each distance and its standard deviation."""
        self._in_body: Floats = np.zeros(3)

    def update(self) -> None:
        """Take the distances that the readings so far allow."""
        offset_ns = round(1e9 * self._state.time_offset)
        positions = [self._track.at(t_ns + offset_ns) for t_ns in self._state.stamps_ns.tolist()]
        for first, start in enumerate(positions):
            if start is None or first in self._ends[:, 0]:
                continue
            for span, end in enumerate(positions[first + 1 :][:_LONGEST_SPAN], 1):
                distance, sigma = _distance(start, end) if end else (0.0, 1.0)
                if distance > sigma * (_LEAST_SIGMAS if span == _LONGEST_SPAN else _WANTED_SIGMAS):
                    # Each step lies in about `span` distances, which are not independent.
                    sigma = np.hypot(sigma, _TIMING_SHARE * distance) * np.sqrt(span)
                    self._ends = np.vstack([self._ends, (first, first + span)])
                    self._measured = np.vstack([self._measured, (distance, sigma)])
                    self._in_body = start.in_body
                    break

    def add_to(self, equations: NormalEquations, keyframes: int) -> None:
        """Add those that start in the first `keyframes`.

        An outlier is one that disagrees with the others on the scale, whatever the window's is.
        """
        if not len(self._ends):
            return
        poses = self._state.poses[self._ends]
        sensors = poses[..., :3, :3] @ self._in_body + poses[..., :3, 3]
        chords = sensors[:, 1] - sensors[:, 0]
        lengths = np.linalg.norm(chords, axis=1) + 1e-9
        distances, sigmas = self._measured.T
        misses = (quantile(distances / lengths, 0.5) * lengths - distances) / sigmas
        weights = (self._ends[:, 0] < keyframes) / (1 + (misses / _OUTLIER_SIGMAS) ** 2) ** 2
        along = np.stack([-chords, chords], axis=1) / (lengths * sigmas)[:, None, None]
        by_turn = -(along[:, :, None] @ poses[..., :3, :3] @ skew(self._in_body))[:, :, 0]
        rows = LinearFactors(
            residuals=((lengths - distances) / sigmas)[:, None],
            jacobians=np.concatenate([by_turn, along], axis=2).reshape(-1, 1, 12),
            columns=self._state.pose_columns[self._ends].reshape(-1, 12),
        )
        rows.weighted(weights).add_to(equations.H, equations.g)

    def drop_keyframes(self, count: int) -> None:
        """Forget those that start in the oldest keyframes."""
        kept = self._ends[:, 0] >= count
        self._ends = self._ends[kept] - count
        self._measured = self._measured[kept]


def _distance(start: _Position, end: _Position) -> tuple[float, float]:
    """And its standard deviation. Errors that wander slowly cancel in it."""
    chord = end.in_map - start.in_map
    distance = float(np.linalg.norm(chord)) + 1e-9
    covariance = start.covariance + end.covariance
    if start.wanders and end.wanders:
        covariance *= min(_WHITE_SHARE + (end.t_ns - start.t_ns) / 1e9 / BIAS_CORRELATION_S, 1.0)
    return distance, float(np.sqrt(chord @ covariance @ chord)) / distance
