"""The rig: cameras and other sensors, fixed to one body."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np

from mcvo.core.arrays import Bools, Floats, Pose
from mcvo.geometry.poses import distance, inverse
from mcvo.rig.camera import Camera

MIN_OVERLAP = 0.25
"""The share of its view that one camera of a pair must have in common with the other."""
THIN_OVERLAP = 0.08
"""The same in a rig that has no such pair."""
MIN_BASELINE = 0.01
_BACK_TO_BACK_COSINE = np.cos(np.radians(150))


@dataclass(frozen=True)
class ImuModel:
    """Continuous noise densities in Kalibr's units. The defaults suit a MEMS unit in flight."""

    gyro_noise: float = 1e-3
    accel_noise: float = 2e-2
    gyro_walk: float = 4e-5
    accel_walk: float = 2e-3
    rate_hz: float | None = None
    topic: str | None = None
    gyro_bias_sigma: float = 0.06
    """The standard deviation of the gyroscope's bias when it is switched on, in rad/s."""
    accel_bias_sigma: float = 0.1
    """That of the accelerometer's, in m/s^2."""
    scale_sigma: float = 0.005
    """The relative error of the scale factors and axes that the unit's own calibration leaves."""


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

        A pair is kept only if it gives a camera its first partner, or gives depth to much of a
        view that has none yet. So the pairs, and the cost of matching, grow linearly with the rig.
        """
        overlaps = [self._overlap(*both) for both in combinations(range(len(self.cameras)), 2)]
        ample = [overlap for overlap in overlaps if overlap.is_stereo(MIN_OVERLAP)]
        overlaps = ample or [
            overlap
            for overlap in overlaps
            if overlap.is_stereo(THIN_OVERLAP) and not overlap.is_back_to_back
        ]
        covered: dict[int, Bools] = {}
        pairs = []
        while overlaps := [overlap for overlap in overlaps if overlap.adds_to(covered)]:
            best = max(overlaps, key=lambda overlap: overlap.merit(covered))
            pairs.append(best.pair)
            covered |= {c: seen | covered.get(c, False) for c, seen in best.seen.items()}
        return tuple(pairs)

    @cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The cameras that stereo pairs connect, in rising order. A lone camera is a group too."""
        groups = [{index} for index in range(len(self.cameras))]
        for pair in self.pairs:
            joined = [group for group in groups if group & {pair.first, pair.second}]
            groups = [group for group in groups if group not in joined] + [set().union(*joined)]
        return tuple(sorted(tuple(sorted(group)) for group in groups))

    @cached_property
    def has_baseline(self) -> bool:
        """Whether any two cameras are far enough apart for a turn to show the scale."""
        centres = self.T_body_cams[:, :3, 3]
        return bool(np.linalg.norm(centres[:, None] - centres, axis=2).max() >= MIN_BASELINE)

    def _overlap(self, first: int, second: int) -> "_Overlap":
        a = self.cameras[first]
        b = self.cameras[second]
        T_b_a = inverse(b.T_body_cam) @ a.T_body_cam
        R = T_b_a[:3, :3]
        seen = {first: b.in_view(a.sample_rays @ R.T), second: a.in_view(b.sample_rays @ R)}
        return _Overlap(StereoPair(first, second, T_b_a, max(map(_share, seen.values()))), seen)


@dataclass(frozen=True)
class _Overlap:
    """Two cameras, and for each, which of its sample rays the other one sees."""

    pair: StereoPair
    seen: dict[int, Bools]

    def is_stereo(self, least: float) -> bool:
        return self.pair.overlap >= least and self.pair.baseline >= MIN_BASELINE

    @property
    def is_back_to_back(self) -> bool:
        """Such lenses share only their outermost rims, which no calibration describes well."""
        return bool(self.pair.T_second_first[2, 2] < _BACK_TO_BACK_COSINE)

    def adds_to(self, covered: dict[int, Bools]) -> bool:
        return any(
            camera not in covered or _share(seen & ~covered[camera]) >= MIN_OVERLAP
            for camera, seen in self.seen.items()
        )

    def merit(self, covered: dict[int, Bools]) -> tuple[float, int]:
        """Of pairs that share about as much, one of two cameras without partners comes first."""
        return round(min(map(_share, self.seen.values())), 1), len(self.seen.keys() - covered)


def _share(chosen: Bools) -> float:
    return float(chosen.sum() / max(len(chosen), 1))
