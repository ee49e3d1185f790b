"""Whatever the sensors deliver, every pose is finite and nothing raises."""

from dataclasses import replace
from functools import cache

import numpy as np
from flights import flight, run, tracks
from hypothesis import given, settings
from hypothesis import strategies as st

from mcvo.geometry.poses import pose
from mcvo.geometry.rays import unit
from mcvo.measurements import Frame, GnssFix, GnssPose, ImuSample
from mcvo.messages import TrackedSet
from mcvo.simulation import reference_rig
from mcvo.simulation.scenario import Gnss, Imu

WILD = st.sampled_from([0.0, -1.0, 1e-30, 3.0, 1e5, 1e30, 1e300, np.inf, np.nan])


@cache
def sound(kind):
    flown = flight(2.5, Imu(), gnss=Gnss(kind=kind))
    return flown.rig, tracks(flown, points_per_camera=25)


def spoil(m, value, rng):
    way = rng.integers(3)
    if isinstance(m, TrackedSet):
        count = len(m.tracks)
        if way == 0:
            return replace(m, tracks=m.tracks[rng.random(count) < rng.random() ** 3])
        rays = unit(rng.normal(size=(count, 3))) if way == 1 else np.tile([0.0, 0, 1], (count, 1))
        return replace(m, tracks=replace(m.tracks, rays=rays))
    if way == 0:
        return replace(m, t_ns=int(rng.choice([0, m.t_ns - 10**9, m.t_ns + 10**12])))
    if isinstance(m, ImuSample):
        return replace(m, **{("gyro", "accel")[way - 1]: np.full(3, value)})
    if way == 1:
        return replace(m, covariance=np.diag(np.full(len(m.covariance), value)))
    if isinstance(m, GnssPose):
        return replace(m, T_map_ins=pose(None, [value, 0, 0]))
    assert isinstance(m, GnssFix)
    return replace(m, **{rng.choice(["latitude", "height"]): value})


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
    WILD,
    st.integers(0, 1000),
)
def test_spoilt_measurements(kind, types, share, value, seed):
    (rig, measurements) = sound(kind)
    rng = np.random.default_rng(seed)
    spoilt = (
        spoil(m, value, rng) if type(m) in types and rng.random() < share else m
        for m in measurements
    )
    assert_finite(*run(rig, spoilt))


@settings(max_examples=8)
@given(st.lists(st.sampled_from(["black", "white", "noise", "same noise", "stripes"]), max_size=5))
def test_images_of_nothing(kinds):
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
