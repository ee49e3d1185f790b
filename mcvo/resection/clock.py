"""A steady time base that removes forward steps from the stamps, as when NTP sets the clock."""

from dataclasses import dataclass, replace

import numpy as np

from mcvo.core.arrays import Pose
from mcvo.geometry.poses import inverse, log

_MIN_STEP_NS = 10**9
"""The smallest clock step, in nanoseconds. A smaller jump is treated as a gap in the data."""
_JITTER_NS = 200_000_000
"""The jitter of arrival times, in nanoseconds. A sensor that is later than this has also paused."""
_USUAL_PREDICTION_ERRORS = np.array([0.05, 0.05])
"""The errors of a prediction over one frame period, in radians and metres."""


@dataclass(frozen=True)
class ClockJump:
    """A jump of the stamps: those from `boundary_ns` on are `size_ns` ahead of those before."""

    boundary_ns: int
    size_ns: int
    is_certain: bool
    """Whether the monotonic clock shows that so much time has not passed."""
    after_ns: int = 0
    """The steady time of the last stamp before the jump."""


@dataclass
class _Stream:
    """The latest stamp, period and arrival time of one sensor."""

    stamp_ns: int
    period_ns: int = 0
    arrival_ns: int | None = None
    step: ClockJump | None = None
    """A jump of its stamps that has been neither accepted nor dismissed."""


class SteadyClock:
    """Detects steps in the stamps of several sensors that share a clock."""

    def __init__(self) -> None:
        self._streams: dict[str, _Stream] = {}
        self._steps: list[ClockJump] = []
        self._arrival_ns: int | None = None

    def steady(self, stamp_ns: int) -> int:
        """Return the steady time of a stamp: the stamp minus the accepted steps before it."""
        return stamp_ns - sum(step.size_ns for step in self._steps if stamp_ns >= step.boundary_ns)

    def observe(self, sensor: str, stamp_ns: int, arrival_ns: int | None) -> None:
        """Record a sensor's stamp, and its monotonic arrival time if that is known."""
        stream = self._streams.setdefault(sensor, _Stream(stamp_ns))
        t_ns = self.steady(stamp_ns)
        gap_ns = t_ns - self.steady(stream.stamp_ns)
        if gap_ns > _MIN_STEP_NS + stream.period_ns:
            stream.step = self._detect_jump(stream, stamp_ns, arrival_ns)
        elif gap_ns < 0:
            stream.step = None
        elif gap_ns > 0:
            stream.period_ns = gap_ns
        stream.stamp_ns = stamp_ns
        stream.arrival_ns = arrival_ns
        self._arrival_ns = arrival_ns

    def pending(self, sensor: str) -> ClockJump | None:
        """Return the step that would close a gap of this sensor, which no other has filled."""
        stream = self._streams.get(sensor)
        return stream.step if stream else None

    def accept(self, step: ClockJump) -> None:
        """Accept a jump as a step of the clock."""
        self._steps.append(step)
        self.dismiss()

    def amend(self, sensor: str, last_ns: int) -> ClockJump | None:
        """Return the backward step that keeps a sensor's steady time after `last_ns`.

        Return None unless the last accepted step was too large.
        """
        stream = self._streams[sensor]
        deficit_ns = last_ns + stream.period_ns - self.steady(stream.stamp_ns)
        if not self._steps or deficit_ns <= stream.period_ns // 2:
            return None
        return replace(self._steps[-1], size_ns=-deficit_ns)

    def dismiss(self) -> None:
        """Treat all pending jumps as time that has really passed."""
        for stream in self._streams.values():
            stream.step = None

    def _detect_jump(
        self, stream: _Stream, stamp_ns: int, arrival_ns: int | None
    ) -> ClockJump | None:
        """Return the clock step that would explain a gap, or None if the time has passed."""
        earlier = next((other.step for other in self._streams.values() if other.step), None)
        if earlier:
            return earlier if stamp_ns >= earlier.boundary_ns else None
        newest_ns = max(self.steady(other.stamp_ns) for other in self._streams.values())
        ahead_ns = self.steady(stamp_ns) - newest_ns
        is_timed = arrival_ns is not None and self._arrival_ns is not None
        if arrival_ns is not None and self._arrival_ns is not None:
            ahead_ns -= arrival_ns - self._arrival_ns
        if ahead_ns < _MIN_STEP_NS:
            return None
        elapsed_ns = stream.period_ns
        if arrival_ns is not None and stream.arrival_ns is not None:
            waited_ns = arrival_ns - stream.arrival_ns
            if waited_ns > elapsed_ns + _JITTER_NS:
                elapsed_ns = waited_ns
        size_ns = self.steady(stamp_ns) - self.steady(stream.stamp_ns) - elapsed_ns
        return ClockJump(
            boundary_ns=stamp_ns - size_ns // 2,
            size_ns=size_ns,
            is_certain=is_timed,
            after_ns=self.steady(stream.stamp_ns),
        )


def matches_prediction(T_before: Pose, T_predicted: Pose, T: Pose) -> bool:
    """Return whether T is where one frame period at constant velocity leads from `T_before`."""
    expected = np.linalg.norm(log(inverse(T_before) @ T_predicted).reshape(2, 3), axis=1)
    errors = np.linalg.norm(log(inverse(T_predicted) @ T).reshape(2, 3), axis=1)
    return bool((errors < _USUAL_PREDICTION_ERRORS + expected / 4).all())
