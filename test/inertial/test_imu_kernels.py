"""The IMU's kernels against gtsam and plain NumPy."""

from dataclasses import replace

import gtsam
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mcvo.geometry.poses import exp, inverse, log, rotation_exp
from mcvo.inertial.buffer import ImuBuffer, ImuSteps
from mcvo.inertial.comparison import ImuVisionFit, Intervals, clipped_vibration, diagnose_clipping
from mcvo.inertial.preintegration import _statistics, preintegrate
from mcvo.inertial.state import InertialState, integrate
from mcvo.measurements import ImuSample
from mcvo.rig import ImuModel

generators = st.integers(0, 2**16).map(np.random.default_rng)


@given(generators, st.integers(-10, 60), st.integers(1, 60))
def test_steps_hold_the_readings_interpolated_at_their_middles(rng, start_ms, span_ms):
    t_ns = np.cumsum(rng.integers(1, 9, 12)) * 10**6
    readings = rng.normal(size=(12, 6))
    buffer = ImuBuffer()
    start = start_ms * 10**6
    end = (start_ms + span_ms) * 10**6
    for t, reading in zip(t_ns.tolist(), readings, strict=True):
        buffer.add(ImuSample(t, reading[:3], reading[3:]))
    steps = buffer.steps(start, end)
    edges = np.array([start, *t_ns[(t_ns > start) & (t_ns < end)], end])
    means = [np.interp((edges[1:] + edges[:-1]) / 2, t_ns, column) for column in readings.T]
    assert_allclose(steps.seconds, np.diff(edges) / 1e9)
    assert_allclose(np.hstack([steps.gyro, steps.accel]).T, means, atol=1e-12)


def test_a_full_buffer_keeps_its_latest_readings():
    buffer = ImuBuffer()
    for ms in range(40_010):
        buffer.add(ImuSample(ms * 10**6, np.full(3, ms / 1e3), np.zeros(3)))
    assert buffer.steps(0, 10**6) is None
    assert_allclose(buffer.steps(39_000 * 10**6, 39_001 * 10**6).gyro, 39.0005)


@given(generators)
def test_integration_matches_gtsams_preintegration(rng):
    steps = ImuSteps(np.full(20, 0.005), rng.normal(1, 0.3, (20, 3)), rng.normal(5, 1, (20, 3)))
    bias = rng.normal(0, 0.01, 3)
    preintegrated = preintegrate(steps, gtsam.imuBias.ConstantBias(np.zeros(3), bias), ImuModel())
    motion, velocity = integrate(steps, bias)
    assert_allclose(motion[:3, :3], preintegrated.deltaRij().matrix(), atol=1e-5)
    assert_allclose(motion[:3, 3], preintegrated.deltaPij(), atol=1e-5)
    assert_allclose(velocity, preintegrated.deltaVij(), atol=1e-5)


@given(generators)
def test_the_covariance_follows_the_derivative_of_the_propagation(rng):
    steps = ImuSteps(np.full(40, 0.001), rng.normal(1, 0.3, (40, 3)), rng.normal(5, 1, (40, 3)))
    vector = rng.normal(size=12) * np.repeat([3, 6, 0.1, 0.02], 3)
    root = rng.normal(size=(18, 18))
    start = InertialState(0, exp(rng.normal(size=6)), vector, root @ root.T)
    noiseless = ImuModel(0.0, 0.0, 0.0, 0.0)
    end = start.propagated(1, steps, noiseless)

    def moved(step):
        other = replace(start, T=start.T @ exp(step[:6]), vector=vector + step[6:])
        other = other.propagated(1, steps, noiseless)
        return np.append(log(inverse(end.T) @ other.T), other.vector - end.vector)

    F = np.column_stack([moved(1e-6 * axis) for axis in np.eye(18)]) / 1e-6
    assert_allclose(end.covariance, F @ start.covariance @ F.T, atol=0.02)


def test_noise_grows_the_covariance_as_its_densities_say():
    model = ImuModel(1e-3, 2e-2, 0.0, 0.0)
    seconds = 4.0
    steps = ImuSteps(np.full(800, 0.005), np.zeros((800, 3)), np.tile([0, 0, 9.81], (800, 1)))
    start = InertialState(0, np.eye(4), -9.81 * np.eye(12)[5], np.zeros((18, 18)))
    variances = start.propagated(1, steps, model).covariance.diagonal()
    from_accel = 2e-2**2 * seconds**3 / 3
    from_gyro = (9.81 * 1e-3) ** 2 * seconds**5 / 20
    assert_allclose(
        variances[:6], [4e-6] * 3 + [from_accel + from_gyro] * 2 + [from_accel], rtol=0.01
    )


@given(generators)
def test_the_imu_vision_fit_is_a_least_squares_parabola(rng):
    seconds = rng.uniform(0.05, 0.1, 9)
    position, delta_velocity, delta_position = rng.normal(size=(3, 9, 3))
    any_rates = delta_position
    intervals = Intervals(
        seconds=seconds,
        vision_rate=any_rates,
        gyro_rate=any_rates,
        position=position,
        position_sigma=np.full(9, 0.01),
        delta_velocity=delta_velocity,
        delta_position=delta_position,
    )
    fit = ImuVisionFit.of(intervals)
    velocity = np.cumsum(delta_velocity, axis=0)
    t = np.cumsum(seconds) - seconds.sum()
    free_fall = position - np.cumsum(
        (velocity - delta_velocity) * seconds[:, None] + delta_position, axis=0
    )
    design = np.column_stack([t**0, t, t**2 / 2])
    solution, squares, *_ = np.linalg.lstsq(design, free_fall, rcond=None)
    assert_allclose([fit.velocity - velocity[-1], fit.gravity], solution[1:], atol=1e-8)
    assert_allclose(fit.gravity_sigma, 0.01 * np.sqrt(np.linalg.inv(design.T @ design)[2, 2]))
    assert_allclose(fit.position_residual, np.sqrt(squares.sum() / 9))


@given(generators, st.floats(0.1, 1.0), st.integers(1, 3))
def test_clipping_is_a_large_peak_that_repeats_while_other_axes_change(rng, limit, repeats):
    gyro = np.repeat(rng.normal(0.5, 0.3, (12, 3)).clip(-limit, limit), repeats, axis=0)
    size = np.abs(gyro)
    same = np.diff(gyro, axis=0) == 0
    stuck = same & ~same.all(axis=1, keepdims=True) & (size[1:] == size.max(axis=0))
    clips = (stuck & (size[1:] > 0.2)).sum(axis=0).max() >= 5
    assert bool(diagnose_clipping(ImuSteps(np.ones(len(gyro)), gyro, 0 * gyro))) == clips


@given(generators, st.integers(1, 60))
def test_the_scatter_of_readings_is_the_lesser_of_two_plain_estimates(rng, count):
    period = 0.005
    readings = rng.normal(size=(count, 3)) + 3 * (-1) ** np.arange(count)[:, None]
    by_changes = 2 * np.sum(np.diff(readings, axis=0) ** 2) / readings.size * period
    integral = np.cumsum(readings * period, axis=0)[:-1]
    for _ in range(3):
        integral = integral[5:] - integral[:-5]
    by_integral = np.mean(integral**2) / (6 * 5 * period) if len(integral) else np.inf
    lengths = np.linalg.norm(readings, axis=1)
    expected = lengths.max(), lengths.mean(), min(by_changes, by_integral)
    assert_allclose(_statistics(np.full(count, period), readings), expected)


@given(generators)
def test_the_gyroscopes_rotation_is_the_product_of_its_steps(rng):
    steps = ImuSteps(np.full(20, 0.005), rng.normal(size=(20, 3)), np.zeros((20, 3)))
    expected = np.linalg.multi_dot([rotation_exp(rate * 0.005) for rate in steps.gyro])
    assert_allclose(steps.rotation(), expected, atol=3e-5)


def test_vibration_counts_as_clipped_once_samples_share_its_peak():
    readings = np.random.default_rng(0).normal(0, 12, (80, 6))
    assert clipped_vibration(readings) == 0
    assert clipped_vibration(readings.clip(-15, 15)) > 0.5
