"""What the stages do with the calibration, on simulated tracks."""

from dataclasses import replace

import numpy as np
import pytest
from flights import flight, rmse, run, tracks

from benchmarks.self_calibration import calibration_errors, calibration_nees, moved, turned
from mcvo.backend import Backend
from mcvo.config import Config
from mcvo.messages import TrackedSet
from mcvo.resection import Resection
from mcvo.resection.travel import RecentTravel
from mcvo.result import State
from mcvo.rig import CameraSigmas
from mcvo.rig.calibration import POSITION, ROTATION, TIME_OFFSET
from mcvo.self_calibration import CalibratedRig, SensorModel
from mcvo.simulation import Booms, Faults, Imu, Knock, Outage, StaleFile, reference_rig


def refined(result):
    return CalibratedRig(SensorModel(result.calibration.rig), result.calibration.final).as_rig()


def pair_errors_deg(simulated, result):
    return np.degrees(np.linalg.norm(calibration_errors(simulated, result)[1::2, ROTATION], axis=1))


def test_the_calibration_errors_are_consistent_with_their_covariance():
    flights = [flight(4.0, Imu(), stale=StaleFile(), seed=seed) for seed in range(4)]
    nees = [
        calibration_nees(simulated, run(simulated.rig, tracks(simulated))[1])
        for simulated in flights
    ]
    assert 0.3 < np.mean(nees) < 3


def test_unobservable_states_stay_at_their_prior():
    simulated = flight(4.0, stale=StaleFile())
    final = run(simulated.rig, tracks(simulated))[1].calibration.final
    assert final.values[0, TIME_OFFSET] == pytest.approx(0, abs=1e-6)
    assert final.sigmas[0, TIME_OFFSET] == pytest.approx(0.02, rel=0.01)
    assert final.sigmas[0, POSITION] == pytest.approx(0.005, rel=0.05)


def test_images_alone_leave_the_mean_baseline_as_the_file_has_it():
    simulated = flight(4.0, stale=StaleFile(translation=0.004))
    rigs = simulated.rig, refined(run(simulated.rig, tracks(simulated))[1])
    centres = np.array([rig.T_body_cams[:, :3, 3] for rig in rigs])
    before, after = np.linalg.norm(centres[:, 1::2] - centres[:, ::2], axis=2)
    assert np.abs(after - before).min() > 1e-4
    assert after.mean() == pytest.approx(before.mean(), abs=1e-6)


def test_without_the_backend_the_covariance_includes_the_scale_uncertainty():
    simulated = flight(3.0, stale=StaleFile())
    resection = Resection(simulated.rig, Config())
    for tracked in tracks(simulated):
        last = resection.locate(tracked).estimate
    assert last.state is State.DEGRADED
    assert "calibration of cam" in last.doubts[0]
    assert np.sqrt(last.odom_covariance[3:, 3:].trace()) > 0.1 * simulated.truth.length


def test_a_correction_counts_against_the_travel_for_one_second():
    travel = RecentTravel()
    accurate = []
    for step in range(20):
        travel.correct(0.2 if step == 3 else 0.0)
        travel.add(step * 10**8, 0.1)
        accurate.append(travel.is_accurate(0.01))
    assert accurate == [True] * 3 + [False] * 10 + [True] * 7
    assert not travel.is_accurate(0.05)


def test_the_estimate_is_kept_across_a_loss_of_tracking():
    simulated = flight(
        4.0, stale=StaleFile(), faults=Faults(blind=(Outage(start=2.0, duration=0.5),))
    )
    estimates, result = run(simulated.rig, tracks(simulated))
    log = result.calibration
    after = np.searchsorted(log.t_ns, simulated.truth.t_ns[20])
    assert estimates[-1].resets == 1
    assert np.all(log.sigmas[after, 2, ROTATION] < 1.5 * log.sigmas[after - 1, 2, ROTATION])
    assert pair_errors_deg(simulated, result).max() < 0.05


def test_restarted_stages_continue_from_the_previous_estimate():
    simulated = flight(4.0, stale=StaleFile())
    sets = tracks(simulated)
    before = run(simulated.rig, sets[:30])[1].calibration.final
    resection = Resection(simulated.rig, Config(), before)
    backend = Backend(simulated.rig, Config())
    first = resection.locate(sets[30])
    backend.add(first.estimate, first.keyframe)
    assert np.degrees(np.abs(backend.calibration.values - before.values)[1:, ROTATION]).max() < 0.05
    assert resection.locate(sets[31]).estimate.state is State.TRACKING


def test_a_refined_rig_starts_with_small_sigmas_and_still_detects_a_moved_camera():
    simulated = flight(4.0, Imu(), stale=StaleFile())
    rig = refined(run(simulated.rig, tracks(simulated))[1])
    exact_lenses = flight(4.0, Imu(), seed=1)
    cameras = [
        replace(exact, sigmas=estimated.sigmas)
        for estimated, exact in zip(rig.cameras, exact_lenses.rig.cameras, strict=True)
    ]
    rig = replace(rig, cameras=tuple(cameras))
    again = run(rig, tracks(exact_lenses))[1]
    assert np.degrees(again.calibration.sigmas[0, 2, ROTATION]).max() < 0.15
    assert not again.warnings
    landed = run(turned(rig, np.array([0.5, 0.5, 0.0])), tracks(exact_lenses))[1]
    assert moved(landed) == ["cam1"]
    assert rmse(exact_lenses, landed.online) < 0.03


def test_a_stated_deviation_widens_the_prior():
    simulated = flight(0.1)
    wide_sigmas = CameraSigmas(relative_to=0, link=np.repeat([0.05, 0.02], 3))
    cameras = [replace(camera, sigmas=None) for camera in simulated.rig.cameras]
    cameras[2] = replace(cameras[2], sigmas=wide_sigmas)
    resection = Resection(replace(simulated.rig, cameras=tuple(cameras)), Config())
    assert resection.calibration.sigmas[2, :6] == pytest.approx(wide_sigmas.link)


@pytest.mark.parametrize(("count", "camera", "names"), [(4, 0, ["cam0"]), (6, 2, ["cam2", "cam3"])])
def test_without_an_imu_the_majority_of_cameras_identifies_the_knocked_ones(count, camera, names):
    knock = Knock(time=1.5, camera=camera, rotation_deg=(0, 1.5, 1), whole_boom=len(names) > 1)
    simulated = flight(4.0, rig=reference_rig(count), knocks=(knock,))
    estimates, result = run(simulated.rig, tracks(simulated))
    assert moved(result) == names
    assert [warning.split()[0] for warning in estimates[-1].doubts] == names
    assert rmse(simulated, result.online) < 0.02


def test_the_warning_ends_when_the_camera_is_back_in_place():
    there_and_back = Knock(time=1.5), Knock(time=4.0, rotation_deg=(-1.0, 0.0, 0.0))
    simulated = flight(7.0, knocks=there_and_back)
    estimates, _ = run(simulated.rig, tracks(simulated))
    assert "cam1 has moved" in estimates[38].doubts[0]
    assert not estimates[-1].doubts


@pytest.mark.parametrize("cameras", [(1,), (0, 1), (2, 3)])
def test_blind_cameras_are_not_taken_for_knocked(cameras):
    simulated = flight(
        5.0, faults=Faults(blind=(Outage(start=0.5, duration=3.5, cameras=cameras),))
    )
    result = run(simulated.rig, tracks(simulated))[1]
    assert not result.calibration.final.knocks.any()
    assert not moved(result)


def test_bending_without_vibration_is_tracked():
    simulated = flight(10.0, booms=Booms(bend_deg=0.5, buzz_deg=0.0, camera_deg=0.0))
    result = run(simulated.rig, tracks(simulated))[1]
    assert np.degrees(result.calibration.final.bending[0]) > 0.05
    assert rmse(simulated, result.online) < 0.03


@pytest.mark.parametrize("delay", [-0.04, 0.06])
def test_a_time_offset_of_either_sign_is_found_and_the_imu_kept(delay):
    simulated = flight(5.0, Imu(), path="eight", wobble=3.0, faults=Faults(stamp_delay=delay))
    measurements = tracks(simulated)
    estimates, result = run(simulated.rig, measurements)
    assert len(estimates) == sum(isinstance(m, TrackedSet) for m in measurements)
    assert result.calibration.final.values[0, TIME_OFFSET] == pytest.approx(-delay, abs=0.001)
    assert (np.diff(result.online.t_ns) > 0).all()
    assert estimates[-1].imu_trusted


def test_loops_and_the_final_adjustment_use_the_estimate():
    simulated = flight(17.0, path="indoor-loops", stale=StaleFile())
    sets = tracks(simulated, distances=(1.0, 5.0), scenery="lasting")
    result = run(simulated.rig, sets, loops={"refine": True})[1]
    assert result.loops
    assert rmse(simulated, result.smoothed) < 0.015
