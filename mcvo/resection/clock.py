"""A time that runs on evenly while the sensors' stamps step ahead, as when NTP sets the clock."""

from dataclasses import dataclass, replace

import numpy as np

from mcvo.core.arrays import Pose
from mcvo.geometry.poses import inverse, log

_MIN_STEP_NS = 10**9
"""A smaller step is taken for a gap in the data."""
_JITTER_NS = 200_000_000
"""Of the arrivals. A sensor that is later than this has also paused."""
_USUAL_MISSES = np.array([0.05, 0.05])
"""Of a prediction over one frame period, in radians and metres."""


@dataclass(frozen=True)
class ClockJump:
    """The stamps from `boundary_ns` on are `size_ns` ahead of those before."""

    boundary_ns: int
    size_ns: int
    is_certain: bool
    """Whether the monotonic clock shows that so much time has not passed."""
    after_ns: int = 0
    """The steady time of the last stamp before it."""


@dataclass
class _Stream:
    stamp_ns: int
    period_ns: int = 0
    arrival_ns: int | None = None
    step: ClockJump | None = None
    """A jump of its stamps that has been neither accepted nor dismissed."""


class SteadyClock:
    """Watches the stamps of several sensors that share a clock."""

    def __init__(self) -> None:
        self._streams: dict[str, _Stream] = {}
        self._steps: list[ClockJump] = []
        self._arrival_ns: int | None = None

    def steady(self, stamp_ns: int) -> int:
        """A stamp, less the accepted steps before it."""
        return stamp_ns - sum(s.size_ns for s in self._steps if stamp_ns >= s.boundary_ns)

    def observe(self, sensor: str, stamp_ns: int, arrival_ns: int | None) -> None:
        """Take a sensor's stamp, and the monotonic time at which it came, if that is known."""
        stream = self._streams.setdefault(sensor, _Stream(stamp_ns))
        t_ns = self.steady(stamp_ns)
        gap_ns = t_ns - self.steady(stream.stamp_ns)
        if gap_ns > _MIN_STEP_NS + stream.period_ns:
            stream.step = self._jump(stream, stamp_ns, arrival_ns)
        elif gap_ns < 0:
            stream.step = None
        elif gap_ns > 0:
            stream.period_ns = gap_ns
        stream.stamp_ns = stamp_ns
        self._arrival_ns = stream.arrival_ns = arrival_ns

    def pending(self, sensor: str) -> ClockJump | None:
        """The step that would close a gap of this sensor's, which no other sensor has filled."""
        stream = self._streams.get(sensor)
        return stream.step if stream else None

    def accept(self, step: ClockJump) -> None:
        """Take a jump for a step of the clock."""
        self._steps.append(step)
        self.dismiss()

    def amend(self, sensor: str, last_ns: int) -> ClockJump | None:
        """The step back that keeps a sensor's time after `last_ns`, if the last was too large."""
        stream = self._streams[sensor]
        lacking_ns = last_ns + stream.period_ns - self.steady(stream.stamp_ns)
        if not self._steps or lacking_ns <= stream.period_ns // 2:
            return None
        return replace(self._steps[-1], size_ns=-lacking_ns)

    def dismiss(self) -> None:
        """Take the jumps so far for time that has passed."""
        for stream in self._streams.values():
            stream.step = None

    def _jump(self, stream: _Stream, stamp_ns: int, arrival_ns: int | None) -> ClockJump | None:
        if earlier := next((s.step for s in self._streams.values() if s.step), None):
            return earlier if stamp_ns >= earlier.boundary_ns else None
        newest_ns = max(self.steady(s.stamp_ns) for s in self._streams.values())
        ahead_ns = self.steady(stamp_ns) - newest_ns
        is_timed = arrival_ns is not None and self._arrival_ns is not None
        if arrival_ns is not None and self._arrival_ns is not None:
            ahead_ns -= arrival_ns - self._arrival_ns
        if ahead_ns < _MIN_STEP_NS:
            return None
        passed_ns = stream.period_ns
        if arrival_ns is not None and stream.arrival_ns is not None:
            waited_ns = arrival_ns - stream.arrival_ns
            passed_ns = waited_ns if waited_ns > passed_ns + _JITTER_NS else passed_ns
        size_ns = self.steady(stamp_ns) - self.steady(stream.stamp_ns) - passed_ns
        return ClockJump(stamp_ns - size_ns // 2, size_ns, is_timed, self.steady(stream.stamp_ns))


def is_near(T_before: Pose, T_predicted: Pose, T: Pose) -> bool:
    """Whether a pose is where one frame period at constant velocity leads."""
    expected = np.linalg.norm(log(inverse(T_before) @ T_predicted).reshape(2, 3), axis=1)
    misses = np.linalg.norm(log(inverse(T_predicted) @ T).reshape(2, 3), axis=1)
    return bool((misses < _USUAL_MISSES + expected / 4).all())
