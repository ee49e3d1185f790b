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
"""The share that suffices in a rig in which no two cameras reach `MIN_OVERLAP`."""
MIN_BASELINE = 0.01
"""In metres. Cameras that are closer together give too little parallax for depth or scale."""
_BACK_TO_BACK_COSINE = np.cos(np.radians(150))
"""Cameras whose optical axes are over 150 degrees apart count as back to back."""


@dataclass(frozen=True)
class ImuModel:
    """Continuous noise densities in Kalibr's units. The defaults suit a MEMS unit in flight."""

    gyro_noise: float = 1e-3
    """The gyroscope's white noise, in rad/s/sqrt(Hz)."""
    accel_noise: float = 2e-2
    """The accelerometer's white noise, in m/s^2/sqrt(Hz)."""
    gyro_walk: float = 4e-5
    """The random walk of the gyroscope's bias, in rad/s^2/sqrt(Hz)."""
    accel_walk: float = 2e-3
    """The random walk of the accelerometer's bias, in m/s^3/sqrt(Hz)."""
    rate_hz: float | None = None
    topic: str | None = None
    gyro_bias_sigma: float = 0.06
    """The standard deviation of the gyroscope's bias when it is switched on, in rad/s."""
    accel_bias_sigma: float = 0.1
    """The standard deviation of the accelerometer's bias when it is switched on, in m/s^2."""
    scale_sigma: float = 0.005
    """The relative error of the scale factors and axes that the unit's own calibration leaves."""


@dataclass(frozen=True, eq=False)
class StereoPair:
    """Two cameras, by index, with overlapping views and a baseline."""

    first: int
    second: int
    T_second_first: Pose
    overlap: float
    """The larger of the two shares of a camera's view that the other one sees too."""

    @property
    def baseline(self) -> float:
        """The distance between the two projection centres, in metres."""
        return distance(self.T_second_first)


@dataclass(frozen=True, eq=False)
class Rig:
    """The sensors on one body. Its frame is the IMU's if `imu` is set, else the first camera's."""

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
        candidates = self._pair_candidates()
        covered: dict[int, Bools] = {}
        pairs = []
        while candidates:
            best = max(candidates, key=lambda overlap: overlap.priority(covered))
            pairs.append(best.pair)
            for camera, shared in best.shared_rays.items():
                covered[camera] = shared | covered.get(camera, False)
            candidates = [overlap for overlap in candidates if overlap.adds_to(covered)]
        return tuple(pairs)

    @cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The sets of cameras that stereo pairs connect, sorted. A lone camera is a group too."""
        groups = [{index} for index in range(len(self.cameras))]
        for pair in self.pairs:
            joined = [group for group in groups if group & {pair.first, pair.second}]
            groups = [group for group in groups if group not in joined] + [set().union(*joined)]
        return tuple(sorted(tuple(sorted(group)) for group in groups))

    @cached_property
    def has_baseline(self) -> bool:
        """Whether any two cameras are far enough apart for rotation to make scale observable."""
        centres = self.T_body_cams[:, :3, 3]
        return bool(np.linalg.norm(centres[:, None] - centres, axis=2).max() >= MIN_BASELINE)

    def _pair_candidates(self) -> list["_Overlap"]:
        """Return the overlaps of at least `MIN_OVERLAP`, or the thin ones if there are none."""
        indices = combinations(range(len(self.cameras)), 2)
        overlaps = [self._overlap(first, second) for first, second in indices]
        wide = [overlap for overlap in overlaps if overlap.is_stereo(MIN_OVERLAP)]
        if wide:
            return wide
        return [
            overlap
            for overlap in overlaps
            if overlap.is_stereo(THIN_OVERLAP) and not overlap.is_back_to_back
        ]

    def _overlap(self, first: int, second: int) -> "_Overlap":
        a = self.cameras[first]
        b = self.cameras[second]
        T_b_a = inverse(b.T_body_cam) @ a.T_body_cam
        R = T_b_a[:3, :3]
        shared_rays = {first: b.in_view(a.sample_rays @ R.T), second: a.in_view(b.sample_rays @ R)}
        largest_share = max(map(_share, shared_rays.values()))
        return _Overlap(StereoPair(first, second, T_b_a, largest_share), shared_rays)


@dataclass(frozen=True)
class _Overlap:
    """Two cameras, and for each, which of its sample rays the other one sees."""

    pair: StereoPair
    shared_rays: dict[int, Bools]

    def is_stereo(self, min_overlap: float) -> bool:
        """Return whether the cameras have a baseline and share enough of a view."""
        return self.pair.overlap >= min_overlap and self.pair.baseline >= MIN_BASELINE

    @property
    def is_back_to_back(self) -> bool:
        """Whether the lenses share only their outer rims, which no calibration describes well."""
        return bool(self.pair.T_second_first[2, 2] < _BACK_TO_BACK_COSINE)

    def adds_to(self, covered: dict[int, Bools]) -> bool:
        """Return whether a camera gains its first partner, or depth for much more of its view.

        `covered` has, for each paired camera, the sample rays that a chosen pair already shares.
        """
        return any(
            camera not in covered or _share(shared & ~covered[camera]) >= MIN_OVERLAP
            for camera, shared in self.shared_rays.items()
        )

    def priority(self, covered: dict[int, Bools]) -> tuple[float, int]:
        """Return a sort key: the overlap to a tenth, then the number of unpaired cameras."""
        smallest_share = min(map(_share, self.shared_rays.values()))
        unpaired_cameras = self.shared_rays.keys() - covered
        return round(smallest_share, 1), len(unpaired_cameras)


def _share(mask: Bools) -> float:
    """Return the share of True in a mask; 0 if it is empty."""
    return float(mask.sum() / max(len(mask), 1))
