"""The IMU beside vision over a few seconds: what that reveals, and where the two disagree."""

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
"""The verdicts that do not point to the IMU."""
MAX_GYRO_BIAS = 0.2
_FAST_RATE = 2.0
_RATE_SLACK = 0.03
"""In rad/s. A tenth of the rate is allowed on top."""
_POSITION_SLACK_M = 0.03
_GRAVITY_SLACK = 0.15
_CLIPPED_STEPS = 5
_LEAST_ACCEL_RANGE = 10.0
_FROZEN_STEPS = 10


@dataclass(frozen=True)
class Intervals(Table):
    """N successive intervals between frame sets. All but the rates are in the world frame."""

    seconds: Floats
    vision_rate: Floats
    """(N, 3) The mean angular rate by vision."""
    gyro_rate: Floats
    """(N, 3) The same by the gyroscope, bias included."""
    position: Floats
    """(N, 3) At the interval's end, by vision."""
    position_sigma: Floats
    delta_velocity: Floats
    """(N, 3) The integral of the specific force."""
    delta_position: Floats
    """(N, 3) Its double integral."""


@dataclass(frozen=True)
class ImuVisionFit:
    """The unknowns that fit some intervals best. `gravity` absorbs the accelerometer's bias."""

    gyro_bias: Floats
    velocity: Floats
    gravity: Floats
    gravity_sigma: float
    position_misfit: float

    @classmethod
    def of(cls, intervals: Intervals) -> Self:
        """Fit position - felt path = p + v t + g t^2 / 2, with t = 0 at the end."""
        seconds = as_kernel_array(intervals.seconds)
        falling, felt_velocity = _falling(
            seconds,
            *map(
                as_kernel_array,
                (intervals.position, intervals.delta_velocity, intervals.delta_position),
            ),
        )
        solution, dilution, misfit = _fit_parabola(seconds, falling)
        return cls(
            seconds @ (intervals.gyro_rate - intervals.vision_rate) / seconds.sum(),
            solution[1] + felt_velocity,
            solution[2],
            float(intervals.position_sigma.max()) * dilution,
            misfit,
        )


@dataclass
class VisionErrors:
    """The standard deviations by which an uncertain calibration parts vision from a sound IMU."""

    attitude_sigma: float = 0.0
    """In radians, from vibration of the cameras."""
    offset_sigma: float = 0.0
    """Of the time offset, in seconds."""
    speed_sigma: float = 0.0
    """In m/s, from the scale."""


def diagnose_imu(
    intervals: Intervals, fit: ImuVisionFit, gravity: float, vision: VisionErrors | None = None
) -> str | None:
    """Why the IMU cannot be believed, if so."""
    vision = vision or VisionErrors()
    seen = intervals.vision_rate
    felt = intervals.gyro_rate
    seconds = float(intervals.seconds.mean())
    acceleration = rms(np.diff(felt, axis=0)) / seconds
    slack = _RATE_SLACK + 0.1 * rms(seen)
    slack += 3 * (vision.attitude_sigma / seconds + vision.offset_sigma * acceleration)
    if rms(felt - fit.gyro_bias - seen) > slack or math.hypot(*fit.gyro_bias) > MAX_GYRO_BIAS:
        return _gyro_fault(intervals, slack)
    noise = float(intervals.position_sigma.max())
    felt_gravity = math.hypot(*fit.gravity)
    is_gravity_off = abs(felt_gravity - gravity) > _GRAVITY_SLACK * gravity + 3 * fit.gravity_sigma
    force = rms(intervals.delta_velocity / intervals.seconds[:, None])
    if is_gravity_off and abs(force - 1) < 0.5:
        return "the accelerometer reports in g; it must be m/s^2"
    if is_gravity_off and abs(force - gravity) > _GRAVITY_SLACK * gravity:
        return f"the accelerometer feels {felt_gravity:.0f} m/s^2 of gravity; check units and axes"
    position_slack = _POSITION_SLACK_M + 3 * noise + vision.speed_sigma * intervals.seconds.sum()
    return (
        ACCELEROMETER_DISAGREES if is_gravity_off or fit.position_misfit > position_slack else None
    )


def clipping(steps: ImuSteps) -> str | None:
    """Which sensor, if any, sits at the end of its range or does not change at all."""
    if is_frozen(steps):
        return "the IMU repeats one reading; its driver or its bus may hang"
    gyro, accel = clipped_seconds(steps)
    if gyro:
        return "the gyroscope clips; choose a wider range"
    return ACCELEROMETER_CLIPS if accel else None


def clipped_vibration(readings: Floats) -> float:
    """The size of the bias, in m/s^2, from vibration that clips in some samples (N, 6).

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
    clips = (peaks > _LEAST_ACCEL_RANGE) & (swings > peaks / 3) & (repeats >= _CLIPPED_STEPS)
    return float((clips * swings * repeats).max() / len(readings) / 2)


def clipped_seconds(steps: ImuSteps) -> tuple[float, float]:
    """How long gyroscope and accelerometer clip: a large reading that repeats exactly."""
    counts = (
        _most_stuck(as_kernel_array(steps.gyro), 0.2),
        _most_stuck(as_kernel_array(steps.accel), _LEAST_ACCEL_RANGE),
    )
    if max(counts) < _CLIPPED_STEPS:
        return 0.0, 0.0
    period = float(steps.seconds.max())
    gyro, accel = (period * (count + 2) if count >= _CLIPPED_STEPS else 0.0 for count in counts)
    return gyro, accel


def is_frozen(steps: ImuSteps) -> bool:
    """Whether a turning gyroscope and the accelerometer repeat all six numbers throughout."""
    return bool(
        len(steps) >= _FROZEN_STEPS
        and steps.gyro[0].tolist() == steps.gyro[-1].tolist()
        and steps.gyro[0].any()
        and (steps.gyro == steps.gyro[0]).all()
        and (steps.accel == steps.accel[0]).all()
    )


def _gyro_fault(intervals: Intervals, slack: float) -> str:
    seen = intervals.vision_rate
    felt = intervals.gyro_rate
    # Still tracks would fit any gyroscope in degrees/s, so it must also read too much for rad/s.
    is_telling = rms(felt) > _FAST_RATE or rms(np.radians(felt) - seen) < rms(seen) / 2
    if is_telling and rms(np.radians(felt) - seen) < slack + 0.1 and rms(felt) > 10 * rms(seen):
        return "the gyroscope reports in degrees/s; it must be rad/s"
    change = np.gradient(seen, np.cumsum(intervals.seconds), axis=0)
    miss = felt - seen - (felt - seen).mean(axis=0)
    lag = -float(np.sum(miss * change) / max(np.sum(change**2), 1e-12))
    if rms(miss + lag * change) < 0.5 * rms(miss):
        return (
            f"the IMU's stamps are about {1e3 * lag:+.0f} ms off the cameras'; set the time shift"
        )
    for sign in (1, -1):
        if rms(sign * felt @ nearest_rotation(sign * seen.T @ felt).T - seen) < slack:
            return "the gyroscope's axes are not those of the rig file; check T_cam_imu"
    return IMAGES_STAND_STILL if rms(seen) < 0.2 * rms(felt) else GYROSCOPE_DISAGREES


@kernel
def _falling(
    seconds: Floats, position: Floats, felt_velocity: Floats, felt_step: Floats
) -> tuple[Floats, Floats]:
    """The positions less the path that was felt, (N, 3), and the velocity felt by the end."""
    falling = position.copy()
    velocity = np.zeros(3)
    path = np.zeros(3)
    for i in range(len(seconds)):
        for a in range(3):
            path[a] += velocity[a] * seconds[i] + felt_step[i, a]
            velocity[a] += felt_velocity[i, a]
            falling[i, a] -= path[a]
    return falling, velocity


@kernel
def _fit_parabola(seconds: Floats, places: Floats) -> tuple[Floats, float, float]:
    """The rows p, v and g, the standard deviation of g for places of 1, and the RMS miss."""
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
    solution = lie.product(covariance, lie.product(design.T, places))
    squares = ((lie.product(design, solution) - places) ** 2).sum()
    return solution, np.sqrt(covariance[2, 2]), np.sqrt(squares / len(seconds))


@inner_kernel
def _most_at_peak(readings: Floats) -> int:
    """How many samples (N, 6) at most share the largest size of one accelerometer axis."""
    most = 0
    for a in range(3, 6):
        peak = _LEAST_ACCEL_RANGE
        count = 0
        for i in range(len(readings)):
            size = abs(readings[i, a])
            count = 1 if size > peak else count + (size == peak)
            peak = max(peak, size)
        most = max(most, count)
    return most


@kernel
def _most_stuck(readings: Floats, large: float) -> int:
    """How often at most an axis repeats its largest reading, if that is past `large`."""
    most = 0
    for a in range(3):
        peak = large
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
            count += is_new and now[a] == before[a] and abs(now[a]) == peak > large
        most = max(most, count)
    return most
