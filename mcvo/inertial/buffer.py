"""The last seconds of IMU samples, cut to any interval."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np

from mcvo.arrays import Floats, Table
from mcvo.geometry.poses import rotation_exp
from mcvo.measurements import ImuSample

MAX_GAP_NS = 150_000_000
"""The longest time without a sample that is bridged."""
_MAX_READING = 1e4
"""More than any unit reports, even in degrees/s. NaN fails this test too."""
_MAX_SAMPLES = 40_000


@dataclass(frozen=True)
class ImuSteps(Table):
    """N steps that cover an interval, each with its mean readings (N, 3)."""

    seconds: Floats
    gyro: Floats
    accel: Floats

    def rotation(self, gyro_bias: Floats | float = 0.0) -> Floats:
        """`R_start_end`, with the first-order term for an axis that itself turns (coning)."""
        turns = (self.gyro - gyro_bias) * self.seconds[:, None]
        before = np.cumsum(turns, axis=0) - turns
        coning = before.T @ turns
        twist = (coning - coning.T)[[1, 2, 0], [2, 0, 1]]
        return rotation_exp(turns.sum(axis=0) + twist / 2)


class ImuBuffer:
    """Keeps credible samples in time order, and ignores the others."""

    def __init__(self) -> None:
        self._t_ns: list[int] = []
        self._readings: list[Floats] = []

    def __len__(self) -> int:
        return len(self._t_ns)

    def add(self, sample: ImuSample) -> None:
        """Take a sample."""
        reading = np.concatenate([sample.gyro, sample.accel])
        if not np.abs(reading).max() < _MAX_READING:
            return
        while self._t_ns and self._t_ns[-1] > sample.t_ns + MAX_GAP_NS:
            del self._t_ns[-1], self._readings[-1]  # A wild stamp would block all later ones.
        if not self._t_ns or sample.t_ns > self._t_ns[-1]:
            self._t_ns.append(sample.t_ns)
            self._readings.append(reading)
        if len(self._t_ns) > _MAX_SAMPLES:
            del self._t_ns[: _MAX_SAMPLES // 4], self._readings[: _MAX_SAMPLES // 4]

    def steps(self, start_ns: int, end_ns: int) -> ImuSteps | None:
        """The readings over an interval, or None if they have a gap in it."""
        first = max(bisect_right(self._t_ns, start_ns) - 1, 0)
        last = bisect_left(self._t_ns, end_ns) + 1
        t_ns = np.array(self._t_ns[first:last], np.int64) - start_ns
        if end_ns <= start_ns or not len(t_ns):
            return None
        span = end_ns - start_ns
        if max(t_ns[0], span - t_ns[-1], np.diff(t_ns).max(initial=0)) > MAX_GAP_NS:
            return None
        edges = np.concatenate([[0], t_ns[(t_ns > 0) & (t_ns < span)], [span]])
        middles = (edges[1:] + edges[:-1]) / 2
        readings, places = np.array(self._readings[first:last]), np.arange(len(t_ns))
        between, before = np.modf(np.interp(middles, t_ns, places))
        earlier, later = (readings.take(before.astype(int) + i, 0, mode="clip") for i in (0, 1))
        means = earlier + between[:, None] * (later - earlier)
        return ImuSteps(np.diff(edges) / 1e9, means[:, :3], means[:, 3:])

    def rotation(self, start_ns: int, end_ns: int) -> Floats | None:
        """`R_start_end` by the gyroscope alone, or None if it has a gap."""
        steps = self.steps(start_ns, end_ns)
        return None if steps is None else steps.rotation()
