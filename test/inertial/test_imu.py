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
from mcvo.geometry.relative import three_point_translation
from mcvo.inertial import ImuBuffer
from mcvo.measurements import ImuSample
from mcvo.messages import TrackedSet
from mcvo.resection import Resection
from mcvo.resection.local_map import is_stereo
from mcvo.result import State
from mcvo.rig import ImuModel
from mcvo.simulation.scenario import Faults, Imu, Outage


@cache
def agile_flight():
    """Return a flight with strong rotations, its measurements, and its result without the IMU."""
    simulated = flight(4.0, Imu(), path="eight", wobble=3.0)
    measurements = tracks(simulated)
    return simulated, measurements, run(simulated.rig, measurements, imu={"enabled": False})[1]


def test_the_gyroscope_is_integrated_between_any_two_times():
    simulated = flight(1.0, Imu(noise=0, gyro_bias=0), wobble=5.0, yaw_rate_deg=90)
    buffer = ImuBuffer()
    for sample in tracks(simulated):
        if isinstance(sample, ImuSample):
            buffer.add(sample)
    start = simulated.truth.t_ns[2] + 1_234_567
    end = simulated.truth.t_ns[4]
    true = inverse(simulated.pose_at(start)) @ simulated.pose_at(end)
    assert angle(buffer.rotation(start, end).T @ true[:3, :3]) < 2e-4
    assert buffer.rotation(start, end + 10**9) is None


def test_the_imu_levels_the_map_and_does_the_position_no_harm():
    simulated = flight(12.0, Imu())
    measurements = tracks(simulated)
    # Spaced keyframes fall on other frame sets in the two runs, whose noise then decides.
    dense = {"keyframe_interval_s": 0}
    estimates, result = run(simulated.rig, measurements, resection=dense)
    vision_only = run(simulated.rig, measurements, resection=dense, imu={"enabled": False})[1]
    up = simulated.truth.poses[:, 2, :3]
    assert np.degrees(np.linalg.norm(result.smoothed.poses[:, 2, :3] - up, axis=1).max()) < 0.3
    for T in (estimates[-1].T_odom_body, estimates[-1].T_map_body):
        assert np.degrees(np.linalg.norm(T[2, :3] - up[-1])) < 1
    assert rmse(simulated, result.smoothed) < rmse(simulated, vision_only.smoothed) + 0.001
    assert rmse(simulated, result.online) < rmse(simulated, vision_only.online) + 0.002
    assert not result.warnings


def test_the_imu_carries_the_pose_through_a_second_without_images():
    simulated = flight(7.0, Imu(), faults=Faults(blind=(Outage(start=4.0, duration=1.0),)))
    estimates, result = run(simulated.rig, tracks(simulated))
    assert {estimate.state for estimate in estimates[40:51]} == {State.DEGRADED}
    assert estimates[-1].resets == 0
    across = [
        inverse(poses[39]) @ poses[52] for poses in (simulated.truth.poses, result.online.poses)
    ]
    assert np.linalg.norm(differences(across[:1], across[1:])[0, 3:]) < 0.1


@pytest.mark.parametrize(
    ("corrupt", "cause"),
    [
        (lambda sample: replace(sample, gyro=np.degrees(sample.gyro)), "degrees/s"),
        (lambda sample: replace(sample, accel=sample.accel / 9.81), "reports in g"),
        (
            lambda sample: replace(
                sample, gyro=sample.gyro[[1, 2, 0]], accel=sample.accel[[1, 2, 0]]
            ),
            "axes are not",
        ),
        (lambda sample: replace(sample, gyro=sample.gyro * [1, -1, -1]), "axes are not"),
        (lambda sample: replace(sample, gyro=sample.gyro.clip(-0.3, 0.3)), "clips"),
        (lambda sample: sample if sample.t_ns % 10**9 < 6 * 10**8 else None, "gaps"),
    ],
)
def test_an_imu_that_contradicts_vision_is_reported_and_excluded(corrupt, cause):
    simulated, measurements, vision_only = agile_flight()
    corrupted = (
        corrupt(measurement) if isinstance(measurement, ImuSample) else measurement
        for measurement in measurements
    )
    result = run(simulated.rig, filter(None, corrupted))[1]
    assert any(cause in warning for warning in result.warnings), result.warnings
    assert len(result.warnings) <= 3
    assert rmse(simulated, result.smoothed) < rmse(simulated, vision_only.smoothed) + 0.002


def test_an_imu_on_a_shifted_clock_is_reported_and_excluded_if_the_calibration_is_fixed():
    simulated, measurements, vision_only = agile_flight()
    shifted = with_imu(measurements, lambda sample: {"t_ns": sample.t_ns + 60_000_000})
    result = run(simulated.rig, shifted, calibration={"enabled": False})[1]
    assert any("ms off" in warning for warning in result.warnings), result.warnings
    assert rmse(simulated, result.smoothed) < rmse(simulated, vision_only.smoothed) + 0.002


def test_vibration_far_above_the_rig_files_noise_does_no_harm():
    simulated, measurements, vision_only = agile_flight()
    rng = np.random.default_rng(0)
    bench = ImuModel(gyro_noise=2e-5, accel_noise=2e-4)

    def shake(sample):
        gyro = 1.005 * sample.gyro + rng.normal(0, 0.03, 3)
        accel = sample.accel + rng.normal(0, 0.7, 3)
        return replace(sample, gyro=gyro, accel=accel)

    shaken = [shake(each) if isinstance(each, ImuSample) else each for each in measurements]
    estimates, result = run(replace(simulated.rig, imu=bench), shaken)
    assert estimates[-1].imu_trusted
    assert rmse(simulated, result.smoothed) < rmse(simulated, vision_only.smoothed) + 0.001


def test_odometry_at_imu_rate_follows_the_truth_between_frame_sets():
    simulated, measurements, _ = agile_flight()
    resection = Resection(simulated.rig, Config())
    last = None
    position_errors = []
    velocity_errors = []
    for measurement in measurements:
        if isinstance(measurement, TrackedSet):
            last = resection.locate(measurement).estimate
            continue
        resection.add_imu(measurement)
        estimate = resection.extrapolate(measurement.t_ns)
        if estimate:
            true = inverse(simulated.pose_at(last.t_ns)) @ simulated.pose_at(measurement.t_ns)
            step = inverse(last.T_odom_body) @ estimate.T_odom_body
            position_errors.append(np.linalg.norm((true - step)[:3, 3]))
            t_ns = measurement.t_ns
            ahead = inverse(simulated.pose_at(t_ns)) @ simulated.pose_at(t_ns + 10**6)
            velocity_errors.append(np.linalg.norm(ahead[:3, 3] * 1e3 - estimate.twist[3:]))
    assert len(position_errors) > 650
    assert np.quantile(position_errors, 0.95) < 0.005
    assert np.quantile(velocity_errors, 0.95) < 0.05


def test_three_point_ransac_finds_the_translation_among_outliers():
    rng = np.random.default_rng(0)
    motion = exp([0.1, -0.2, 0.3, 0.4, 0.1, -0.1])
    X = rng.uniform(-8, 8, (200, 3))
    centres = rng.choice([-0.2, 0.2], (2, 200, 3))
    rays = unit(X - centres[0]), unit((X - motion[:3, 3]) @ motion[:3, :3] - centres[1])
    rays[1][:60] = unit(rng.normal(size=(60, 3)))
    ids = np.arange(200)
    no_weights = np.zeros((200, 2, 3))
    before, now = (
        Observations(
            ids,
            0 * ids,
            centre,
            unit(directions + 3e-4 * rng.normal(size=directions.shape)),
            no_weights,
        )
        for centre, directions in zip(centres, rays, strict=True)
    )
    step = three_point_translation(motion[:3, :3], before, now, 0.002, rng, np.zeros(3), 10.0)
    assert np.linalg.norm(step.translation - motion[:3, 3]) < 0.005
    assert step.inliers[60:].all()
    assert step.inliers[:60].sum() < 3


def test_three_point_ransac_keeps_the_pose_while_nothing_is_mapped():
    simulated, measurements, _ = agile_flight()

    def unmapped(measurement):
        """From 2 s on, give all tracks new ids and no stereo match, so that none is mapped."""
        if not isinstance(measurement, TrackedSet) or measurement.t_ns < simulated.truth.t_ns[20]:
            return measurement
        monocular = measurement.tracks[measurement.tracks.cameras % 2 == 0]
        monocular = monocular[~is_stereo(monocular.ids)]
        return replace(measurement, tracks=replace(monocular, ids=monocular.ids + 10**6))

    estimates, _ = run(simulated.rig, map(unmapped, measurements))
    assert State.LOST not in {estimate.state for estimate in estimates}
    assert any("few mapped" in warning for warning in estimates[21].doubts)
    assert step_errors(simulated, [estimate.T_odom_body for estimate in estimates]).max() < 0.02
