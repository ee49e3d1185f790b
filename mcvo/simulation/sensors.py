"""The IMU and the RTK unit. Each yields (seconds at arrival, measurement) in arrival order."""

from collections.abc import Iterator

import numpy as np
import pymap3d

from mcvo.core.arrays import Floats
from mcvo.geometry.poses import pose, rotation_exp
from mcvo.geometry.rays import unit
from mcvo.measurements import GnssFix, GnssPose, ImuSample
from mcvo.rig import ImuModel, Rig
from mcvo.simulation.dynamics import FlightDynamics
from mcvo.simulation.scenario import Gnss, Imu

START_NS = 1_750_000_000_000_000_000
"""The stamp of the first exposure: a Unix time in nanoseconds, as large as real stamps are."""
_IMU_RATE_HZ = 200.0
"""The IMU's rate if the rig states none."""
_IMU_CHUNK = 2000
"""IMU samples computed at once, which bounds the memory of a long flight."""
_VIBRATION = np.repeat([0.1, 4.0], 3)
"""The amplitudes of the rotors' vibration on the gyroscope (rad/s) and accelerometer (m/s^2)."""
_ROTOR_HZ = (75.0, 95.0)
"""The range of that vibration's frequencies, just below the Nyquist rate of a 200 Hz IMU."""


def stamp(t: float) -> int:
    """Return the stamp of a moment `t` seconds into the flight."""
    return START_NS + round(t * 1e9)


def seconds(t_ns: int) -> float:
    """Return the seconds into the flight of a stamp."""
    return (t_ns - START_NS) / 1e9


def imu_samples(
    motion: FlightDynamics, model: ImuModel, options: Imu, seed: int
) -> Iterator[tuple[float, ImuSample]]:
    """Yield IMU samples with white noise and a bias random walk, from just before the start."""
    rng = np.random.default_rng([seed, 3, options.seed])
    step = 1 / (model.rate_hz or _IMU_RATE_HZ)
    noise = options.noise * np.repeat([model.gyro_noise, model.accel_noise], 3) / np.sqrt(step)
    walk = options.noise * np.repeat([model.gyro_walk, model.accel_walk], 3) * np.sqrt(step)
    bias = rng.normal(size=6) * np.repeat([options.gyro_bias, options.accel_bias], 3)
    times = np.arange(-1.37 * step, motion.duration + 2 * step, step)
    rotors = np.random.default_rng([seed, 13, options.seed])
    rotor_rates = 2 * np.pi * rotors.uniform(*_ROTOR_HZ, 6)
    rotor_phases = rotors.uniform(0, 2 * np.pi, 6)
    for chunk in np.split(times, range(_IMU_CHUNK, len(times), _IMU_CHUNK)):
        white, drift = rng.normal(size=(len(chunk), 2, 6)).swapaxes(0, 1)
        biases = bias + np.cumsum(walk * drift, axis=0)
        bias = biases[-1]
        readings = np.hstack(motion.inertial(chunk)) + biases + noise * white
        readings += (
            options.vibration * _VIBRATION * np.sin(chunk[:, None] * rotor_rates + rotor_phases)
        )
        ranges = np.repeat([options.gyro_range or np.inf, options.accel_range or np.inf], 3)
        readings = readings.clip(-ranges, ranges)
        for t, reading in zip(chunk.tolist(), readings, strict=True):
            if not any(outage.covers(t) for outage in options.outages):
                yield t, ImuSample(stamp(t + options.time_shift), reading[:3], reading[3:])


def gnss_measurements(
    motion: FlightDynamics, rig: Rig, options: Gnss, seed: int
) -> Iterator[tuple[float, GnssPose | GnssFix]]:
    """Yield poses of the INS unit or fixes of the antenna, at moments between the exposures.

    Jumps, false fixes and outages leave the noise on all other measurements as it is.
    """
    noise_rng, fault_rng = np.random.default_rng([seed, 4, options.seed]).spawn(2)
    times = np.arange(0.31 / options.rate, motion.duration, 1 / options.rate)
    if not len(times):
        return
    white, attitude_draws, drift = noise_rng.normal(size=(len(times), 3, 3)).swapaxes(0, 1)
    errors = (
        white * options.noise + _bias(drift, options) + _outlier_offsets(fault_rng, times, options)
    )
    attitude_noise = np.radians(options.attitude_noise_deg)
    covariance = np.diag(np.square(options.noise) + options.bias**2)
    for i, (t, T) in enumerate(zip(times.tolist(), motion.poses(times), strict=True)):
        if t < options.start or any(outage.covers(t) for outage in options.outages):
            continue
        t_ns = stamp(t + options.stamp_delay)
        if options.kind == "fix":
            antenna = T[:3, :3] @ rig.antenna + T[:3, 3] + errors[i]
            latitude, longitude, height = map(
                float, pymap3d.enu2geodetic(*antenna, *options.origin)
            )
            fix = GnssFix(t_ns, latitude, longitude, height, covariance.copy(), options.status)
            yield t + options.latency, fix
        else:
            T_map_ins = T @ rig.T_body_ins @ pose(rotation_exp(attitude_noise * attitude_draws[i]))
            T_map_ins[:3, 3] += errors[i]
            full = np.diag([*attitude_noise**2, 0, 0, 0])
            full[3:, 3:] = T_map_ins[:3, :3].T @ covariance @ T_map_ins[:3, :3]
            yield t + options.latency, GnssPose(t_ns, T_map_ins, full)


def _bias(draws: Floats, options: Gnss) -> Floats:
    """Return a stationary first-order Gauss-Markov process (N, 3), driven by normal draws."""
    decay = np.exp(-1 / (options.rate * options.bias_time))
    process = draws.copy()
    for i in range(1, len(draws)):
        process[i] = decay * process[i - 1] + np.sqrt(1 - decay**2) * draws[i]
    return options.bias * process


def _outlier_offsets(rng: np.random.Generator, times: Floats, options: Gnss) -> Floats:
    """Return the offsets (N, 3) from jumps and false fixes, in metres."""
    count = len(times)
    sizes = options.jump_size * rng.uniform(0.5, 1.5, (count, 1))
    offsets = sizes * unit(rng.normal(size=(count, 3)))
    offsets[rng.permutation(count) >= round(options.jumps * count)] = 0.0
    for span in options.false_fixes:
        during = [span.covers(t) for t in times]
        offsets[during] += options.false_fix_size * unit(rng.normal(size=3))
    return offsets
