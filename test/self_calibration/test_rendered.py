"""Short rendered versions of the benchmark's flights, with the default settings."""

import numpy as np
import pytest
from flights import run

from benchmarks.calibration_flight import relative_errors
from benchmarks.self_calibration import (
    CASES,
    Case,
    calibration_errors,
    calibration_nees,
    fly,
    knocks,
    moved,
    pose_nees,
    turned,
    wrongly_tracking,
)
from mcvo.evaluation import evaluate
from mcvo.result import State
from mcvo.rig.calibration import ROTATION, TIME_OFFSET
from mcvo.self_calibration import CalibratedRig, SensorModel
from mcvo.simulation import Faults, Flight, Knock, Outage, Scenario, reference_rig


def fly_and_check(case, bound_m, duration=8.0):
    """Fly a case, and check that the RMSE is under `bound_m` and that the states are right."""
    flight, result = fly(CASES[case] if isinstance(case, str) else case, 21, duration)
    errors = evaluate(flight.truth, result.online)
    assert errors.rmse < bound_m
    assert wrongly_tracking(result, errors) <= 0.02
    assert State.LOST not in result.states
    assert not [line for line in result.warnings if "without the IMU" in line]
    return flight, result


def rotation_errors_deg(flight, result):
    return np.degrees(np.linalg.norm(calibration_errors(flight, result)[:, ROTATION], axis=1))


@pytest.mark.parametrize(("case", "bound_m"), [("exact", 0.006), ("rotor vibration", 0.006)])
def test_a_correct_file_is_kept_without_a_warning(case, bound_m):
    _, result = fly_and_check(case, bound_m)
    assert np.abs(result.calibration.final.values).max() < 1e-6
    assert set(result.states[4:]) == {State.TRACKING}  # Once the IMU has shown the vertical.
    assert not result.warnings


@pytest.mark.parametrize("case", ["stale", "stale, no IMU", "stale by 1.5 degrees"])
def test_a_stale_file_is_refined(case):
    flight, result = fly_and_check(case, 0.03)
    assert rotation_errors_deg(flight, result)[[1, 3]].max() < 0.02
    assert 0.1 < calibration_nees(flight, result) < 3
    assert 0.2 < pose_nees(flight, result) < 3
    assert moved(result)


def test_late_stamps_are_measured_and_the_poses_stamped_with_their_exposures():
    flight, result = fly_and_check("late stamps", 0.005)
    assert abs(calibration_errors(flight, result)[0, TIME_OFFSET]) < 0.0015
    assert np.abs(result.online.t_ns - flight.truth.t_ns)[-20:].max() < 1.5e6
    assert (np.diff(result.online.t_ns) > 0).all()
    (warning,) = result.warnings
    assert "ms late" in warning


def test_flexible_booms_are_tracked_and_their_vibration_is_measured():
    flight, result = fly_and_check("flexible booms", 0.02)
    assert 0.2 < pose_nees(flight, result) < 3
    assert np.degrees(result.calibration.final.vibration) == pytest.approx([0.15, 0.04], rel=0.7)


def test_knocked_cameras_are_recalibrated_and_reported():
    flight, result = fly_and_check(Case({"knocks": knocks(4.0)}), 0.008)
    assert rotation_errors_deg(flight, result).max() < 0.05
    assert result.calibration.final.knocks.tolist() == [0, 1, 1, 1]
    assert moved(result) == ["cam1", "cam2", "cam3"]
    assert "cam0" not in " ".join(result.warnings)


def test_all_faults_at_once_from_take_off():
    fly_and_check("all from take-off", 0.04, duration=12.0)


def test_a_pair_two_degrees_off_matches_at_once_and_converges():
    flight = Flight(Scenario(duration=2.0, rig=reference_rig(2), imu=None))
    measurements = list(flight)
    for axis in np.eye(3):
        _, result = run(turned(flight.rig, 2 * axis), measurements)
        assert State.STARTING not in result.states
        assert set(result.states[10:]) == {State.TRACKING}
        assert evaluate(flight.truth, result.online).rmse < 0.06
        refined = CalibratedRig(SensorModel(result.calibration.rig), result.calibration.final)
        assert relative_errors(refined.as_rig(), flight.rig)[0] < 0.05
        assert moved(result) == ["cam1"]


def test_a_knock_while_blind_is_found_by_the_epipolar_curves():
    blind = Faults(blind=(Outage(start=1.5, duration=0.5),))
    knock = Knock(time=1.7, camera=1, rotation_deg=(1.5, 0.5, 0.0))
    flight = Flight(Scenario(duration=6.0, rig=reference_rig(2), faults=blind, knocks=(knock,)))
    _, result = run(flight.rig, flight)
    assert set(result.states[-15:]) == {State.TRACKING}
    assert rotation_errors_deg(flight, result)[1] < 0.05


def test_with_calibration_off_a_wrong_file_is_kept_and_the_state_is_not_tracking():
    flight = Flight(Scenario(duration=3.0, rig=reference_rig(2), imu=None))
    rig = turned(flight.rig, np.array([0.0, 0.3, 0.0]))
    _, result = run(rig, flight, calibration={"enabled": False})
    errors = evaluate(flight.truth, result.online)
    assert np.abs(result.calibration.final.values).max() < 1e-6
    assert abs(errors.scale_error) > 0.1
    assert wrongly_tracking(result, errors) <= 0.02
    assert any("cam0 and cam1" in line for line in result.warnings)
