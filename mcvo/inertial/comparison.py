"""Compare the IMU with vision over a few seconds, and diagnose any disagreement."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mcvo.core.arrays import Floats, Table, as_kernel_array, rms
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.geometry import cholesky, lie
from mcvo.geometry.poses import nearest_rotation
from mcvo.inertial.buffer import ImuSteps

GYROSCOPE_DISAGREES = (
    "vision and the gyroscope disagree, and no mistake of units, axes or stamps explains it; "
    "the scene may move, or the unit may be loose or faulty"
)
ACCELEROMETER_DISAGREES = (
    "vision and the accelerometer disagree; the scene may move, or the unit's axes, range or "
    "mounting may be wrong"
)
IMAGES_STAND_STILL = (
    "the tracks stay put while the gyroscope turns; the cameras may see something that moves "
    "with them, such as a window, a cover or a projector's dots"
)
ACCELEROMETER_CLIPS = "the accelerometer clips; choose a wider range"
UNEXPLAINED = GYROSCOPE_DISAGREES, ACCELEROMETER_DISAGREES, IMAGES_STAND_STILL
"""The diagnoses that do not identify the IMU as the cause."""
MAX_GYRO_BIAS = 0.2
"""The largest plausible bias of a gyroscope, in rad/s. A larger estimate indicates a fault."""
_FAST_RATE = 2.0
"""In rad/s. An RMS rate above it is implausible enough to suggest readings in degrees/s."""
_RATE_TOLERANCE = 0.03
"""The RMS difference allowed between the angular rates, in rad/s, plus a tenth of the rate."""
_POSITION_TOLERANCE_M = 0.03
"""The RMS residual allowed in the fit of the positions, in metres, plus vision's own errors."""
_GRAVITY_TOLERANCE = 0.15
"""The relative error allowed in gravity's magnitude, which absorbs the accelerometer's bias."""
_CLIPPED_STEPS = 5
"""A peak value must repeat this many times to count as clipping, and not as chance."""
_MIN_ACCEL_RANGE = 10.0
"""In m/s^2, just over gravity. A smaller reading is never taken for the end of the range."""
_MIN_GYRO_RANGE = 0.2
"""In rad/s. A smaller reading is never taken for the end of the gyroscope's range."""
_FROZEN_STEPS = 10
"""The fewest identical steps that count as a frozen IMU."""


@dataclass(frozen=True)
class Intervals(Table):
    """N successive intervals between frame sets. All but the rates are in the world frame."""

    seconds: Floats
    vision_rate: Floats
    """(N, 3) The mean angular rate from vision, in rad/s."""
    gyro_rate: Floats
    """(N, 3) The mean angular rate from the gyroscope, in rad/s, including its bias."""
    position: Floats
    """(N, 3) The position from vision at the interval's end, in metres."""
    position_sigma: Floats
    delta_velocity: Floats
    """(N, 3) The integral of the specific force, in m/s."""
    delta_position: Floats
    """(N, 3) The double integral of the specific force, in metres."""


@dataclass(frozen=True)
class ImuVisionFit:
    """The unknowns that fit some intervals best. `gravity` absorbs the accelerometer's bias."""

    gyro_bias: Floats
    velocity: Floats
    gravity: Floats
    gravity_sigma: float
    position_residual: float
    """The RMS residual of the positions, in metres."""

    @classmethod
    def of(cls, intervals: Intervals) -> Self:
        """Fit position - the force's double integral = p + v t + g t^2 / 2, t = 0 at the end."""
        seconds = as_kernel_array(intervals.seconds)
        free_fall, delta_velocity = _free_fall_path(
            seconds,
            as_kernel_array(intervals.position),
            as_kernel_array(intervals.delta_velocity),
            as_kernel_array(intervals.delta_position),
        )
        solution, dilution, rms_residual = _fit_parabola(seconds, free_fall)
        return cls(
            gyro_bias=seconds @ (intervals.gyro_rate - intervals.vision_rate) / seconds.sum(),
            velocity=solution[1] + delta_velocity,
            gravity=solution[2],
            gravity_sigma=float(intervals.position_sigma.max()) * dilution,
            position_residual=rms_residual,
        )


@dataclass
class VisionErrors:
    """The sigmas by which calibration errors make vision differ from a faultless IMU."""

    attitude_sigma: float = 0.0
    """The sigma of the attitude due to vibration of the cameras, in radians."""
    offset_sigma: float = 0.0
    """The sigma of the time offset, in seconds."""
    speed_sigma: float = 0.0
    """The sigma of the speed due to the scale, in m/s."""


def diagnose_imu(
    intervals: Intervals, fit: ImuVisionFit, gravity: float, vision: VisionErrors | None = None
) -> str | None:
    """Return a message that says how the IMU disagrees with vision, or None if they agree."""
    vision = vision or VisionErrors()
    vision_rate = intervals.vision_rate
    gyro_rate = intervals.gyro_rate
    seconds = float(intervals.seconds.mean())
    acceleration = rms(np.diff(gyro_rate, axis=0)) / seconds
    rate_tolerance = _RATE_TOLERANCE + 0.1 * rms(vision_rate)
    rate_tolerance += 3 * (vision.attitude_sigma / seconds + vision.offset_sigma * acceleration)
    rate_error = rms(gyro_rate - fit.gyro_bias - vision_rate)
    if rate_error > rate_tolerance or math.hypot(*fit.gyro_bias) > MAX_GYRO_BIAS:
        return _gyro_fault(intervals, rate_tolerance)
    noise = float(intervals.position_sigma.max())
    measured_gravity = math.hypot(*fit.gravity)
    gravity_tolerance = _GRAVITY_TOLERANCE * gravity + 3 * fit.gravity_sigma
    is_gravity_off = abs(measured_gravity - gravity) > gravity_tolerance
    force = rms(intervals.delta_velocity / intervals.seconds[:, None])
    if is_gravity_off and abs(force - 1) < 0.5:
        return "the accelerometer reports in g; it must be m/s^2"
    if is_gravity_off and abs(force - gravity) > _GRAVITY_TOLERANCE * gravity:
        return (
            f"the accelerometer measures {measured_gravity:.0f} m/s^2 of gravity; "
            "check units and axes"
        )
    position_tolerance = (
        _POSITION_TOLERANCE_M + 3 * noise + vision.speed_sigma * intervals.seconds.sum()
    )
    if is_gravity_off or fit.position_residual > position_tolerance:
        return ACCELEROMETER_DISAGREES
    return None


def diagnose_clipping(steps: ImuSteps) -> str | None:
    """Return a message if a sensor is at the end of its range or is frozen, or else None."""
    if is_frozen(steps):
        return "the IMU repeats one reading; its driver or its bus may hang"
    gyro_clipped_s, accel_clipped_s = clipped_seconds(steps)
    if gyro_clipped_s:
        return "the gyroscope clips; choose a wider range"
    return ACCELEROMETER_CLIPS if accel_clipped_s else None


def clipped_vibration(readings: Floats) -> float:
    """Return the size of the bias, in m/s^2, from vibration that clips in some samples (N, 6).

    It shows as single samples that share the peak of a wide swing.
    """
    if _most_at_peak(as_kernel_array(readings)) < _CLIPPED_STEPS:
        return 0.0
    sizes = np.abs(readings[:, 3:])
    peaks = sizes.max(axis=0)
    swings = np.ptp(readings[:, 3:], axis=0)
    # A reading that is merely sent again repeats on every axis.
    is_new = np.diff(readings, axis=0).any(axis=1, keepdims=True)
    repeats = ((sizes[1:] == peaks) & is_new).sum(axis=0)
    clips = (peaks > _MIN_ACCEL_RANGE) & (swings > peaks / 3) & (repeats >= _CLIPPED_STEPS)
    return float((clips * swings * repeats).max() / len(readings) / 2)


def clipped_seconds(steps: ImuSteps) -> tuple[float, float]:
    """Return how long gyroscope and accelerometer clip, that is, repeat a large reading exactly."""
    counts = (
        _most_repeats(as_kernel_array(steps.gyro), _MIN_GYRO_RANGE),
        _most_repeats(as_kernel_array(steps.accel), _MIN_ACCEL_RANGE),
    )
    if max(counts) < _CLIPPED_STEPS:
        return 0.0, 0.0
    period = float(steps.seconds.max())
    gyro, accel = (period * (count + 2) if count >= _CLIPPED_STEPS else 0.0 for count in counts)
    return gyro, accel


def is_frozen(steps: ImuSteps) -> bool:
    """Return whether all six readings repeat throughout, with a nonzero angular rate."""
    return bool(
        len(steps) >= _FROZEN_STEPS
        and steps.gyro[0].tolist() == steps.gyro[-1].tolist()
        and steps.gyro[0].any()
        and (steps.gyro == steps.gyro[0]).all()
        and (steps.accel == steps.accel[0]).all()
    )


def _gyro_fault(intervals: Intervals, rate_tolerance: float) -> str:
    """Return why the angular rates disagree: units, time offset, axes, or no known cause."""
    vision_rate = intervals.vision_rate
    gyro_rate = intervals.gyro_rate
    # Still tracks would fit any gyroscope in degrees/s, so it must also read too much for rad/s.
    error_as_degrees = rms(np.radians(gyro_rate) - vision_rate)
    is_conclusive = rms(gyro_rate) > _FAST_RATE or error_as_degrees < rms(vision_rate) / 2
    fits_as_degrees = error_as_degrees < rate_tolerance + 0.1
    if is_conclusive and fits_as_degrees and rms(gyro_rate) > 10 * rms(vision_rate):
        return "the gyroscope reports in degrees/s; it must be rad/s"
    change = np.gradient(vision_rate, np.cumsum(intervals.seconds), axis=0)
    residuals = gyro_rate - vision_rate - (gyro_rate - vision_rate).mean(axis=0)
    lag = -float(np.sum(residuals * change) / max(np.sum(change**2), 1e-12))
    if rms(residuals + lag * change) < 0.5 * rms(residuals):
        return (
            f"the IMU's stamps are about {1e3 * lag:+.0f} ms off the cameras'; set the time shift"
        )
    for sign in (1, -1):
        R = nearest_rotation(sign * vision_rate.T @ gyro_rate)
        if rms(sign * gyro_rate @ R.T - vision_rate) < rate_tolerance:
            return "the gyroscope's axes are not those of the rig file; check T_cam_imu"
    return IMAGES_STAND_STILL if rms(vision_rate) < 0.2 * rms(gyro_rate) else GYROSCOPE_DISAGREES


@kernel
def _free_fall_path(
    seconds: Floats, position: Floats, delta_velocity: Floats, delta_position: Floats
) -> tuple[Floats, Floats]:
    """Return the positions minus the force's double integral (N, 3), and its last integral (3,)."""
    free_fall = position.copy()
    velocity = np.zeros(3)
    path = np.zeros(3)
    for i in range(len(seconds)):
        for a in range(3):
            path[a] += velocity[a] * seconds[i] + delta_position[i, a]
            velocity[a] += delta_velocity[i, a]
            free_fall[i, a] -= path[a]
    return free_fall, velocity


@kernel
def _fit_parabola(seconds: Floats, positions: Floats) -> tuple[Floats, float, float]:
    """Fit p + v t + g t^2 / 2 to the positions (N, 3), with t = 0 at the last.

    Return the rows p, v and g, the sigma of g for positions with a sigma of 1, and the RMS
    residual.
    """
    design = np.empty((len(seconds), 3))
    t = 0.0
    for i in range(len(seconds) - 1, -1, -1):
        design[i, 0] = 1.0
        design[i, 1] = t
        design[i, 2] = t**2 / 2
        t -= seconds[i]
    L = lie.product(design.T, design)
    cholesky.factorize(L)
    covariance = cholesky.inverse(L)
    solution = lie.product(covariance, lie.product(design.T, positions))
    squares = ((lie.product(design, solution) - positions) ** 2).sum()
    return solution, np.sqrt(covariance[2, 2]), np.sqrt(squares / len(seconds))


@inner_kernel
def _most_at_peak(readings: Floats) -> int:
    """Return the most samples (N, 6) that share the peak magnitude of one accelerometer axis."""
    most = 0
    for a in range(3, 6):
        peak = _MIN_ACCEL_RANGE
        count = 0
        for i in range(len(readings)):
            size = abs(readings[i, a])
            count = 1 if size > peak else count + (size == peak)
            peak = max(peak, size)
        most = max(most, count)
    return most


@kernel
def _most_repeats(readings: Floats, min_range: float) -> int:
    """Return how often at most an axis repeats its peak reading, if that exceeds `min_range`."""
    most = 0
    for a in range(3):
        peak = min_range
        count = 0
        b = (a + 1) % 3
        c = (a + 2) % 3
        for reading in readings:
            peak = max(peak, abs(reading[a]))
        for i in range(1, len(readings)):
            now = readings[i]
            before = readings[i - 1]
            # A reading that is merely sent again repeats on every axis.
            is_new = now[b] != before[b] or now[c] != before[c]
            count += is_new and now[a] == before[a] and abs(now[a]) == peak > min_range
        most = max(most, count)
    return most
