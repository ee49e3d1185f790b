from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from flights import differences, flight, rmse, run, step_errors, tracks
from mistakes import with_imu

from mcvo.config import Config
from mcvo.geometry.observations import Observations
from mcvo.geometry.poses import angle, exp, inverse
from mcvo.geometry.rays import unit
from mcvo.geometry.relative import three_point_step
from mcvo.inertial import ImuBuffer
from mcvo.measurements import ImuSample
from mcvo.messages import TrackedSet
from mcvo.resection import Resection
from mcvo.resection.local_map import is_stereo
from mcvo.result import State
from mcvo.rig import ImuModel
from mcvo.simulation.scenario import Faults, Imu, Outage


@cache
def lively():
    flown = flight(4.0, Imu(), path="eight", wobble=3.0)
    measurements = tracks(flown)
    return flown, measurements, run(flown.rig, measurements, imu={"enabled": False})[1]


def test_the_gyroscope_is_integrated_between_any_two_times():
    flown = flight(1.0, Imu(noise=0, gyro_bias=0), wobble=5.0, yaw_rate_deg=90)
    buffer = ImuBuffer()
    for sample in tracks(flown):
        if isinstance(sample, ImuSample):
            buffer.add(sample)
    start = flown.truth.t_ns[2] + 1_234_567
    end = flown.truth.t_ns[4]
    true = inverse(flown.pose_at(start)) @ flown.pose_at(end)
    assert angle(buffer.rotation(start, end).T @ true[:3, :3]) < 2e-4
    assert buffer.rotation(start, end + 10**9) is None


def test_the_imu_levels_the_map_and_does_the_position_no_harm():
    flown = flight(12.0, Imu())
    measurements = tracks(flown)
    estimates, result = run(flown.rig, measurements)
    alone = run(flown.rig, measurements, imu={"enabled": False})[1]
    up = flown.truth.poses[:, 2, :3]
    assert np.degrees(np.linalg.norm(result.smoothed.poses[:, 2, :3] - up, axis=1).max()) < 0.3
    for T in (estimates[-1].T_odom_body, estimates[-1].T_map_body):
        assert np.degrees(np.linalg.norm(T[2, :3] - up[-1])) < 1
    assert rmse(flown, result.smoothed) < rmse(flown, alone.smoothed) + 0.001
    assert rmse(flown, result.online) < rmse(flown, alone.online) + 0.002
    assert not result.warnings


def test_the_imu_carries_the_pose_through_a_second_without_images():
    flown = flight(7.0, Imu(), faults=Faults(blind=(Outage(start=4.0, duration=1.0),)))
    estimates, result = run(flown.rig, tracks(flown))
    assert {estimate.state for estimate in estimates[40:51]} == {State.DEGRADED}
    assert estimates[-1].resets == 0
    across = [inverse(poses[39]) @ poses[52] for poses in (flown.truth.poses, result.online.poses)]
    assert np.linalg.norm(differences(across[:1], across[1:])[0, 3:]) < 0.1


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda s: replace(s, gyro=np.degrees(s.gyro)), "degrees/s"),
        (lambda s: replace(s, accel=s.accel / 9.81), "reports in g"),
        (lambda s: replace(s, gyro=s.gyro[[1, 2, 0]], accel=s.accel[[1, 2, 0]]), "axes are not"),
        (lambda s: replace(s, gyro=s.gyro * [1, -1, -1]), "axes are not"),
        (lambda s: replace(s, gyro=s.gyro.clip(-0.3, 0.3)), "clips"),
        (lambda s: s if s.t_ns % 10**9 < 6 * 10**8 else None, "gaps"),
    ],
)
def test_an_imu_that_contradicts_vision_is_named_and_left_out(spoil, cause):
    flown, measurements, alone = lively()
    spoilt = (spoil(m) if isinstance(m, ImuSample) else m for m in measurements)
    result = run(flown.rig, filter(None, spoilt))[1]
    assert any(cause in warning for warning in result.warnings), result.warnings
    assert len(result.warnings) <= 3
    assert rmse(flown, result.smoothed) < rmse(flown, alone.smoothed) + 0.002


def test_an_imu_on_a_shifted_clock_is_named_and_left_out_if_the_calibration_is_held():
    flown, measurements, alone = lively()
    shifted = with_imu(measurements, lambda s: {"t_ns": s.t_ns + 60_000_000})
    result = run(flown.rig, shifted, calibration={"enabled": False})[1]
    assert any("ms off" in warning for warning in result.warnings), result.warnings
    assert rmse(flown, result.smoothed) < rmse(flown, alone.smoothed) + 0.002


def test_vibration_far_above_the_rig_files_noise_does_no_harm():
    flown, measurements, alone = lively()
    rng = np.random.default_rng(0)
    bench = ImuModel(gyro_noise=2e-5, accel_noise=2e-4)
    shaken = [
        replace(
            m, gyro=1.005 * m.gyro + rng.normal(0, 0.03, 3), accel=m.accel + rng.normal(0, 0.7, 3)
        )
        if isinstance(m, ImuSample)
        else m
        for m in measurements
    ]
    estimates, result = run(replace(flown.rig, imu=bench), shaken)
    assert estimates[-1].imu_trusted
    assert rmse(flown, result.smoothed) < rmse(flown, alone.smoothed) + 0.001


def test_odometry_at_imu_rate_follows_the_truth_between_frame_sets():
    flown, measurements, _ = lively()
    resection = Resection(flown.rig, Config())
    last = None
    misses = []
    speeds = []
    for m in measurements:
        if isinstance(m, TrackedSet):
            last = resection.locate(m).estimate
            continue
        resection.add_imu(m)
        if estimate := resection.extrapolate(m.t_ns):
            true = inverse(flown.pose_at(last.t_ns)) @ flown.pose_at(m.t_ns)
            step = inverse(last.T_odom_body) @ estimate.T_odom_body
            misses.append(np.linalg.norm((true - step)[:3, 3]))
            ahead = inverse(flown.pose_at(m.t_ns)) @ flown.pose_at(m.t_ns + 10**6)
            speeds.append(np.linalg.norm(ahead[:3, 3] * 1e3 - estimate.twist[3:]))
    assert len(misses) > 650
    assert np.quantile(misses, 0.95) < 0.005
    assert np.quantile(speeds, 0.95) < 0.05


def test_three_points_give_the_step_among_wrong_matches():
    rng = np.random.default_rng(0)
    motion = exp([0.1, -0.2, 0.3, 0.4, 0.1, -0.1])
    X = rng.uniform(-8, 8, (200, 3))
    centres = rng.choice([-0.2, 0.2], (2, 200, 3))
    rays = unit(X - centres[0]), unit((X - motion[:3, 3]) @ motion[:3, :3] - centres[1])
    rays[1][:60] = unit(rng.normal(size=(60, 3)))
    ids = np.arange(200)
    no_weights = np.zeros((200, 2, 3))
    before, now = (
        Observations(ids, 0 * ids, c, unit(r + 3e-4 * rng.normal(size=r.shape)), no_weights)
        for c, r in zip(centres, rays, strict=True)
    )
    step = three_point_step(motion[:3, :3], before, now, 0.002, rng, np.zeros(3), 10.0)
    assert np.linalg.norm(step.translation - motion[:3, 3]) < 0.005
    assert step.inliers[60:].all()
    assert step.inliers[:60].sum() < 3


def test_three_points_carry_the_pose_while_nothing_is_mapped():
    flown, measurements, _ = lively()

    def unmapped(m):
        """From 2 s on, all tracks are new ones without a partner, and so have no scene point."""
        if not isinstance(m, TrackedSet) or m.t_ns < flown.truth.t_ns[20]:
            return m
        lone = m.tracks[m.tracks.cameras % 2 == 0]
        lone = lone[~is_stereo(lone.ids)]
        return replace(m, tracks=replace(lone, ids=lone.ids + 10**6))

    estimates, _ = run(flown.rig, map(unmapped, measurements))
    assert State.LOST not in {estimate.state for estimate in estimates}
    assert any("few mapped" in doubt for doubt in estimates[21].doubts)
    assert step_errors(flown, [estimate.T_odom_body for estimate in estimates]).max() < 0.02
