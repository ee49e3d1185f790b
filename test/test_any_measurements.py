"""Whatever the sensors deliver, every pose is finite and nothing raises."""

from dataclasses import replace
from functools import cache

import numpy as np
from flights import flight, run, tracks
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mcvo.geometry.poses import pose
from mcvo.geometry.rays import unit
from mcvo.measurements import Frame, GnssFix, GnssPose, ImuSample
from mcvo.messages import TrackedSet
from mcvo.simulation import reference_rig
from mcvo.simulation.scenario import Gnss, Imu

EXTREME_VALUES = st.sampled_from([0.0, -1.0, 1e-30, 3.0, 1e5, 1e30, 1e300, np.inf, np.nan])


@cache
def valid_flight(kind):
    simulated = flight(2.5, Imu(), gnss=Gnss(kind=kind))
    return simulated.rig, tracks(simulated, points_per_camera=25)


def corrupt(measurement, value, rng):
    """Corrupt a measurement in one of three ways, chosen at random."""
    variant = rng.integers(3)
    if isinstance(measurement, TrackedSet):
        count = len(measurement.tracks)
        if variant == 0:
            kept = rng.random(count) < rng.random() ** 3
            return replace(measurement, tracks=measurement.tracks[kept])
        rays = (
            unit(rng.normal(size=(count, 3))) if variant == 1 else np.tile([0.0, 0, 1], (count, 1))
        )
        return replace(measurement, tracks=replace(measurement.tracks, rays=rays))
    if variant == 0:
        t_ns = rng.choice([0, measurement.t_ns - 10**9, measurement.t_ns + 10**12])
        return replace(measurement, t_ns=int(t_ns))
    if isinstance(measurement, ImuSample):
        sensor = "gyro" if variant == 1 else "accel"
        return replace(measurement, **{sensor: np.full(3, value)})
    if variant == 1:
        return replace(measurement, covariance=np.diag(np.full(len(measurement.covariance), value)))
    if isinstance(measurement, GnssPose):
        return replace(measurement, T_map_ins=pose(None, [value, 0, 0]))
    assert isinstance(measurement, GnssFix)
    field = rng.choice(["latitude", "height"])
    return replace(measurement, **{field: value})


def assert_finite(estimates, result):
    for estimate in estimates:
        for array in vars(estimate).values():
            assert not isinstance(array, np.ndarray) or np.isfinite(array).all()
    assert np.isfinite(result.smoothed.poses).all()
    assert np.isfinite(result.smoothed_covariances).all()
    assert np.isfinite(result.points).all()


@settings(max_examples=40)
@given(
    st.sampled_from(["pose", "fix"]),
    st.sets(st.sampled_from([TrackedSet, ImuSample, GnssFix, GnssPose]), min_size=1),
    st.sampled_from([0.02, 0.3, 1.0]),
    EXTREME_VALUES,
    st.integers(0, 1000),
)
@example("pose", {TrackedSet}, 0.3, 0.0, 322)  # The three-point step follows a long prediction.
def test_corrupted_measurements_give_finite_estimates(kind, types, share, value, seed):
    rig, measurements = valid_flight(kind)
    rng = np.random.default_rng(seed)
    corrupted = (
        corrupt(measurement, value, rng)
        if type(measurement) in types and rng.random() < share
        else measurement
        for measurement in measurements
    )
    assert_finite(*run(rig, corrupted))


@settings(max_examples=8)
@given(st.lists(st.sampled_from(["black", "white", "noise", "same noise", "stripes"]), max_size=5))
def test_images_without_a_scene_give_finite_estimates(kinds):
    rig = reference_rig(2)
    rng = np.random.default_rng(0)
    shape = (480, 752)
    images = {
        "black": np.zeros(shape),
        "white": np.full(shape, 255),
        "same noise": rng.integers(0, 256, shape),
        "stripes": np.indices(shape)[1] // 8 % 2 * 255,
    }
    frames = (
        Frame(i * 10**8, camera, images.get(kind, rng.integers(0, 256, shape)).astype(np.uint8))
        for i, kind in enumerate(kinds)
        for camera in range(2)
    )
    estimates, result = run(rig, frames)
    assert len(result.online) == len(kinds)
    assert_finite(estimates, result)
