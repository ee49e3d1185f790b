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
"""The most readings that are kept for interpolation, which bounds memory and search."""
_MAX_GAP_NS = 1_200_000_000
"""The longest gap between two readings across which a position is interpolated."""
_ACCELERATION = 2.0
"""A small drone's typical acceleration in m/s^2, for the error of linear interpolation."""
_TIMING_SHARE = 0.02
"""The share of a distance by which an unknown delay of the readings may change it."""
_WHITE_SHARE = 0.1
"""The least share of a slowly biased receiver's variance that is new in each reading."""
_WANTED_SIGMAS = 20.0
"""A distance is used once it is so many standard deviations long: known to 5 %."""
_MIN_SIGMAS = 3.0
"""At the `_LONGEST_SPAN`, a distance of so many standard deviations is enough."""
_LONGEST_SPAN = 7
"""The most keyframe intervals that a distance spans. The window holds more."""
_OUTLIER_SIGMAS = 3.0
"""The scale of the robust weights, in standard deviations."""


@dataclass(frozen=True)
class _Position:
    """The GNSS sensor's position at a keyframe's time."""

    t_ns: int
    in_map: Floats
    in_body: Floats
    covariance: Floats
    has_slow_bias: bool


class GnssTrack:
    """The latest readings of one kind, with their delay taken off."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._readings = deque[GnssReading](maxlen=_KEPT_READINGS)
        self.delay_ns = 0

    def add(self, reading: GnssReading) -> None:
        """Add a reading, if it is of the same kind as the last, and later."""
        last = self._readings[-1] if self._readings else None
        if last is None or (last.is_pose == reading.is_pose and last.t_ns < reading.t_ns):
            self._readings.append(reading)

    def at(self, t_ns: int) -> _Position | None:
        """Return the position interpolated between two readings, if two are close enough."""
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
        return _Position(
            t_ns=t_ns,
            in_map=position,
            in_body=in_body,
            covariance=covariance,
            has_slow_bias=before.has_slow_bias,
        )


class DistanceFactors:
    """Constrains each keyframe's distance to the first later one that is far enough away."""

    def __init__(self, track: GnssTrack, state: WindowState) -> None:
        self._track = track
        self._state = state
        self._ends = np.zeros((0, 2), np.int64)
        """(N, 2) The two keyframes of each distance, counted from the window's oldest."""
        self._measured = np.zeros((0, 2))
        """(N, 2) Each distance and its standard deviation."""
        self._in_body: Floats = np.zeros(3)

    def update(self) -> None:
        """Add the distances that the readings so far allow."""
        offset_ns = round(1e9 * self._state.time_offset)
        positions = [self._track.at(t_ns + offset_ns) for t_ns in self._state.stamps_ns.tolist()]
        for first, start in enumerate(positions):
            if start is None or first in self._ends[:, 0]:
                continue
            for span, end in enumerate(positions[first + 1 :][:_LONGEST_SPAN], 1):
                distance, sigma = _distance(start, end) if end else (0.0, 1.0)
                min_sigmas = _MIN_SIGMAS if span == _LONGEST_SPAN else _WANTED_SIGMAS
                if distance > sigma * min_sigmas:
                    # Each step lies in about `span` distances, which are not independent.
                    sigma = np.hypot(sigma, _TIMING_SHARE * distance) * np.sqrt(span)
                    self._ends = np.vstack([self._ends, (first, first + span)])
                    self._measured = np.vstack([self._measured, (distance, sigma)])
                    self._in_body = start.in_body
                    break

    def add_to(self, equations: NormalEquations, keyframes: int) -> None:
        """Add the distances that start in the first `keyframes` to the normal equations.

        An outlier is one that disagrees with the others on the scale, whatever the window's is.
        """
        if not len(self._ends):
            return
        poses = self._state.poses[self._ends]
        sensors = poses[..., :3, :3] @ self._in_body + poses[..., :3, 3]
        chords = sensors[:, 1] - sensors[:, 0]
        lengths = np.linalg.norm(chords, axis=1) + 1e-9
        distances, sigmas = self._measured.T
        residuals = (quantile(distances / lengths, 0.5) * lengths - distances) / sigmas
        weights = (self._ends[:, 0] < keyframes) / (1 + (residuals / _OUTLIER_SIGMAS) ** 2) ** 2
        by_position = np.stack([-chords, chords], axis=1) / (lengths * sigmas)[:, None, None]
        by_rotation = -(by_position[:, :, None] @ poses[..., :3, :3] @ skew(self._in_body))[:, :, 0]
        factors = LinearFactors(
            residuals=((lengths - distances) / sigmas)[:, None],
            jacobians=np.concatenate([by_rotation, by_position], axis=2).reshape(-1, 1, 12),
            columns=self._state.pose_columns[self._ends].reshape(-1, 12),
        )
        factors.weighted(weights).add_to(equations.H, equations.g)

    def drop_keyframes(self, count: int) -> None:
        """Remove the distances that start in the `count` oldest keyframes."""
        kept = self._ends[:, 0] >= count
        self._ends = self._ends[kept] - count
        self._measured = self._measured[kept]


def _distance(start: _Position, end: _Position) -> tuple[float, float]:
    """Return the distance and its standard deviation in metres. A slow bias cancels in it."""
    chord = end.in_map - start.in_map
    distance = float(np.linalg.norm(chord)) + 1e-9
    covariance = start.covariance + end.covariance
    if start.has_slow_bias and end.has_slow_bias:
        covariance *= min(_WHITE_SHARE + (end.t_ns - start.t_ns) / 1e9 / BIAS_CORRELATION_S, 1.0)
    return distance, float(np.sqrt(chord @ covariance @ chord)) / distance
