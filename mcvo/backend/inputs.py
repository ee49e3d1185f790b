"""The backend's input for one frame set, as it is queued and logged."""

from dataclasses import dataclass, field

from mcvo.measurements import GnssFix, GnssPose, ImuSample
from mcvo.messages import Estimate, Keyframe

SensorMeasurement = ImuSample | GnssPose | GnssFix
MAX_READINGS = 40_000
"""So many are kept while no frame set comes. The backend's IMU buffer holds no more."""


@dataclass(frozen=True)
class BackendInput:
    """The same sequence of these gives the same result."""

    estimate: Estimate
    keyframe: Keyframe | None = None
    readings: tuple[SensorMeasurement, ...] = ()
    """Those that came since the frame set before."""
    cpu_ms: dict[str, float] = field(default_factory=dict)
    """What the stages before the backend spent on the frame set."""
