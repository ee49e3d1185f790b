"""Rigs without a trigger, with a rolling shutter or without overlap, on rendered images."""

from dataclasses import replace

import numpy as np
import pytest
from flights import flight, run, tracks

from benchmarks.rigs import figures
from mcvo.checks.overlap import check_overlap
from mcvo.formats.rigs import load_rig, write_camchain
from mcvo.result import State
from mcvo.rig import Rig
from mcvo.rig.calibration import READOUT
from mcvo.simulation import reference_rig
from mcvo.simulation.rigs import ring_rig
from mcvo.simulation.scenario import Faults, Gnss, Imu, Outage

IMU = Imu()


def fly(duration, imu=IMU, **options):
    simulated = flight(duration, imu, **options)
    return simulated, run(simulated.rig, simulated, loops={"enabled": False})[1]


def speed_ratio(simulated, estimates):
    """Return the estimated speed over the true one, in the last second."""
    speeds = [np.linalg.norm(estimate.twist[3:]) for estimate in estimates[-10:]]
    true_speeds = 10 * np.linalg.norm(np.diff(simulated.truth.positions[-11:], axis=0), axis=1)
    return np.mean(speeds) / true_speeds.mean()


@pytest.mark.parametrize("imu", [Imu(), None], ids=["with an IMU", "without"])
def test_a_pair_without_a_trigger_is_tracked(imu):
    simulated, result = fly(4.0, imu, rig=reference_rig(2), phases=(0, 0.04))
    rmse_cm, with_pose, wrongly_tracking = figures(simulated, result)
    assert rmse_cm < 3
    assert with_pose > 85
    assert wrongly_tracking == 0
    assert len(result.online) <= 41


def test_a_rolling_shutter_is_estimated_and_reported():
    simulated, result = fly(6.0, rig=reference_rig(2), readout=0.025)
    assert figures(simulated, result)[0] < 2
    assert result.calibration.final.values[:, READOUT] == pytest.approx(0.025, abs=0.003)
    assert any("rolling shutter" in warning for warning in result.warnings)


def test_the_readout_time_is_written_and_read_as_kalibrs_line_delay(tmp_path):
    rig = reference_rig(2)
    cameras = tuple(replace(camera, readout=0.024) for camera in rig.cameras)
    write_camchain(tmp_path / "rig.yaml", replace(rig, cameras=cameras))
    assert "line_delay" in (tmp_path / "rig.yaml").read_text()
    assert load_rig(tmp_path / "rig.yaml").cameras[1].readout == pytest.approx(0.024)


@pytest.mark.parametrize("cameras", [1, 2])
def test_a_rig_without_overlap_starts_from_motion(cameras):
    simulated, result = fly(8.0, rig=ring_rig(cameras), speed=2.12)
    rmse_cm, with_pose, wrongly_tracking = figures(simulated, result)
    assert rmse_cm < 30
    assert with_pose > 50
    assert wrongly_tracking <= 2


def test_a_ring_of_four_cameras_has_an_accurate_scale():
    simulated, result = fly(3.0, rig=ring_rig(4), speed=2.12)
    assert set(result.states[10:]) == {State.TRACKING}
    assert figures(simulated, result)[0] < 1.5


def test_one_camera_recovers_after_a_blackout():
    faults = Faults(blind=(Outage(start=8, duration=2),))
    simulated = flight(20.0, Imu(), rig=ring_rig(1), faults=faults)
    estimates, result = run(simulated.rig, tracks(simulated, points_per_camera=150))
    assert State.LOST not in result.states[-50:]
    assert not any("IMU alone" in warning for warning in estimates[-1].doubts)
    assert figures(simulated, result)[2] <= 2
    assert speed_ratio(simulated, estimates) == pytest.approx(1, abs=0.1)


def test_two_cameras_without_overlap_or_imu_get_their_scale_from_turns():
    cameras = tuple(
        replace(camera, field_of_view=np.radians(160)) for camera in ring_rig(2).cameras
    )
    simulated = flight(20.0, rig=Rig(cameras), speed=2.12)
    estimates, result = run(simulated.rig, tracks(simulated, points_per_camera=150))
    first = next(estimate for estimate in estimates if estimate.state is not State.STARTING)
    assert first.state is State.DEGRADED
    assert "it takes turns or GNSS" in first.doubts[0]
    assert speed_ratio(simulated, estimates) == pytest.approx(1, abs=0.1)
    assert figures(simulated, result)[2] <= 2


@pytest.mark.parametrize("kind", ["fix", "pose"])
def test_one_camera_without_an_imu_gets_its_scale_from_gnss(kind):
    gnss = Gnss(kind=kind, outages=(Outage(start=7, duration=3),))
    simulated = flight(10.0, rig=replace(ring_rig(1), imu=None), speed=2.12, gnss=gnss)
    measurements = tracks(simulated, points_per_camera=150)
    estimates = run(simulated.rig, measurements, gnss={"origin": simulated.origin})[0]
    assert estimates[-1].state is State.TRACKING
    assert speed_ratio(simulated, estimates) == pytest.approx(1, abs=0.03)
    assert np.linalg.norm(estimates[-1].T_map_body[:3, 3] - simulated.truth.positions[-1]) < 0.3


def test_one_camera_whose_gnss_never_comes_is_never_tracking():
    simulated = flight(8.0, rig=replace(ring_rig(1), imu=None), speed=2.12)
    estimates, result = run(simulated.rig, tracks(simulated, points_per_camera=150))
    assert set(result.states) == {State.STARTING, State.DEGRADED}
    assert any("it takes GNSS" in warning for warning in estimates[-1].doubts)


def test_one_camera_waits_for_its_imu_with_a_warning():
    simulated = flight(2.0, rig=ring_rig(1))
    estimates, result = run(simulated.rig, tracks(simulated))
    assert set(result.states) == {State.STARTING}
    assert "no IMU samples" in estimates[-1].doubts[0]


def test_the_check_reports_a_lack_of_overlap():
    assert not list(check_overlap(reference_rig()))
    (with_imu,) = check_overlap(ring_rig(2))
    assert not with_imu.is_problem
    assert "the IMU gives the scale" in with_imu.text
    (without,) = check_overlap(replace(ring_rig(2), imu=None))
    assert without.is_problem
    (lone,) = check_overlap(replace(reference_rig(), cameras=reference_rig().cameras[:3]))
    assert lone.where == "cam2"
