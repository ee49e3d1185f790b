"""Checks of the IMU against vision: its axes and units, its time offset, and its noise."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mcvo.checks.findings import Finding, FindingFactory
from mcvo.checks.mounts import best_pair
from mcvo.checks.steps import FrameStep
from mcvo.core.arrays import Floats, Ints, Table
from mcvo.geometry.poses import angle, nearest_rotation, rotation_log
from mcvo.inertial import InertialFilter
from mcvo.measurements import ImuSample
from mcvo.rig import ImuModel

_MIN_STEPS = 8
"""The fewest visual steps, and IMU samples, on which the checks are run."""
_SHIFTS_S = np.arange(-0.3, 0.3005, 0.001)
"""Seconds. The time offsets that are tried, 1 ms apart."""
_MAX_SHIFT_MS = 5.0
"""Milliseconds. A larger time offset is a problem, and a less certain one counts as unmeasured."""
_MAX_ROTATION_DEG = 3.0
"""Degrees. A larger rotation between the gyroscope's axes and the calibration's is a problem."""
_SIGMAS = 4.0
"""Standard deviations by which an offset or a rotation must differ from zero to be a problem."""
_MAX_NOISE_RATIO = 3.0
"""The ratio of measured to stated noise density past which there is a note."""


@dataclass(frozen=True)
class ImuReadings(Table):
    """N samples of an IMU."""

    t_ns: Ints
    gyro: Floats
    accel: Floats


@dataclass(frozen=True)
class _Alignment:
    """The time shift and the rotation that best align the gyroscope's rates with vision's."""

    shift_ms: float
    shift_sigma_ms: float
    rotation_deg: float
    rotation_sigma_deg: float

    @property
    def is_rotated(self) -> bool:
        """Whether the rotation is both large and significant."""
        return self.rotation_deg > max(_MAX_ROTATION_DEG, _SIGMAS * self.rotation_sigma_deg)


def check_imu(
    model: ImuModel,
    inertial_filter: InertialFilter,
    samples: Sequence[ImuSample],
    steps: Sequence[FrameStep],
) -> Iterator[Finding]:
    """Compare finite samples, in time order, with the steps of the best pair.

    `inertial_filter` must be unused, as the samples and steps are run through it.
    """
    if len(samples) < _MIN_STEPS:
        return
    readings = ImuReadings(
        t_ns=np.array([sample.t_ns for sample in samples]),
        gyro=np.array([sample.gyro for sample in samples]),
        accel=np.array([sample.accel for sample in samples]),
    )
    yield from _check_noise(model, readings)
    pair = best_pair(steps)
    report = FindingFactory("Agreement", "IMU")
    steps = [step for step in steps if pair in step.motions]
    if pair is None or len(steps) < _MIN_STEPS:
        yield report.note("not checked: vision measured too little motion to compare with")
        return
    alignment = _align(readings, steps, pair)
    offset = _check_time_offset(alignment)
    yield offset
    if alignment and alignment.is_rotated:
        yield report.problem(
            f"the gyroscope's axes are turned {alignment.rotation_deg:.0f} degrees from where the "
            "calibration has them; check T_cam_imu and that it is not inverted, or run "
            "`mcvo calibrate mount`"
        )
    elif offset.is_problem:
        yield report.note("not checked, as the time offset spoils it")
    else:
        fault = _filter_fault(inertial_filter, samples, steps, pair)
        if fault:
            yield report.problem(fault)
        else:
            yield report.ok("gyroscope and accelerometer agree with vision")


def _check_noise(model: ImuModel, readings: ImuReadings) -> Iterator[Finding]:
    """Compare the measured noise densities with the rig file's.

    Second differences keep sqrt(6) times the white noise, and next to none of the motion.
    """
    period = float(np.mean(np.diff(readings.t_ns))) / 1e9
    for name, values, stated, unit in (
        ("gyroscope", readings.gyro, model.gyro_noise, "rad/s"),
        ("accelerometer", readings.accel, model.accel_noise, "m/s^2"),
    ):
        sigmas = 1.4826 * np.median(np.abs(np.diff(values, 2, axis=0)), axis=0) / np.sqrt(6)
        density = float(np.sqrt(np.mean(sigmas**2) * period))
        report = FindingFactory("Noise", name)
        text = f"{density:.1e} {unit}/sqrt(Hz), {density / stated:.1f} times the rig file's"
        if density > _MAX_NOISE_RATIO * stated:
            yield report.note(
                f"{text}; if that is vibration, damp it or raise {name}_noise_density"
            )
        else:
            yield report.ok(text)


def _check_time_offset(alignment: _Alignment | None) -> Finding:
    report = FindingFactory("Time offset", "IMU")
    if alignment is None or alignment.shift_sigma_ms > _MAX_SHIFT_MS:
        return report.note("not measured: that takes turns which both vision and the IMU follow")
    shift = alignment.shift_ms
    sigma = alignment.shift_sigma_ms
    text = f"its stamps are {shift:+.1f} ms (+-{sigma:.1f}) from the cameras'"
    if abs(shift) > max(_MAX_SHIFT_MS, _SIGMAS * sigma):
        return report.problem(f"{text}; add {shift / 1e3:+.4f} to each timeshift_cam_imu")
    return report.ok(text)


def _align(readings: ImuReadings, steps: Sequence[FrameStep], pair: int) -> _Alignment | None:
    """Try every shift, each with its own best rotation and bias. Return None if none fits."""
    t = (readings.t_ns - readings.t_ns[0]) / 1e9
    spans = (np.array([(s.before.t_ns, s.now.t_ns) for s in steps]) - readings.t_ns[0]) / 1e9
    covered = (spans[:, 0] + _SHIFTS_S[0] >= 0) & (spans[:, 1] + _SHIFTS_S[-1] <= t[-1])
    if covered.sum() < _MIN_STEPS:
        return None
    vision_rates = np.array([rotation_log(s.motions[pair].T[:3, :3]) / s.seconds for s in steps])[
        covered
    ]
    gyro_rates = _mean_rates(t, readings.gyro, spans[covered] + _SHIFTS_S[:, None, None])
    vision_rates = vision_rates - vision_rates.mean(axis=0)
    gyro_rates = gyro_rates - gyro_rates.mean(axis=1, keepdims=True)
    products = vision_rates.T @ gyro_rates
    singular = np.linalg.svd(products, compute_uv=False)
    singular[:, 2] *= np.sign(np.linalg.det(products))
    costs = np.sum(vision_rates**2) + np.sum(gyro_rates**2, axis=(1, 2)) - 2 * singular.sum(axis=1)
    best = int(np.argmin(costs))
    if costs[best] > 0.1 * np.sum(vision_rates**2) or best in (0, len(costs) - 1):
        return None
    variance = max(costs[best], 1e-12) / (vision_rates.size - 7)
    before, here, after = costs[best - 1 : best + 2]
    curvature = max(before - 2 * here + after, 1e-18)
    # Only rotation across the main axis of motion is sure to be observable; a prior holds the rest.
    spread = np.linalg.eigvalsh(vision_rates.T @ vision_rates)
    R = nearest_rotation(products[best] + 30 * variance * np.eye(3))
    rotation_sigma = np.sqrt(variance / (spread[0] + spread[1] + 30 * variance))
    return _Alignment(
        shift_ms=1e3 * _SHIFTS_S[best] + (before - after) / (2 * curvature),
        shift_sigma_ms=float(np.sqrt(2 * variance / curvature)),
        rotation_deg=float(np.degrees(angle(R))),
        rotation_sigma_deg=float(np.degrees(rotation_sigma)),
    )


def _mean_rates(t: Floats, gyro: Floats, spans: Floats) -> Floats:
    """Return the mean rates (..., 3) between the start and end times of `spans` (..., 2)."""
    increments = np.diff(t, prepend=0.0)[:, None] * (gyro + np.roll(gyro, 1, axis=0)) / 2
    ends = np.stack(
        [np.interp(spans, t, axis) for axis in np.cumsum(increments, axis=0).T], axis=-1
    )
    return np.asarray((ends[..., 1, :] - ends[..., 0, :]) / np.diff(spans))


def _filter_fault(
    inertial_filter: InertialFilter,
    samples: Sequence[ImuSample],
    steps: Sequence[FrameStep],
    pair: int,
) -> str | None:
    """Return the commonest fault that the inertial filter reports, if most steps have one."""
    for sample in samples:
        inertial_filter.add(sample)
    T = np.eye(4)
    last_ns = None
    faults = Counter[str | None]()
    for step in steps:
        if step.before.t_ns != last_ns:
            inertial_filter.dead_reckon(step.before.t_ns, T, None)
        motion = step.motions[pair]
        last_ns = step.now.t_ns
        T = T @ motion.T
        # The errors of chained steps add up over the seconds that are compared.
        inertial_filter.correct(last_ns, T, 4 * float(np.sqrt(np.trace(motion.covariance[3:, 3:]))))
        faults[inertial_filter.fault] += bool(
            inertial_filter.fault or inertial_filter.is_initialized
        )
    faultless = faults.pop(None, 0)
    return faults.most_common(1)[0][0] if faults.total() > faultless else None
