"""Test a single camera's mount against the body's motion, for `mcvo check`.

A camera that is rotated on the rig leaves few large residuals, because tracks that disagree are
ended. What it leaves is small epipolar errors, in the pattern of that rotation.
"""

from collections import deque
from statistics import median

import numpy as np

from mcvo.core.arrays import Bools, Floats, Ints, Pose
from mcvo.core.jit.decorators import kernel
from mcvo.geometry.poses import inverse
from mcvo.messages import Tracks
from mcvo.rig import Rig

_MIN_TRACKS = 30
"""The fewest tracks common to two frame sets for their step to be evaluated."""
_MIN_STEPS = 5
"""The fewest evaluated steps for a verdict. The median is over the last 2 n - 1, so n decide it."""
_MAX_ERROR_PX = 1.0
"""Pixels. A larger typical epipolar error is far more than tracking explains."""
_MIN_EXPLAINED = 0.15
"""The share of the squared errors that the rotation must explain.

A rotated mount explains much of them, and an object that moves through the view little.
"""
_ERROR_QUANTILE = 0.2, 2.7
"""A quantile of the errors, and the factor from it to a median.

It is low because most of a view may move by itself.
"""
_OUTLIER = 6.0
"""Multiples of the typical error. The width of the robust weight on each ray."""
_CYCLE = ((0, 1, 2), (1, 2, 0), (2, 0, 1))
"""The cyclic permutations of the axes, for cross products."""
_MEMORY = 0.8
"""The factor by which the normal equations decay at each step, to span about five steps."""
_PRIOR = (0.02 / 0.05) ** 2 / (1 - _MEMORY) * np.eye(3)
"""A rotation of 0.05 rad weighs as much as a systematic residual of 0.02 pixels in every step."""


class CalibrationMonitor:
    """A camera's recent epipolar errors, and the rotation of its mount that would explain them."""

    def __init__(self, rig: Rig, camera: int) -> None:
        self._camera = camera
        self._pixel_angle = rig.cameras[camera].pixel_angle
        self._T_body_cam = rig.T_body_cams[camera]
        self._T_cam_body = inverse(self._T_body_cam)
        self._equations: Floats = np.zeros((4, 4))
        self._rotation: Floats = np.zeros(3)
        self._errors: deque[float] = deque(maxlen=2 * _MIN_STEPS - 1)

    @property
    def has_enough_steps(self) -> bool:
        """Whether enough steps were evaluated for a verdict."""
        return len(self._errors) >= _MIN_STEPS

    @property
    def error_px(self) -> float:
        """The typical distance of a ray from its epipolar curve, in pixels."""
        return median(self._errors or [0.0])

    @property
    def is_inconsistent(self) -> bool:
        """Whether the errors stay far above those of tracking."""
        return self.has_enough_steps and self.error_px > _MAX_ERROR_PX

    @property
    def rotation_deg(self) -> Floats:
        """The mount's rotation vector in the body frame, in degrees; 0 where unobservable."""
        return np.asarray(np.degrees(self._T_body_cam[:3, :3] @ self._rotation))

    @property
    def is_explained(self) -> bool:
        """Whether the rotation accounts for a good share of the squared errors."""
        return bool(
            -self._rotation @ self._equations[:3, 3] > _MIN_EXPLAINED * self._equations[3, 3]
        )

    def add_step(self, before: Tracks, now: Tracks, T_before_now: Pose | None) -> int:
        """Add a step of the body, if known. Return how many tracks the camera kept through it."""
        rows = _common_rows(
            before.ids, before.cameras == self._camera, now.ids, now.cameras == self._camera
        )
        if len(rows) >= _MIN_TRACKS and T_before_now is not None:
            T = self._T_cam_body @ T_before_now @ self._T_body_cam
            a = before.rays[rows[:, 0]]
            b = now.rays[rows[:, 1]]
            error, equations = _robust_equations(
                _coplanarity(T, a, b, self._pixel_angle), _ERROR_QUANTILE
            )
            self._equations = _MEMORY * self._equations + equations
            self._rotation = np.linalg.solve(
                self._equations[:3, :3] + _PRIOR, -self._equations[:3, 3]
            )
            self._errors.append(error)
        return len(rows)


@kernel
def _common_rows(ids_a: Ints, used_a: Bools, ids_b: Ints, used_b: Bools) -> Ints:
    """Return the pairs of used rows (N, 2) at which two ascending lists of ids agree."""
    rows = np.empty((len(ids_a), 2), np.int64)
    count = 0
    j = 0
    for i in np.flatnonzero(used_a):
        while j < len(ids_b) and (ids_b[j] < ids_a[i] or not used_b[j]):
            j += 1
        if j < len(ids_b) and ids_b[j] == ids_a[i]:
            rows[count, 0] = i
            rows[count, 1] = j
            count = count + 1
    return rows[:count]


@kernel
def _coplanarity(T_a_b: Pose, a: Floats, b: Floats, pixel_angle: float) -> Floats:
    """Return a row [J, e] for each two rays: the error in pixels, and its derivative by a rotation.

    With E = [t]x R, e = a . E b / |E b|. Rotating a by the vector d adds d . (a x E b) / |E b|,
    and rotating b too adds d . (b x E^T a) / |E b|.
    """
    E = np.empty((3, 3))
    Eb = np.empty(3)
    Ea = np.empty(3)
    rows = np.empty((len(a), 4))
    length = np.sqrt(T_a_b[0, 3] ** 2 + T_a_b[1, 3] ** 2 + T_a_b[2, 3] ** 2) + 1e-12
    for k, m, n in _CYCLE:
        for c in range(3):
            E[k, c] = (T_a_b[m, 3] * T_a_b[n, c] - T_a_b[n, 3] * T_a_b[m, c]) / length
    for i, row in enumerate(rows):
        for k in range(3):
            Eb[k] = E[k, 0] * b[i, 0] + E[k, 1] * b[i, 1] + E[k, 2] * b[i, 2]
            Ea[k] = E[0, k] * a[i, 0] + E[1, k] * a[i, 1] + E[2, k] * a[i, 2]
        # At the epipole, the curve has no direction.
        scale = pixel_angle * np.sqrt(Eb[0] ** 2 + Eb[1] ** 2 + Eb[2] ** 2 + 1e-4)
        for k, m, n in _CYCLE:
            row[k] = (a[i, m] * Eb[n] - a[i, n] * Eb[m] + b[i, m] * Ea[n] - b[i, n] * Ea[m]) / scale
        row[3] = (a[i, 0] * Eb[0] + a[i, 1] * Eb[1] + a[i, 2] * Eb[2]) / scale
    return rows


@kernel
def _robust_equations(rows: Floats, quantile: tuple[float, float]) -> tuple[float, Floats]:
    """Return the typical |e| of rows [J, e], and their robustly weighted mean outer product."""
    error = np.sort(np.abs(rows[:, 3]))[int(quantile[0] * len(rows))] * quantile[1]
    products = np.zeros((4, 4))
    for row in rows:
        weight = (1 + (row[3] / (_OUTLIER * error + 0.05)) ** 2) ** -2 / len(rows)
        for k in range(4):
            for c in range(4):
                products[k, c] += weight * row[k] * row[c]
    return float(error), products
