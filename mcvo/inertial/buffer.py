"""A buffer of the last seconds of IMU samples, which can be cut to any interval."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from operator import sub

import numpy as np

from mcvo.core.arrays import Floats, Ints, Table, as_kernel_array
from mcvo.core.jit.decorators import kernel
from mcvo.geometry import lie
from mcvo.measurements import ImuSample

MAX_GAP_NS = 150_000_000
"""The longest time without a sample that is interpolated by default, in nanoseconds."""
_MAX_READING = 1e4
"""A larger reading is invalid: no IMU reports it, even in degrees/s. NaN fails this test too."""
_MAX_SAMPLES = 40_000
"""The capacity, which is 40 s at 1 kHz. When it is full, the oldest quarter is dropped."""
_MIN_FORCE = 0.5
"""A smaller specific force shows no direction, in m/s^2."""
_SMOOTHING_NS = 25_000_000
"""Half the width, in nanoseconds, of a Hann window that stops what is faster than 40 Hz."""


@dataclass(frozen=True)
class ImuSteps(Table):
    """N steps that cover an interval, with their mean readings (N, 3) in rad/s and m/s^2."""

    seconds: Floats
    gyro: Floats
    accel: Floats

    def rotation(self, gyro_bias: Floats | float = 0.0) -> Floats:
        """Integrate the gyroscope to `R_start_end`, with the first-order coning term."""
        T = _rotation(as_kernel_array(self.seconds), as_kernel_array(self.gyro - gyro_bias))
        return T[:3, :3].copy()


class ImuBuffer:
    """Keeps valid samples in time order, and ignores the others."""

    def __init__(self) -> None:
        self._t_ns: list[int] = []
        self._readings = np.empty((_MAX_SAMPLES + 1, 6))
        self.time_offset_ns = 0
        """Added to the times that are asked for, to bring them onto the IMU's clock."""

    def __len__(self) -> int:
        return len(self._t_ns)

    def add(self, sample: ImuSample) -> None:
        """Add a sample, unless it is invalid or out of order."""
        t_ns = self._t_ns
        reading = np.asarray(sample.gyro).tolist() + np.asarray(sample.accel).tolist()
        if not math.hypot(*reading) < _MAX_READING:
            return
        while t_ns and t_ns[-1] > sample.t_ns + MAX_GAP_NS:
            del t_ns[-1]  # A stamp far in the future would block all later samples.
        if not t_ns or sample.t_ns > t_ns[-1]:
            self._readings[len(t_ns)] = reading
            t_ns.append(sample.t_ns)
        if len(t_ns) > _MAX_SAMPLES:
            del t_ns[: _MAX_SAMPLES // 4]
            self._readings[: len(t_ns)] = self._readings[_MAX_SAMPLES // 4 :]

    def steps(self, start_ns: int, end_ns: int, max_gap_ns: int = MAX_GAP_NS) -> ImuSteps | None:
        """Return the readings over an interval, or None if they have a gap in it."""
        if end_ns <= start_ns or self.longest_gap_ns(start_ns, end_ns) > max_gap_ns:
            return None
        rows = self._rows(start_ns, end_ns)
        since_ns = np.array(self._t_ns[rows], np.int64) - int(start_ns + self.time_offset_ns)
        readings = self._readings[: len(self)][rows]
        return ImuSteps(*_steps(since_ns, readings, int(end_ns - start_ns)))

    def longest_gap_ns(self, start_ns: int, end_ns: int) -> float:
        """Return the longest time without a sample that an interval touches."""
        t_ns = self._t_ns[self._rows(start_ns, end_ns)]
        if not t_ns:
            return math.inf
        before_first = t_ns[0] - start_ns - self.time_offset_ns
        after_last = end_ns + self.time_offset_ns - t_ns[-1]
        return max(before_first, after_last, *map(sub, t_ns[1:], t_ns))

    def mean_force(self, t_ns: int, span_ns: int) -> Floats | None:
        """Return the accelerometer's mean (3,) over the span before a time, and just after it.

        Hann weights suppress vibration, also where there are few samples. Return None in a gap, or
        if the force is too small to have a direction.
        """
        if self.longest_gap_ns(t_ns - 1, t_ns) > MAX_GAP_NS:
            return None
        t_ns += self.time_offset_ns
        first = bisect_left(self._t_ns, t_ns - span_ns)
        forces = self._readings[first : bisect_right(self._t_ns, t_ns + _SMOOTHING_NS), 3:]
        weights = np.hanning(len(forces) + 2)[1:-1]
        force = weights @ forces / (weights.sum() + 1e-9)
        return force if np.linalg.norm(force) > _MIN_FORCE else None

    def readings(self, t_ns: int, span_ns: int) -> Floats:
        """Return the raw samples (N, 6), gyroscope then accelerometer, of a span before a time."""
        return self._readings[: len(self)][self._rows(t_ns - span_ns, t_ns)]

    def next_oldest_ns(self) -> int:
        """Return the oldest time that will remain if the next sample evicts others, or else 0."""
        if len(self) < _MAX_SAMPLES:
            return 0
        return self._t_ns[_MAX_SAMPLES // 4] - self.time_offset_ns

    def shift(self, from_ns: int, step_ns: int) -> None:
        """Add `step_ns` to the stamps from `from_ns` on. Drop samples that fall out of order."""
        first = bisect_left(self._t_ns, from_ns)
        later = zip(self._t_ns[first:], self._readings[first : len(self)].copy(), strict=True)
        del self._t_ns[first:]
        for t_ns, reading in later:
            self.add(ImuSample(t_ns + step_ns, reading[:3], reading[3:]))

    def reaches(self, t_ns: int) -> bool:
        """Return whether samples have arrived up to a time. Past the last, `steps` repeats it."""
        return bool(self._t_ns) and self._t_ns[-1] >= t_ns + self.time_offset_ns

    def smoothed(self, t_ns: int) -> Floats:
        """Return gyroscope and accelerometer (6,) at a time, without vibration; zeros in a gap."""
        steps = self.steps(t_ns - _SMOOTHING_NS, t_ns + _SMOOTHING_NS)
        if steps is None:
            return np.zeros(6)
        middles = (np.cumsum(steps.seconds) - steps.seconds / 2) / steps.seconds.sum()
        weights = steps.seconds * np.sin(np.pi * middles) ** 2
        return np.asarray(weights @ np.hstack([steps.gyro, steps.accel]) / weights.sum())

    def rate(self, t_ns: int) -> Floats | None:
        """Return the gyroscope's mean (3,) around a time, or None if it has a gap there."""
        steps = self.steps(t_ns - _SMOOTHING_NS // 2, t_ns + _SMOOTHING_NS // 2)
        return None if steps is None else steps.seconds @ steps.gyro / steps.seconds.sum()

    def rotation(self, start_ns: int, end_ns: int) -> Floats | None:
        """Return `R_start_end` from the gyroscope alone, or None if it has a gap."""
        steps = self.steps(start_ns, end_ns)
        return None if steps is None else steps.rotation()

    def _rows(self, start_ns: int, end_ns: int) -> slice:
        """Return the rows of the samples in an interval, and of one more on either side."""
        first = max(bisect_right(self._t_ns, start_ns + self.time_offset_ns) - 1, 0)
        return slice(first, bisect_left(self._t_ns, end_ns + self.time_offset_ns) + 1)


@kernel
def _rotation(seconds: Floats, rates: Floats) -> Floats:
    """Return the pose exp(sum of (a + (sum of the earlier a) x a / 2)), where a = rate dt."""
    before = np.zeros(3)
    xi = np.zeros(6)
    for i in range(len(seconds)):
        for a in range(3):
            b = (a + 1) % 3
            c = (a + 2) % 3
            coning = (before[b] * rates[i, c] - before[c] * rates[i, b]) / 2
            xi[a] += (rates[i, a] + coning) * seconds[i]
        for a in range(3):
            before[a] += rates[i, a] * seconds[i]
    return lie.exp(xi)


@kernel
def _steps(t_ns: Ints, readings: Floats, span_ns: int) -> tuple[Floats, Floats, Floats]:
    """Cut 0 to `span_ns` at the samples, and interpolate the readings at each step's middle."""
    n = len(t_ns)
    count = 0
    seconds = np.empty(n + 1)
    gyro = np.empty((n + 1, 3))
    accel = np.empty((n + 1, 3))
    for i in range(n + 1):
        before = max(i - 1, 0)
        after = min(i, n - 1)
        start = max(t_ns[before], 0) if i > 0 else 0
        end = min(t_ns[after], span_ns) if i < n else span_ns
        if end > start:
            share = ((start + end) / 2 - t_ns[before]) / max(t_ns[after] - t_ns[before], 1)
            for a in range(6):
                mean = readings[before, a] + share * (readings[after, a] - readings[before, a])
                if a < 3:
                    gyro[count, a] = mean
                else:
                    accel[count, a - 3] = mean
            seconds[count] = (end - start) / 1e9
            count = count + 1
    return seconds[:count], gyro[:count], accel[:count]
