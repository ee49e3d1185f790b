"""The IMU's effect on the published odometry, on simulated tracks."""

from dataclasses import replace

import numpy as np
import pytest
from flights import flight, rmse, run, tracks

from benchmarks.contract import Odometry, published
from benchmarks.inertial import PAIR
from mcvo.config import Config, ImuConfig
from mcvo.inertial import InertialFilter, buffer
from mcvo.measurements import ImuSample
from mcvo.messages import TrackedSet
from mcvo.resection import Resection
from mcvo.result import State
from mcvo.simulation import reference_rig
from mcvo.simulation.scenario import ClockStep, Faults, Imu, Lorry, Outage
from mcvo.simulation.sensors import seconds


def fly(duration=10.0, imu=None, corrupt=None, **options):
    simulated = flight(duration, imu or Imu(), **options)
    measurements = tracks(simulated)
    if corrupt:
        measurements = [
            corrupt(each) if isinstance(each, ImuSample) else each for each in measurements
        ]
    estimates, result = run(simulated.rig, measurements)
    return simulated, Odometry.of(simulated, estimates), result


def blind(start, duration):
    return Faults(blind=(Outage(start=start, duration=duration),))


def test_six_blind_seconds_in_a_turn_keep_the_attitude():
    _, odometry, _ = fly(15.0, path="eight", speed=4, faults=blind(6, 6))
    assert np.degrees(np.linalg.norm(odometry.errors[20:, :3], axis=1)).max() < 1
    sigmas = np.linalg.norm(odometry.sigmas()[:, 3:], axis=1)
    assert sigmas[60] < sigmas[90] < sigmas[119] < 3
    assert np.linalg.norm(np.diff(odometry.poses[:, :3, 3], axis=0), axis=1).min() > 0.1
    states = [estimate.state for estimate in odometry.estimates]
    assert (states[70], states[110], states[-1]) == (State.DEGRADED, State.LOST, State.TRACKING)
    assert odometry.estimates[-1].resets == 0
    assert not odometry.breaches()


def test_after_a_blind_minute_the_next_map_starts_level():
    _, odometry, result = fly(68.0, faults=blind(5, 60), rate=4)
    assert odometry.tilt_errors_deg[8:].max() < 3
    assert odometry.tilt_errors_deg[-4:].max() < 1
    assert result.states[-1] is State.TRACKING
    assert not odometry.breaches()


def test_a_segment_that_began_with_a_guess_is_levelled_by_its_own_gravity():
    silent = Imu(outages=(Outage(start=3, duration=3),))
    simulated, odometry, result = fly(12.0, silent, path="eight", speed=4, faults=blind(3, 3))
    assert odometry.tilt_errors_deg[55] > 5
    assert odometry.tilt_errors_deg[80:].max() < 1
    tilts = np.degrees(
        np.linalg.norm((result.smoothed.poses - simulated.truth.poses)[:, 2, :3], axis=1)
    )
    assert max(tilts[:30].max(), tilts[61:].max()) < 1


@pytest.mark.parametrize("rest", [0.0, 3.0])
def test_a_late_imu_levels_at_once_and_the_covariance_covers_the_tilt_until_then(rest):
    simulated = flight(4.0, Imu(), path="eight", rest=rest)
    late = [
        measurement
        for measurement in tracks(simulated)
        if not isinstance(measurement, ImuSample) or seconds(measurement.t_ns) > 0.7
    ]
    estimates, result = run(simulated.rig, late)
    odometry = Odometry.of(simulated, estimates)
    assert odometry.tilt_errors_deg[0] > 5
    assert odometry.tilt_errors_deg[20:].max() < 1
    for covariances in (odometry.sigmas(), odometry.sigmas("map_covariance")):
        sigmas = np.degrees(np.linalg.norm(covariances[:, :3], axis=1))
        assert (odometry.tilt_errors_deg < 3 * sigmas).all()
    assert not any(estimate.imu_trusted for estimate in estimates[:10])
    assert not result.warnings


def test_the_gyro_bias_is_estimated_in_a_hover_with_few_keyframes():
    simulated = flight(20.0, Imu(noise=0, gyro_bias=0.02), path="hover", wobble=0.3)
    resection = Resection(simulated.rig, Config())
    keyframes = 0
    variances = []
    for measurement in tracks(simulated, lost_share=0.0):
        if isinstance(measurement, TrackedSet):
            resected = resection.locate(measurement)
            keyframes += resected.keyframe is not None
            variances.append(resected.estimate.twist_covariance[:3, :3].trace())
        else:
            resection.add_imu(measurement)
            last = measurement
    assert keyframes <= 4
    odometry = Odometry.of(simulated, [resected.estimate])
    assert np.linalg.norm(last.gyro - odometry.true_twists[0, :3]) > 0.01
    assert np.linalg.norm(resected.estimate.twist[:3] - odometry.true_twists[0, :3]) < 0.002
    assert odometry.tilt_errors_deg[0] < 1


@pytest.mark.parametrize(
    ("imu", "message"),
    [
        (Imu(outages=(Outage(start=3, duration=2),)), "gaps"),
        (Imu(gyro_range=0.5), "gyroscope clips"),
        (Imu(accel_range=11.0, vibration=1), "accelerometer clips"),
    ],
)
def test_an_imu_that_stops_or_saturates_is_reported_and_costs_little_accuracy(imu, message):
    simulated, odometry, result = fly(8.0, imu, path="eight", speed=4, wobble=3)
    assert any(message in line for line in result.warnings)
    assert rmse(simulated, result.smoothed) < 0.01
    assert not odometry.breaches()


def test_vision_is_rejected_while_a_lorry_fills_the_view_and_no_imu_fault_is_reported():
    lorry = Lorry(start=5, duration=2)
    simulated, odometry, result = fly(rig=PAIR, speed=2, lorry=lorry)
    assert rmse(simulated, result.online) < 0.15
    assert {estimate.state for estimate in odometry.estimates[52:70]} == {State.DEGRADED}
    assert any("may fill the view" in line for line in result.warnings)
    assert not any("without the IMU" in line for line in result.warnings)
    assert not odometry.breaches()
    without_imu = run(PAIR, tracks(simulated), imu={"enabled": False})[1]
    assert rmse(simulated, without_imu.online) > 0.5


def test_tracking_continues_on_a_minority_of_tracks_that_agrees_with_the_imu():
    simulated, _, result = fly(
        rig=reference_rig(2), speed=2, lorry=Lorry(start=5, duration=2, distance=4)
    )
    assert rmse(simulated, result.online) < 0.03
    assert set(result.states[51:60]) == {State.TRACKING}
    _, without_imu = run(simulated.rig, tracks(simulated), imu={"enabled": False})
    assert rmse(simulated, without_imu.online) > 0.1


@pytest.mark.parametrize(
    "corrupt",
    [
        lambda sample: replace(sample, gyro=sample.gyro + np.array([0.0, 0.15, 0.0])),
        lambda sample: replace(sample, accel=sample.accel[[1, 0, 2]]),
        lambda sample: replace(
            sample, gyro=np.array([0.01, 0.0, 0.0]), accel=np.array([0.0, -9.8, 0.1])
        ),
    ],
    ids=["a bias steps", "axes change", "it hangs"],
)
def test_an_imu_that_fails_in_flight_does_not_cause_vision_to_be_rejected(corrupt):
    _, odometry, _ = fly(
        rig=PAIR,
        path="indoor-loops",
        corrupt=lambda sample: corrupt(sample) if seconds(sample.t_ns) > 5 else sample,
    )
    steps = [
        np.linalg.norm(np.diff(T[:, :3, 3], axis=0), axis=1)
        for T in (odometry.poses, odometry.truth)
    ]
    assert np.abs(steps[0] - steps[1]).max() < 0.05
    assert odometry.tilt_errors_deg[20:].max() < 2


@pytest.mark.parametrize("imu", [Imu(), None])
def test_a_replay_continues_through_an_outlier_stamp_and_a_clock_step(imu):
    faults = Faults(wild_stamps=(2.0,), clock_step=ClockStep(time=3.55))
    simulated = flight(6.0, imu, faults=faults)
    estimates, result = run(simulated.rig, tracks(simulated))
    assert len(estimates) == simulated.frame_count - 1
    assert estimates[-1].resets == 0
    assert result.warnings == ("the clock has stepped ahead by 3,600.0 s; going on",)
    assert not Odometry.of(simulated, estimates).breaches()


def test_a_real_pause_is_not_taken_for_a_step_of_the_clock():
    simulated = flight(8.0, Imu())
    paused = [
        measurement
        for measurement in tracks(simulated, lost_share=0.0)
        if not 3 < seconds(measurement.t_ns) < 5
    ]
    result = run(simulated.rig, paused)[1]
    assert not any("clock" in line for line in result.warnings)
    assert rmse(simulated, result.online) < 0.1


def test_without_images_the_velocity_sigma_grows_and_the_dead_reckoned_state_is_kept():
    simulated = flight(11.0, Imu())
    per_frame_set, at_imu_rate = published(
        simulated, tracks(simulated), Outage(start=4, duration=5)
    )
    odometry = Odometry.of(simulated, at_imu_rate)
    sigmas = odometry.sigmas("twist_covariance")[:, 3]
    assert sigmas[odometry.seconds < 8.9][-1] > 5 * sigmas[odometry.seconds < 4][-1]
    assert odometry.tilt_errors_deg[odometry.seconds > 2].max() < 1
    assert per_frame_set[-1].resets == 0
    assert not odometry.breaches()


def test_the_state_outlasts_the_buffer_of_samples(monkeypatch):
    monkeypatch.setattr(buffer, "_MAX_SAMPLES", 400)
    inertial_filter = InertialFilter(ImuConfig())
    for ms in range(0, 9000, 10):
        inertial_filter.add(ImuSample(ms * 10**6, np.zeros(3), np.array([0.0, 0.0, 9.81])))
        if ms <= 1000 and ms % 100 == 0:
            inertial_filter.correct(ms * 10**6, np.eye(4), 0.001)
    T, velocity = inertial_filter.predict(8990 * 10**6)
    np.testing.assert_allclose(T, np.eye(4), atol=1e-6)
    np.testing.assert_allclose(velocity, 0, atol=1e-6)
