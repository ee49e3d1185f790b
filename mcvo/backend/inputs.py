"""The backend's input for one frame set, as it is queued and logged."""

from dataclasses import dataclass, field

from mcvo.measurements import GnssFix, GnssPose, ImuSample
from mcvo.messages import Estimate, Keyframe

SensorMeasurement = ImuSample | GnssPose | GnssFix
MAX_READINGS = 40_000
"""The most readings kept while no frame set arrives. The backend's IMU buffer holds no more."""


@dataclass(frozen=True)
class BackendInput:
    """One frame set's input. The same sequence of inputs gives the same result."""

    estimate: Estimate
    keyframe: Keyframe | None = None
    readings: tuple[SensorMeasurement, ...] = ()
    """The IMU and GNSS measurements that arrived since the previous frame set."""
    cpu_ms: dict[str, float] = field(default_factory=dict)
    """The CPU time that each stage before the backend spent on the frame set."""
