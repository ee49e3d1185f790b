"""Notice in flight that a camera has left its calibrated place.

Stereo matching refuses what is off the epipolar curve and resection ends the tracks that disagree,
so a knock leaves few large residuals. What it leaves is two cameras that both track well but no
longer match, or tracks that all miss the rig's motion a little, in the pattern of a turned camera.
"""

from collections import Counter

import numpy as np

from mcvo.arrays import Floats, Pose, kernel, look_up
from mcvo.geometry.poses import inverse, skew
from mcvo.messages import Tracks
from mcvo.rig import Camera, Rig, StereoPair

_LOOK_EVERY_NS = 290_000_000
_MIN_TRACKS = 30
_LOOKS_TO_DOUBT = 5
_MAX_EPIPOLAR_PX = 0.6
"""Matching admits errors of up to 1.5 pixels, so a median of 0.75 is that of chance."""
_MIN_MATCHED = 0.25
"""Of the share of a pair's tracks that are usually matched."""
_ASTRAY_PX = 1.0
_OUTLIER_PX = 1.0
_MAX_TURN_DEG = 1.5
_MEMORY = 0.85
_TURN_SIGMA = 0.05
_LOOK_SIGMA_PX = 0.02
"""How well one look can tell a mean residual, however many tracks it has."""


class MountEvidence:
    """How one camera's tracks miss the body's motion, and the turn of it that would explain that."""

    def __init__(self, camera: Camera, index: int) -> None:
        self._camera, self._index = camera, index
        self._normal, self._gradient = np.zeros((3, 3)), np.zeros(3)
        self._errors: list[float] = []
        self.looks = 0

    @property
    def error_px(self) -> float:
        """The median distance of a track from its epipolar curve, in the last looks."""
        return _median(np.array(self._errors))

    @property
    def is_astray(self) -> bool:
        """Whether the tracks keep missing by far more than tracking errs."""
        return self.looks >= _LOOKS_TO_DOUBT and self.error_px > _ASTRAY_PX

    @property
    def turn(self) -> Floats:
        """A rotation vector in the body frame, drawn to zero where the motion leaves it open."""
        prior = (_LOOK_SIGMA_PX / _TURN_SIGMA) ** 2 / (1 - _MEMORY) * np.eye(3)
        turn = -np.linalg.solve(self._normal + prior, self._gradient)
        return np.asarray(self._camera.T_body_cam[:3, :3] @ turn)

    @property
    def turn_deg(self) -> float:
        """The size of `turn`."""
        return float(np.degrees(np.linalg.norm(self.turn)))

    def add(self, before: Tracks, now: Tracks, T_before_now: Pose) -> int:
        """Take a step of the body. Returns how many tracks the camera kept through it."""
        a, b = _common(before, self._index, now, self._index)
        if len(a) >= _MIN_TRACKS:
            T_body_cam = self._camera.T_body_cam
            T = inverse(T_body_cam) @ T_before_now @ T_body_cam
            errors, normal, gradient = _coplanarity(_essential(T), a, b, self._camera.pixel_angle)
            self._normal = _MEMORY * self._normal + normal
            self._gradient = _MEMORY * self._gradient + gradient
            self._errors = [*self._errors[-2 * _LOOKS_TO_DOUBT :], _median(errors)]
            self.looks += 1
        return len(a)


class Watch:
    """Looks a few times a second. Its `doubts` hold no figures, so each is reported once."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._mounts = [MountEvidence(camera, c) for c, camera in enumerate(rig.cameras)]
        self._usual_share = dict.fromkeys(rig.pairs, 0.2)
        self._suspicion = Counter[str]()
        self._raised: dict[str, None] = {}
        self._before: tuple[Tracks, Pose] | None = None
        self._due_ns: int | None = None

    @property
    def doubts(self) -> tuple[str, ...]:
        """What several looks in a row have found, until as many have not."""
        return tuple(self._raised)

    def see(self, t_ns: int, tracks: Tracks, T: Pose | None) -> None:
        """Take all tracks of a frame set, those to be rejected too, and its pose if vision gave one."""
        if T is not None and self._before and t_ns >= (self._due_ns or t_ns):
            self._due_ns = t_ns + _LOOK_EVERY_NS
            before, T_before = self._before
            step = inverse(T_before) @ T
            kept = [mount.add(before, tracks, step) for mount in self._mounts]
            for pair in self._rig.pairs:
                self._look_at_pair(pair, tracks, min(kept[pair.first], kept[pair.second]))
            self._look_at_cameras([c for c, count in enumerate(kept) if count >= _MIN_TRACKS])
        self._before = None if T is None else (tracks, T)

    def _look_at_pair(self, pair: StereoPair, tracks: Tracks, kept: int) -> None:
        if kept < _MIN_TRACKS:
            return
        b, a = _common(tracks, pair.second, tracks, pair.first)
        pixel_angle = self._rig.cameras[pair.second].pixel_angle
        error = _median(_coplanarity(_essential(pair.T_second_first), b, a, pixel_angle)[0])
        share, usual = len(a) / kept, self._usual_share[pair]
        suspect = error > _MAX_EPIPOLAR_PX or share < _MIN_MATCHED * usual
        if not suspect:
            self._usual_share[pair] += 0.1 * (share - usual)
        self._weigh(
            f"{self._names(pair.first, pair.second)} both track, but do not match along their "
            "epipolar curves: one may be knocked out of calibration",
            suspect,
        )

    def _look_at_cameras(self, seeing: list[int]) -> None:
        """The pose follows the majority, so a camera is measured against the most central one."""
        turns = np.degrees([self._mounts[c].turn for c in seeing]).reshape(-1, 3)
        apart = np.linalg.norm(turns[:, None] - turns, axis=2)
        for row, camera in enumerate(seeing if len(seeing) > 1 else ()):
            off = np.sum(apart[row] > _MAX_TURN_DEG) >= len(seeing) / 2
            self._weigh(
                f"{self._names(camera)} disagrees with other cameras on the rig's motion: "
                "it or they may be knocked out of calibration",
                bool(off) or self._mounts[camera].is_astray,
            )

    def _weigh(self, doubt: str, suspect: bool) -> None:
        level = self._suspicion[doubt] + (1 if suspect else -1)
        self._suspicion[doubt] = min(max(level, 0), _LOOKS_TO_DOUBT)
        if level >= _LOOKS_TO_DOUBT:
            self._raised[doubt] = None
        elif level <= 0:
            self._raised.pop(doubt, None)

    def _names(self, *cameras: int) -> str:
        return " and ".join(self._rig.cameras[c].name for c in cameras)


def _common(one: Tracks, camera: int, other: Tracks, other_camera: int) -> tuple[Floats, Floats]:
    """The rays of the points that a camera has in one set of tracks, and another in the other."""
    a, b = np.flatnonzero(one.cameras == camera), np.flatnonzero(other.cameras == other_camera)
    rows, found = look_up(one.ids[a], other.ids[b])
    return one.rays[a[rows]], other.rays[b[found]]


def _median(values: Floats) -> float:
    """Zero for no values, and a tenth of the cost of `np.median`."""
    return float(np.sort(values)[len(values) // 2]) if len(values) else 0.0


def _essential(T_a_b: Pose) -> Floats:
    """For a baseline of length 1, so that a^T E b = 0."""
    t = T_a_b[:3, 3] + 1e-12
    return skew(t / np.sqrt(t @ t)) @ T_a_b[:3, :3]


@kernel
def _coplanarity(E: Floats, a: Floats, b: Floats, pixel: float) -> tuple[Floats, Floats, Floats]:
    """Each |e| in pixels, and the mean normal equations for a turn of both rays.

    e = a^T E b / |E b|, and a turn by the vector d changes it by d . (a x E b + b x E^T a) / |E b|.
    """
    errors, normal, gradient = np.empty(len(a)), np.zeros((3, 3)), np.zeros(3)
    by_a, by_b, J = np.empty(3), np.empty(3), np.empty(3)
    for i in range(len(a)):
        for k in range(3):
            by_a[k] = E[k, 0] * b[i, 0] + E[k, 1] * b[i, 1] + E[k, 2] * b[i, 2]
            by_b[k] = E[0, k] * a[i, 0] + E[1, k] * a[i, 1] + E[2, k] * a[i, 2]
        scale = pixel * np.sqrt(by_a[0] ** 2 + by_a[1] ** 2 + by_a[2] ** 2 + 1e-4)
        e = (a[i, 0] * by_a[0] + a[i, 1] * by_a[1] + a[i, 2] * by_a[2]) / scale
        errors[i], weight = abs(e), 1 / (1 + (e / _OUTLIER_PX) ** 2) ** 2 / len(a)
        for k in range(3):
            m, n = (k + 1) % 3, (k + 2) % 3
            J[k] = a[i, m] * by_a[n] - a[i, n] * by_a[m] + b[i, m] * by_b[n] - b[i, n] * by_b[m]
        for k in range(3):
            gradient[k] += weight * e * J[k] / scale
            for m in range(3):
                normal[k, m] += weight * J[k] * J[m] / scale**2
    return errors, normal, gradient
