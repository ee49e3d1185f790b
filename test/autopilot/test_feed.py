"""Which estimates an autopilot gets, and whether their uncertainty covers their error."""

import numpy as np
import pytest
from autopilot.estimates import MS, estimate
from flights import flight, tracks

from benchmarks.autopilot import LocalErrors, sent_estimates
from mcvo.autopilot.feed import OdometryFeed, quality
from mcvo.geometry.poses import pose, rotation_exp
from mcvo.result import State
from mcvo.simulation.scenario import Faults, Imu, Outage

AHEAD = np.array([0, 0, 0, 2.0, 0, 0])


@pytest.mark.parametrize("imu_hz", [50, 100, 200, 1000])
def test_the_rate_holds_for_any_imu_with_jitter(imu_hz):
    feed = OdometryFeed(40.0)
    times_ms = np.arange(0, 5000, 1e3 / imu_hz)
    times_ms += np.random.default_rng(0).uniform(-0.4, 0.4, len(times_ms))
    passed = [t_ms for t_ms in times_ms if feed.add(estimate(t_ms))]
    assert 30 <= len(passed) / 5 <= 40.2
    assert np.diff(passed).min() > 19


def test_without_an_imu_a_pose_is_extrapolated_briefly_with_growing_uncertainty():
    feed = OdometryFeed(40.0)
    sent = [feed.add_measured(estimate(1000, twist=AHEAD), 70 * MS)]
    sent += filter(None, (feed.predict(now_ms * MS) for now_ms in range(70, 2000, 5)))
    assert [e.t_ns // MS for e in sent] == list(range(1000, 1151, 25))
    assert [e.T_odom_body[0, 3] for e in sent] == pytest.approx(0.05 * np.arange(7))
    assert (np.diff([e.odom_covariance[3, 3] for e in sent]) > 0).all()
    assert (np.diff([e.twist_covariance[3, 3] for e in sent]) > 0).all()
    assert len({e.jumps for e in sent}) == 1


def test_nothing_is_predicted_while_the_clock_stands_still():
    feed = OdometryFeed(40.0)
    assert feed.add_measured(estimate(), 70 * MS)
    assert feed.predict(70 * MS) is None


@pytest.mark.parametrize(
    "fault",
    [
        {"state": State.LOST},
        {"state": State.STARTING},
        {"twist": np.full(6, np.nan)},
        {"local_covariance": np.full((6, 6), np.nan)},
        {"twist_covariance": 15**2 * np.eye(6)},
    ],
)
def test_an_unusable_estimate_stops_the_stream_and_its_return_is_a_jump(fault):
    feed = OdometryFeed(40.0)
    before = feed.add_measured(estimate(0), 0)
    assert feed.add_measured(estimate(100, **fault), 100 * MS) is None
    assert feed.predict(150 * MS) is None
    assert feed.add_measured(estimate(200), 200 * MS).jumps == before.jumps + 1


@pytest.mark.parametrize(
    ("after", "is_jump"),
    [
        (estimate(25, T_odom_body=pose(None, (0.02, 0, 0))), False),
        (estimate(25, T_odom_body=pose(None, (0.2, 0, 0))), True),
        (estimate(25, T_odom_body=pose(rotation_exp([0, 0, 0.05]))), True),
        (estimate(25, jumps=1), True),
        (estimate(600), True),
    ],
)
def test_a_step_beyond_the_uncertainty_or_a_long_pause_is_a_jump(after, is_jump):
    feed = OdometryFeed(40.0)
    before = feed.add(estimate(0))
    assert feed.add(after).jumps == before.jumps + is_jump


def test_a_new_run_counts_as_a_jump_even_if_the_pose_is_unchanged():
    feed = OdometryFeed(40.0)
    before = feed.add_measured(estimate(5000), 0)
    feed.begin_run()
    assert feed.predict(50 * MS) is None
    assert feed.add(estimate(0)).jumps == before.jumps + 1


def test_quality_is_at_most_half_while_degraded_and_falls_with_the_uncertainty():
    covariances = [sigma**2 / 3 * np.eye(6) for sigma in (0.01, 0.5, 100)]
    degraded = [estimate(state=State.DEGRADED, odom_covariance=C) for C in covariances]
    assert [*map(quality, degraded)] == [50, 10, 1]


@pytest.mark.parametrize(("imu", "pause_s"), [(Imu(), 1.0), (None, 4.0)])
def test_the_local_uncertainty_covers_the_error_and_recovers_from_blindness(imu, pause_s):
    simulated = flight(9.0, imu=imu, faults=Faults(blind=(Outage(start=3, duration=4),)))
    sent = sent_estimates(simulated, tracks(simulated, points_per_camera=40))
    local = LocalErrors.of(simulated, sent)
    assert 39 < local.rate_hz < 41
    assert local.ratios.max() < 4
    assert local.twist_ratios.max() < 5

    periods = np.diff(local.odometry.seconds)
    paused = periods.argmax()
    assert periods[paused] == pytest.approx(pause_s, abs=0.35)
    assert sent[paused + 1].jumps == sent[paused].jumps + 1 == sent[-1].jumps

    sigmas = np.linalg.norm(local.sigmas[:, 3:], axis=1)
    before = np.searchsorted(local.odometry.seconds, 2.5)
    assert sigmas[before] < 0.2
    if imu:
        assert sigmas[paused] > 2 * sigmas[before]
        assert sigmas[-1] < 0.2
        assert sent[before].jumps == sent[0].jumps + 1  # The first levelling.
    else:
        assert local.sigmas[-1, 3] < 0.2  # Forward only: height depends on a guessed vertical.
    tilt_sigmas_deg = np.degrees(np.linalg.norm(local.sigmas[:, :2], axis=1))
    assert (local.odometry.tilt_errors_deg < 4 * tilt_sigmas_deg).all()
