"""The IMU's kernels against gtsam and plain NumPy."""

import gtsam
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mcvo.inertial.buffer import ImuBuffer, ImuSteps
from mcvo.inertial.comparison import Comparison, Intervals, clipping
from mcvo.inertial.navigator import _Felt
from mcvo.inertial.preintegration import preintegrate
from mcvo.measurements import ImuSample
from mcvo.rig import ImuModel

generators = st.integers(0, 2**16).map(np.random.default_rng)


@given(generators, st.integers(-10, 60), st.integers(1, 60))
def test_steps_hold_the_readings_interpolated_at_their_middles(rng, start_ms, span_ms):
    t_ns, readings = np.cumsum(rng.integers(1, 9, 12)) * 10**6, rng.normal(size=(12, 6))
    buffer, start, end = ImuBuffer(), start_ms * 10**6, (start_ms + span_ms) * 10**6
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
def test_dead_reckoning_is_gtsams_preintegration(rng):
    steps = ImuSteps(np.full(20, 0.005), rng.normal(1, 0.3, (20, 3)), rng.normal(5, 1, (20, 3)))
    bias = rng.normal(0, 0.01, 3)
    summed = preintegrate(steps, gtsam.imuBias.ConstantBias(np.zeros(3), bias), ImuModel())
    expected = summed.deltaTij(), summed.deltaRij().matrix(), summed.deltaVij(), summed.deltaPij()
    for found, value in zip(vars(_Felt.of(steps, bias)).values(), expected, strict=True):
        assert_allclose(found, value, atol=1e-5)


@given(generators)
def test_the_comparison_is_a_least_squares_parabola(rng):
    seconds, (position, gained, step) = rng.uniform(0.05, 0.1, 9), rng.normal(size=(3, 9, 3))
    fit = Comparison.of(Intervals(seconds, step, step, position, np.full(9, 0.01), gained, step))
    velocity, t = np.cumsum(gained, axis=0), np.cumsum(seconds) - seconds.sum()
    falling = position - np.cumsum((velocity - gained) * seconds[:, None] + step, axis=0)
    design = np.column_stack([t**0, t, t**2 / 2])
    solution, squares, *_ = np.linalg.lstsq(design, falling, rcond=None)
    assert_allclose([fit.velocity - velocity[-1], fit.gravity], solution[1:], atol=1e-8)
    assert_allclose(fit.gravity_sigma, 0.01 * np.sqrt(np.linalg.inv(design.T @ design)[2, 2]))
    assert_allclose(fit.position_misfit, np.sqrt(squares.sum() / 9))


@given(generators, st.floats(0.1, 1.0), st.integers(1, 3))
def test_clipping_is_a_large_peak_that_repeats_while_other_axes_change(rng, limit, repeats):
    gyro = np.repeat(rng.normal(0.5, 0.3, (12, 3)).clip(-limit, limit), repeats, axis=0)
    size, same = np.abs(gyro), np.diff(gyro, axis=0) == 0
    stuck = same & ~same.all(axis=1, keepdims=True) & (size[1:] == size.max(axis=0))
    clips = (stuck & (size[1:] > 0.2)).sum(axis=0).max() >= 5
    assert bool(clipping(ImuSteps(np.ones(len(gyro)), gyro, 0 * gyro))) == clips
