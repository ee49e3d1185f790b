"""The rotation and the time offset between the cameras and the IMU (Heng, step 10).

Over any short span, the gyroscope and the cameras measure the same rotation in two frames.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from mcvo.calibration.adjustment.observability import PLACEHOLDER_ANGLE
from mcvo.calibration.mount.dense_path import DensePath
from mcvo.core.arrays import Bools, Floats
from mcvo.errors import InputError
from mcvo.geometry.poses import angle, nearest_rotation, rotation_exp, rotation_log
from mcvo.inertial.buffer import MAX_GAP_NS
from mcvo.measurements import ImuSample

MAX_OFFSET = 1.0
"""Seconds. The largest time offset, either way, that is searched."""
_SEARCH_STEP = 0.01
"""Seconds. The grid of the search for the offset, which least squares then refines."""
_SPAN = 0.3
"""Seconds. The length of the spans that are compared, short so that neither sensor drifts much."""
_SUBSTEPS = 16
"""The steps in which a span's gyroscope rotation is composed, as rotations do not commute."""
_MIN_SPANS = 10
"""The fewest spans from which the seven unknowns (rotation, offset, bias) are fitted."""
_MAX_SIGMAS = np.array([*[np.radians(0.5)] * 3, 0.005])
"""Radians (3) and seconds. A rotation or offset with a larger deviation is undetermined."""
_MAX_RESIDUAL_SHARE = 0.3
"""The share of the rotations' standard deviation that may remain as residual scatter."""


@dataclass(frozen=True)
class GyroFit:
    """The IMU's rotation and time offset: t_imu = t_camera + `offset`, in seconds."""

    R_root_imu: Floats
    offset: float
    sigmas: Floats
    """(4,) Radians about the root's axes, then seconds of offset; infinite if undetermined."""
    variance_factor: float


def fit_gyro(path: DensePath, samples: Sequence[ImuSample], start: Floats, noise: float) -> GyroFit:
    """Fit the IMU's rotation and time offset to the path.

    `start` is the `R_root_imu` that is kept about axes which the motion leaves unobservable.
    `noise` is the gyroscope's noise density, in rad/s/sqrt(Hz).
    """
    spans = _RotationSpans(path, samples)
    R, offset = spans.search(start)
    start = R if angle(R @ start.T) > PLACEHOLDER_ANGLE else start
    held = np.zeros(7, bool)
    x = np.array([*rotation_log(R @ start.T), offset, 0.0, 0.0, 0.0])
    while True:
        x, covariance, scatter = _refine(spans, start, np.where(held, 0.0, x), ~held)
        excess = np.sqrt(covariance.diagonal()[:4]) / _MAX_SIGMAS
        if excess.max() <= 1:
            break
        held[np.argmax(excess)] = True
    if scatter > max(
        _MAX_RESIDUAL_SHARE * spans.vision_rotations.as_rotvec().std(axis=0).max(), 0.002
    ):
        raise InputError(
            f"the gyroscope does not turn with the cameras at any offset up to {MAX_OFFSET:g} s; "
            "check that it gives rad/s on right-handed axes, or leave it out with --no-imu"
        )
    sigmas = np.where(held, np.inf, np.sqrt(covariance.diagonal()))[:4]
    factor = scatter**2 / (noise**2 * float(np.mean(spans.ends - spans.starts)))
    return GyroFit(rotation_exp(x[:3]) @ start, float(x[3]), sigmas, factor)


class _RotationSpans:
    """Spans of the path that the gyroscope covers at any offset, and the rotation in each."""

    def __init__(self, path: DensePath, samples: Sequence[ImuSample]) -> None:
        finite = [sample for sample in samples if np.isfinite(sample.gyro).all()]
        t = (np.array([sample.t_ns for sample in finite], np.int64) - path.origin_ns) / 1e9
        stride = max(round(_SPAN / float(np.median(np.diff(path.seconds)))), 1)
        edges = path.seconds[::stride]
        rotations = Rotation.from_matrix(path.poses[::stride, :3, :3])
        gaps = np.cumsum(np.diff(t, prepend=-np.inf, append=np.inf) > MAX_GAP_NS / 1e9)
        first, last = np.searchsorted(t, [edges[:-1] - MAX_OFFSET, edges[1:] + MAX_OFFSET])
        covered = (first > 0) & (gaps[first - 1] == gaps[last])
        if covered.sum() < _MIN_SPANS:
            raise InputError(
                "the IMU covers too little of the images' time; check that both use one clock, "
                "record for longer, or leave it out with --no-imu"
            )
        self.starts = edges[:-1][covered]
        self.ends = edges[1:][covered]
        self.vision_rotations = (rotations[:-1].inv() * rotations[1:])[covered]
        rates = np.array([sample.gyro for sample in finite])
        self._integral = CubicHermiteSpline(
            t, cumulative_trapezoid(rates, t, axis=0, initial=0), rates
        )

    def search(self, start: Floats) -> tuple[Floats, float]:
        """Return the best rotation and offset, to first order. Centring removes the bias."""
        rotation_vectors = self.vision_rotations.as_rotvec()
        vision = rotation_vectors - rotation_vectors.mean(axis=0)
        fits = []
        for offset in np.arange(-MAX_OFFSET, MAX_OFFSET, _SEARCH_STEP).tolist():
            gyro = self._integral(self.ends + offset) - self._integral(self.starts + offset)
            gyro -= gyro.mean(axis=0)
            M = vision.T @ gyro
            R = nearest_rotation(M + 1e-4 * np.linalg.norm(M) * start)
            fits.append((float(np.sum((vision - gyro @ R.T) ** 2)), offset, R))
        _, offset, R = min(fits, key=lambda fit: fit[0])
        return R, offset

    def residuals(self, R_root_imu: Floats, offset: float, bias: Floats) -> Floats:
        """Return the rotation vectors (N, 3) from each span's visual to its inertial rotation."""
        times = np.linspace(self.starts, self.ends, _SUBSTEPS + 1) + offset
        steps = np.diff(self._integral(times) - times[..., None] * bias, axis=0) @ R_root_imu.T
        error = self.vision_rotations.inv()
        for step in steps:
            error = error * Rotation.from_rotvec(step)
        return np.asarray(error.as_rotvec())


def _refine(
    spans: _RotationSpans, start: Floats, x: Floats, free: Bools
) -> tuple[Floats, Floats, float]:
    """Refine the `free` parts of x = (rotation, offset, bias) in place.

    Return x, its covariance (7, 7), and the residuals' robust standard deviation in radians.
    """

    def residuals(values: Floats) -> Floats:
        x[free] = values
        return spans.residuals(rotation_exp(x[:3]) @ start, x[3], x[4:]).ravel()

    values = x[free]
    for _ in range(2):
        scatter = max(1.4826 * float(np.median(np.abs(residuals(values)))), 1e-7)
        fit = least_squares(residuals, values, loss="huber", f_scale=3 * scatter, max_nfev=20)
        values = fit.x
    scatter = max(1.4826 * float(np.median(np.abs(residuals(values)))), 1e-7)
    covariance = np.zeros((7, 7))
    covariance[np.ix_(free, free)] = np.linalg.inv(
        fit.jac.T @ fit.jac / scatter**2 + np.eye(len(values))
    )
    return x, covariance, scatter
