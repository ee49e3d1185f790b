"""Making each sensor's stamps rise, while the sensors stay interleaved as they arrived."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from mcvo.measurements import Frame, GnssFix, GnssPose, ImuSample, Measurement

LOOKAHEAD = 4
"""How many images of each camera are held back, and so how far one may be out of place."""
_MAX_HELD = 2000
_SENSORS: dict[type, str] = {ImuSample: "IMU", GnssPose: "GNSS pose", GnssFix: "GNSS fix"}

Warn = Callable[[str, object], None]


@dataclass
class _Sensor:
    """The measurements of one sensor that are held back."""

    name: str
    warn: Warn
    held: list[Measurement] = field(default_factory=list)
    last_ns: int | None = None
    overtaken: int = 0
    is_sorted: bool = True

    def hold(self, measurement: Measurement) -> None:
        """Take the latest arrival."""
        if self.held and measurement.t_ns < self.held[-1].t_ns:
            self.is_sorted = False
        self.held.append(measurement)

    def release(self) -> Measurement | None:
        """The earliest one held, or None if one had to be dropped instead."""
        earliest = 0 if self.is_sorted else self._find_earliest()
        self.overtaken = self.overtaken + 1 if earliest else 0
        if self.overtaken > LOOKAHEAD and self.held[0].t_ns > self.held[-1].t_ns:
            self.overtaken = 0
            self._report(self.held.pop(0), "far ahead of those around it; dropping such data")
            return None
        measurement = self.held.pop(earliest)
        if self.last_ns is not None and measurement.t_ns <= self.last_ns:
            fault = "a duplicate" if measurement.t_ns == self.last_ns else "in the past"
            self._report(measurement, f"{fault}; dropping such data")
            return None
        if earliest:
            self._report(measurement, "out of order; sorting such data")
        self.last_ns = measurement.t_ns
        return measurement

    def _find_earliest(self) -> int:
        stamps = [measurement.t_ns for measurement in self.held]
        self.is_sorted = stamps == sorted(stamps)
        return stamps.index(min(stamps))

    def _report(self, measurement: Measurement, fault: str) -> None:
        text = f"{self.name}: the stamp {measurement.t_ns / 1e9:.6f} is {fault}"
        self.warn(text, (self.name, fault))


def in_stamp_order(
    measurements: Iterable[Measurement], cameras: Sequence[str], warn: Warn
) -> Iterator[Measurement]:
    """Sort what is slightly out of order, and drop duplicates and what is far out, with a warning.

    Each arrival reserves a turn for its sensor, which later fills it with its earliest stamp.
    """
    sensors: dict[object, _Sensor] = {i: _Sensor(name, warn) for i, name in enumerate(cameras)}
    sensors |= {kind: _Sensor(name, warn) for kind, name in _SENSORS.items()}
    turns = deque[object]()
    frames_held = 0
    for arrival in measurements:
        turns.append(arrival.camera if isinstance(arrival, Frame) else type(arrival))
        sensors[turns[-1]].hold(arrival)
        frames_held += isinstance(arrival, Frame)
        while frames_held > LOOKAHEAD * len(cameras) or len(turns) > _MAX_HELD:
            frames_held -= isinstance(turns[0], int)
            if measurement := sensors[turns.popleft()].release():
                yield measurement
    yield from filter(None, (sensors[turn].release() for turn in turns))
