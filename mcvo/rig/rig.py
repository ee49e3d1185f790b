"""The rig: cameras and other sensors, fixed to one body."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np

from mcvo.arrays import Floats, Pose
from mcvo.geometry.poses import distance, inverse
from mcvo.rig.camera import Camera

MIN_OVERLAP = 0.25
"""The share of its view that one camera of a pair must have in common with the other."""
MIN_BASELINE = 0.01


@dataclass(frozen=True)
class ImuModel:
    """Continuous noise densities in Kalibr's units. The defaults suit a MEMS unit in flight."""

    gyro_noise: float = 1e-3
    accel_noise: float = 2e-2
    gyro_walk: float = 4e-5
    accel_walk: float = 2e-3
    rate_hz: float | None = None
    topic: str | None = None


@dataclass(frozen=True, eq=False)
class StereoPair:
    """Two cameras, by index, that see the same things from different places."""

    first: int
    second: int
    T_second_first: Pose
    overlap: float

    @property
    def baseline(self) -> float:
        """The distance between the two projection centres."""
        return distance(self.T_second_first)


@dataclass(frozen=True, eq=False)
class Rig:
    """The body frame is the IMU's if `imu` is set, and otherwise the first camera's."""

    cameras: tuple[Camera, ...]
    imu: ImuModel | None = None
    """Set whenever the calibration places the cameras relative to an IMU."""
    antenna: Floats = field(default_factory=lambda: np.zeros(3))
    """The GNSS antenna in the body frame: its lever arm."""
    T_body_ins: Pose = field(default_factory=lambda: np.eye(4))
    """Lever arm and boresight of the GNSS/INS unit."""

    @cached_property
    def T_body_cams(self) -> Floats:
        """All cameras' poses, (C, 4, 4)."""
        return np.array([camera.T_body_cam for camera in self.cameras], float)

    @cached_property
    def pairs(self) -> tuple[StereoPair, ...]:
        """The stereo pairs, found from geometry, those that overlap most first.

        A pair is kept only if it brings in a camera that has no partner yet, so there are fewer
        pairs than cameras and matching costs no more than linear time.
        """
        candidates = [self._pair(*both) for both in combinations(range(len(self.cameras)), 2)]
        candidates.sort(key=lambda pair: -round(pair.overlap, 1))
        pairs, paired = [], set[int]()
        for pair in candidates:
            usable = pair.overlap >= MIN_OVERLAP and pair.baseline >= MIN_BASELINE
            if usable and not {pair.first, pair.second} <= paired:
                pairs.append(pair)
                paired |= {pair.first, pair.second}
        return tuple(pairs)

    def _pair(self, first: int, second: int) -> StereoPair:
        a, b = self.cameras[first], self.cameras[second]
        T_b_a = inverse(b.T_body_cam) @ a.T_body_cam
        R = T_b_a[:3, :3]
        seen = (b.project(a.sample_rays @ R.T)[1], a.project(b.sample_rays @ R)[1])
        return StereoPair(first, second, T_b_a, max(s.sum() / max(len(s), 1) for s in seen))
