"""The IMU beside vision: its axes and units, its time offset, and its noise."""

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
_SHIFTS_S = np.arange(-0.3, 0.3005, 0.001)
_MAX_SHIFT_MS = 5.0
_MAX_TURN_DEG = 3.0
_SIGMAS = 4.0
_NOISIER = 3.0


@dataclass(frozen=True)
class ImuReadings(Table):
    """N samples of an IMU."""

    t_ns: Ints
    gyro: Floats
    accel: Floats


@dataclass(frozen=True)
class _Alignment:
    """The time shift and the turn that best lay the gyroscope's rates on those of vision."""

    shift_ms: float
    shift_sigma_ms: float
    turn_deg: float
    turn_sigma_deg: float


def check_imu(
    model: ImuModel,
    navigator: InertialFilter,
    samples: Sequence[ImuSample],
    steps: Sequence[FrameStep],
) -> Iterator[Finding]:
    """Compare finite samples, in time order, with the best pair's steps. Use a new navigator."""
    if len(samples) < _MIN_STEPS:
        return
    readings = ImuReadings(
        *map(np.array, zip(*((s.t_ns, s.gyro, s.accel) for s in samples), strict=True))
    )
    yield from _noise(model, readings)
    pair = best_pair(steps)
    subject = FindingFactory("Agreement", "IMU")
    steps = [step for step in steps if pair in step.motions]
    if pair is None or len(steps) < _MIN_STEPS:
        yield subject.note("not checked: vision measured too little motion to compare with")
        return
    alignment = _align(readings, steps, pair)
    yield (offset := _time_offset(alignment))
    if alignment and alignment.turn_deg > max(_MAX_TURN_DEG, _SIGMAS * alignment.turn_sigma_deg):
        yield subject.problem(
            f"the gyroscope's axes are turned {alignment.turn_deg:.0f} degrees from where the "
            "calibration has them; check T_cam_imu and that it is not inverted, or run "
            "`mcvo calibrate mount`"
        )
    elif offset.is_problem:
        yield subject.note("not checked, as the time offset spoils it")
    elif fault := _fault(navigator, samples, steps, pair):
        yield subject.problem(fault)
    else:
        yield subject.ok("gyroscope and accelerometer agree with vision")


def _noise(model: ImuModel, readings: ImuReadings) -> Iterator[Finding]:
    """Second differences keep sqrt(6) times the white noise, and next to none of the flight."""
    period = float(np.mean(np.diff(readings.t_ns))) / 1e9
    for name, values, stated, unit in (
        ("gyroscope", readings.gyro, model.gyro_noise, "rad/s"),
        ("accelerometer", readings.accel, model.accel_noise, "m/s^2"),
    ):
        sigmas = 1.4826 * np.median(np.abs(np.diff(values, 2, axis=0)), axis=0) / np.sqrt(6)
        density = float(np.sqrt(np.mean(sigmas**2) * period))
        subject = FindingFactory("Noise", name)
        text = f"{density:.1e} {unit}/sqrt(Hz), {density / stated:.1f} times the rig file's"
        if density > _NOISIER * stated:
            yield subject.note(
                f"{text}; if that is vibration, damp it or raise {name}_noise_density"
            )
        else:
            yield subject.ok(text)


def _time_offset(alignment: _Alignment | None) -> Finding:
    subject = FindingFactory("Time offset", "IMU")
    if alignment is None or alignment.shift_sigma_ms > _MAX_SHIFT_MS:
        return subject.note("not measured: that takes turns which both vision and the IMU follow")
    shift = alignment.shift_ms
    sigma = alignment.shift_sigma_ms
    text = f"its stamps are {shift:+.1f} ms (+-{sigma:.1f}) from the cameras'"
    if abs(shift) > max(_MAX_SHIFT_MS, _SIGMAS * sigma):
        return subject.problem(f"{text}; add {shift / 1e3:+.4f} to each timeshift_cam_imu")
    return subject.ok(text)


def _align(readings: ImuReadings, steps: Sequence[FrameStep], pair: int) -> _Alignment | None:
    """Try every shift, each with its own best turn and bias. None if no shift fits."""
    t = (readings.t_ns - readings.t_ns[0]) / 1e9
    spans = (np.array([(s.before.t_ns, s.now.t_ns) for s in steps]) - readings.t_ns[0]) / 1e9
    covered = (spans[:, 0] + _SHIFTS_S[0] >= 0) & (spans[:, 1] + _SHIFTS_S[-1] <= t[-1])
    if covered.sum() < _MIN_STEPS:
        return None
    seen = np.array([rotation_log(s.motions[pair].T[:3, :3]) / s.seconds for s in steps])[covered]
    felt = _mean_rates(t, readings.gyro, spans[covered] + _SHIFTS_S[:, None, None])
    seen = seen - seen.mean(axis=0)
    felt = felt - felt.mean(axis=1, keepdims=True)
    products = seen.T @ felt
    singular = np.linalg.svd(products, compute_uv=False)
    singular[:, 2] *= np.sign(np.linalg.det(products))
    misfits = np.sum(seen**2) + np.sum(felt**2, axis=(1, 2)) - 2 * singular.sum(axis=1)
    best = int(np.argmin(misfits))
    if misfits[best] > 0.1 * np.sum(seen**2) or best in (0, len(misfits) - 1):
        return None
    variance = max(misfits[best], 1e-12) / (seen.size - 7)
    before, here, after = misfits[best - 1 : best + 2]
    curvature = max(before - 2 * here + after, 1e-18)
    # Only the turn across the main axis of rotation is sure to be observable; the rest is held.
    spread = np.linalg.eigvalsh(seen.T @ seen)
    R = nearest_rotation(products[best] + 30 * variance * np.eye(3))
    return _Alignment(
        1e3 * _SHIFTS_S[best] + (before - after) / (2 * curvature),
        float(np.sqrt(2 * variance / curvature)),
        float(np.degrees(angle(R))),
        float(np.degrees(np.sqrt(variance / (spread[0] + spread[1] + 30 * variance)))),
    )


def _mean_rates(t: Floats, gyro: Floats, spans: Floats) -> Floats:
    """The mean rates (..., 3) between the start and end times of `spans` (..., 2)."""
    turns = np.diff(t, prepend=0.0)[:, None] * (gyro + np.roll(gyro, 1, axis=0)) / 2
    ends = np.stack([np.interp(spans, t, axis) for axis in np.cumsum(turns, axis=0).T], axis=-1)
    return np.asarray((ends[..., 1, :] - ends[..., 0, :]) / np.diff(spans))


def _fault(
    navigator: InertialFilter, samples: Sequence[ImuSample], steps: Sequence[FrameStep], pair: int
) -> str | None:
    """What the estimator's own comparison finds on most of the steps, if anything."""
    for sample in samples:
        navigator.add(sample)
    T = np.eye(4)
    last_ns = None
    faults = Counter[str | None]()
    for step in steps:
        if step.before.t_ns != last_ns:
            navigator.dead_reckon(step.before.t_ns, T, None)
        motion = step.motions[pair]
        last_ns = step.now.t_ns
        T = T @ motion.T
        # The errors of chained steps add up over the seconds that are compared.
        navigator.correct(last_ns, T, 4 * float(np.sqrt(np.trace(motion.covariance[3:, 3:]))))
        faults[navigator.fault] += bool(navigator.fault or navigator.is_initialized)
    agreeing = faults.pop(None, 0)
    return faults.most_common(1)[0][0] if faults.total() > agreeing else None
