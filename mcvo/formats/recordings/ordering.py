"""Sort each sensor's measurements by stamp, while the sensors stay interleaved as they came."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from mcvo.measurements import Frame, GnssFix, GnssPose, ImuSample, Measurement

LOOKAHEAD = 4
"""The images of each camera that are held back, and so how far one may be out of order."""
_MAX_HELD = 2000
"""The most measurements that are held back, which bounds the memory if images stop."""
_SENSORS: dict[type, str] = {ImuSample: "IMU", GnssPose: "GNSS pose", GnssFix: "GNSS fix"}

Warn = Callable[[str, object], None]


@dataclass
class _SensorQueue:
    """The measurements of one sensor that are held back."""

    name: str
    warn: Warn
    held: list[Measurement] = field(default_factory=list)
    last_ns: int | None = None
    overtaken: int = 0
    """The number of releases in a row that have passed the oldest arrival."""
    is_sorted: bool = True

    def hold(self, measurement: Measurement) -> None:
        """Append the latest arrival."""
        if self.held and measurement.t_ns < self.held[-1].t_ns:
            self.is_sorted = False
        self.held.append(measurement)

    def release(self) -> Measurement | None:
        """Remove and return the earliest measurement, or None if one was dropped instead."""
        earliest = 0 if self.is_sorted else self._find_earliest()
        self.overtaken = self.overtaken + 1 if earliest else 0
        if self.overtaken > LOOKAHEAD and self.held[0].t_ns > self.held[-1].t_ns:
            self.overtaken = 0
            outlier = self.held.pop(0)
            self._report(outlier, "far ahead of those around it; dropping such data")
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

    Each arrival reserves a slot for its sensor, which later fills it with its earliest stamp.
    """
    sensors: dict[object, _SensorQueue] = {
        i: _SensorQueue(name, warn) for i, name in enumerate(cameras)
    }
    sensors |= {kind: _SensorQueue(name, warn) for kind, name in _SENSORS.items()}
    slots = deque[object]()
    frames_held = 0
    for arrival in measurements:
        key = arrival.camera if isinstance(arrival, Frame) else type(arrival)
        slots.append(key)
        sensors[key].hold(arrival)
        if isinstance(arrival, Frame):
            frames_held += 1
        while frames_held > LOOKAHEAD * len(cameras) or len(slots) > _MAX_HELD:
            slot = slots.popleft()
            if isinstance(slot, int):  # A camera's index.
                frames_held -= 1
            measurement = sensors[slot].release()
            if measurement:
                yield measurement
    for slot in slots:
        measurement = sensors[slot].release()
        if measurement:
            yield measurement
