"""What the IMU does for the published odometry, on simulated tracks."""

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


def fly(duration=10.0, imu=None, spoil=None, **options):
    flown = flight(duration, imu or Imu(), **options)
    measurements = [spoil(m) if spoil and isinstance(m, ImuSample) else m for m in tracks(flown)]
    estimates, result = run(flown.rig, measurements)
    return flown, Odometry.of(flown, estimates), result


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
    flown, odometry, result = fly(12.0, silent, path="eight", speed=4, faults=blind(3, 3))
    assert odometry.tilt_errors_deg[55] > 5
    assert odometry.tilt_errors_deg[80:].max() < 1
    tilts = np.degrees(
        np.linalg.norm((result.smoothed.poses - flown.truth.poses)[:, 2, :3], axis=1)
    )
    assert max(tilts[:30].max(), tilts[61:].max()) < 1


@pytest.mark.parametrize("rest", [0.0, 3.0])
def test_an_imu_that_starts_late_levels_at_once_and_nothing_before_claims_to_be_level(rest):
    flown = flight(4.0, Imu(), path="eight", rest=rest)
    late = [m for m in tracks(flown) if not isinstance(m, ImuSample) or seconds(m.t_ns) > 0.7]
    estimates, result = run(flown.rig, late)
    odometry = Odometry.of(flown, estimates)
    assert odometry.tilt_errors_deg[0] > 5
    assert odometry.tilt_errors_deg[20:].max() < 1
    for covariances in (odometry.sigmas(), odometry.sigmas("map_covariance")):
        sigmas = np.degrees(np.linalg.norm(covariances[:, :3], axis=1))
        assert (odometry.tilt_errors_deg < 3 * sigmas).all()
    assert not any(estimate.imu_trusted for estimate in estimates[:10])
    assert not result.warnings


def test_a_hover_makes_no_keyframes_and_learns_the_bias_all_the_same():
    flown = flight(20.0, Imu(noise=0, gyro_bias=0.02), path="hover", wobble=0.3)
    resection = Resection(flown.rig, Config())
    keyframes = 0
    variances = []
    for m in tracks(flown, lost_share=0.0):
        if isinstance(m, TrackedSet):
            resected = resection.locate(m)
            keyframes += resected.keyframe is not None
            variances.append(resected.estimate.twist_covariance[:3, :3].trace())
        else:
            resection.add_imu(m)
            last = m
    assert keyframes <= 4
    odometry = Odometry.of(flown, [resected.estimate])
    assert np.linalg.norm(last.gyro - odometry.true_twists[0, :3]) > 0.01
    assert np.linalg.norm(resected.estimate.twist[:3] - odometry.true_twists[0, :3]) < 0.002
    assert odometry.tilt_errors_deg[0] < 1


@pytest.mark.parametrize(
    ("imu", "named"),
    [
        (Imu(outages=(Outage(start=3, duration=2),)), "gaps"),
        (Imu(gyro_range=0.5), "gyroscope clips"),
        (Imu(accel_range=11.0, vibration=1), "accelerometer clips"),
    ],
)
def test_an_imu_that_stops_or_saturates_is_named_and_costs_little(imu, named):
    flown, odometry, result = fly(8.0, imu, path="eight", speed=4, wobble=3)
    assert any(named in line for line in result.warnings)
    assert rmse(flown, result.smoothed) < 0.01
    assert not odometry.breaches()


def test_a_lorry_that_fills_the_view_is_overruled_and_the_imu_is_not_blamed():
    lorry = Lorry(start=5, duration=2)
    flown, odometry, result = fly(rig=PAIR, speed=2, lorry=lorry)
    assert rmse(flown, result.online) < 0.15
    assert {e.state for e in odometry.estimates[52:70]} == {State.DEGRADED}
    assert any("may fill the view" in line for line in result.warnings)
    assert not any("without the IMU" in line for line in result.warnings)
    assert not odometry.breaches()
    without_imu = run(PAIR, tracks(flown), imu={"enabled": False})[1]
    assert rmse(flown, without_imu.online) > 0.5


def test_a_minority_of_tracks_that_agrees_with_the_imu_carries_on():
    flown, _, result = fly(
        rig=reference_rig(2), speed=2, lorry=Lorry(start=5, duration=2, distance=4)
    )
    assert rmse(flown, result.online) < 0.03
    assert set(result.states[51:60]) == {State.TRACKING}
    assert rmse(flown, run(flown.rig, tracks(flown), imu={"enabled": False})[1].online) > 0.1


@pytest.mark.parametrize(
    "spoil",
    [
        lambda s: replace(s, gyro=s.gyro + np.array([0.0, 0.15, 0.0])),
        lambda s: replace(s, accel=s.accel[[1, 0, 2]]),
        lambda s: replace(s, gyro=np.array([0.01, 0.0, 0.0]), accel=np.array([0.0, -9.8, 0.1])),
    ],
    ids=["a bias steps", "axes change", "it hangs"],
)
def test_an_imu_that_fails_in_flight_does_not_overrule_vision(spoil):
    _, odometry, _ = fly(
        rig=PAIR, path="indoor-loops", spoil=lambda s: spoil(s) if seconds(s.t_ns) > 5 else s
    )
    steps = [
        np.linalg.norm(np.diff(T[:, :3, 3], axis=0), axis=1)
        for T in (odometry.poses, odometry.truth)
    ]
    assert np.abs(steps[0] - steps[1]).max() < 0.05
    assert odometry.tilt_errors_deg[20:].max() < 2


@pytest.mark.parametrize("imu", [Imu(), None])
def test_a_replay_goes_on_through_a_wild_stamp_and_a_step_of_the_clock(imu):
    faults = Faults(wild_stamps=(2.0,), clock_step=ClockStep(time=3.55))
    flown = flight(6.0, imu, faults=faults)
    estimates, result = run(flown.rig, tracks(flown))
    assert len(estimates) == flown.frame_count - 1
    assert estimates[-1].resets == 0
    assert result.warnings == ("the clock has stepped ahead by 3,600.0 s; going on",)
    assert not Odometry.of(flown, estimates).breaches()


def test_a_real_pause_is_not_taken_for_a_step_of_the_clock():
    flown = flight(8.0, Imu())
    paused = [m for m in tracks(flown, lost_share=0.0) if not 3 < seconds(m.t_ns) < 5]
    result = run(flown.rig, paused)[1]
    assert not any("clock" in line for line in result.warnings)
    assert rmse(flown, result.online) < 0.1


def test_without_images_the_velocity_grows_uncertain_and_the_coasted_state_is_kept():
    flown = flight(11.0, Imu())
    slow, fast = published(flown, tracks(flown), Outage(start=4, duration=5))
    odometry = Odometry.of(flown, fast)
    sigmas = odometry.sigmas("twist_covariance")[:, 3]
    assert sigmas[odometry.seconds < 8.9][-1] > 5 * sigmas[odometry.seconds < 4][-1]
    assert odometry.tilt_errors_deg[odometry.seconds > 2].max() < 1
    assert slow[-1].resets == 0
    assert not odometry.breaches()


def test_the_state_outlasts_the_buffer_of_samples(monkeypatch):
    monkeypatch.setattr(buffer, "_MAX_SAMPLES", 400)
    navigator = InertialFilter(ImuConfig())
    for ms in range(0, 9000, 10):
        navigator.add(ImuSample(ms * 10**6, np.zeros(3), np.array([0.0, 0.0, 9.81])))
        if ms <= 1000 and ms % 100 == 0:
            navigator.correct(ms * 10**6, np.eye(4), 0.001)
    T, velocity = navigator.predict(8990 * 10**6)
    np.testing.assert_allclose(T, np.eye(4), atol=1e-6)
    np.testing.assert_allclose(velocity, 0, atol=1e-6)
