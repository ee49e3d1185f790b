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


def pair_errors_deg(flown, result):
    return np.degrees(np.linalg.norm(calibration_errors(flown, result)[1::2, ROTATION], axis=1))


def test_the_calibration_is_as_certain_as_it_says():
    flights = [flight(4.0, Imu(), stale=StaleFile(), seed=seed) for seed in range(4)]
    nees = [calibration_nees(flown, run(flown.rig, tracks(flown))[1]) for flown in flights]
    assert 0.3 < np.mean(nees) < 3


def test_what_the_motion_does_not_show_stays_at_its_prior():
    flown = flight(4.0, stale=StaleFile())
    final = run(flown.rig, tracks(flown))[1].calibration.final
    assert final.values[0, TIME_OFFSET] == pytest.approx(0, abs=1e-6)
    assert final.sigmas[0, TIME_OFFSET] == pytest.approx(0.02, rel=0.01)
    assert final.sigmas[0, POSITION] == pytest.approx(0.005, rel=0.05)


def test_images_alone_leave_the_mean_baseline_as_the_file_has_it():
    flown = flight(4.0, stale=StaleFile(translation=0.004))
    rigs = flown.rig, refined(run(flown.rig, tracks(flown))[1])
    centres = np.array([rig.T_body_cams[:, :3, 3] for rig in rigs])
    before, after = np.linalg.norm(centres[:, 1::2] - centres[:, ::2], axis=2)
    assert np.abs(after - before).min() > 1e-4
    assert after.mean() == pytest.approx(before.mean(), abs=1e-6)


def test_without_the_backend_the_scale_is_uncertain_and_the_covariance_says_so():
    flown = flight(3.0, stale=StaleFile())
    resection = Resection(flown.rig, Config())
    last = [resection.locate(tracked).estimate for tracked in tracks(flown)][-1]
    assert last.state is State.DEGRADED
    assert "calibration of cam" in last.doubts[0]
    assert np.sqrt(last.odom_covariance[3:, 3:].trace()) > 0.1 * flown.truth.length


def test_a_correction_counts_against_the_travel_for_one_second():
    travel = RecentTravel()
    accurate = []
    for step in range(20):
        travel.correct(0.2 * (step == 3))
        travel.add(step * 10**8, 0.1)
        accurate.append(travel.is_accurate(0.01))
    assert accurate == [True] * 3 + [False] * 10 + [True] * 7
    assert not travel.is_accurate(0.05)


def test_the_estimate_outlives_a_loss_of_tracking():
    flown = flight(4.0, stale=StaleFile(), faults=Faults(blind=(Outage(start=2.0, duration=0.5),)))
    estimates, result = run(flown.rig, tracks(flown))
    log = result.calibration
    after = np.searchsorted(log.t_ns, flown.truth.t_ns[20])
    assert estimates[-1].resets == 1
    assert np.all(log.sigmas[after, 2, ROTATION] < 1.5 * log.sigmas[after - 1, 2, ROTATION])
    assert pair_errors_deg(flown, result).max() < 0.05


def test_new_stages_go_on_from_the_estimate_of_the_old():
    flown = flight(4.0, stale=StaleFile())
    sets = tracks(flown)
    before = run(flown.rig, sets[:30])[1].calibration.final
    resection = Resection(flown.rig, Config(), before)
    backend = Backend(flown.rig, Config())
    first = resection.locate(sets[30])
    backend.add(first.estimate, first.keyframe)
    assert np.degrees(np.abs(backend.calibration.values - before.values)[1:, ROTATION]).max() < 0.05
    assert resection.locate(sets[31]).estimate.state is State.TRACKING


def test_a_refined_rig_starts_certain_and_still_yields_to_a_hard_landing():
    flown = flight(4.0, Imu(), stale=StaleFile())
    rig = refined(run(flown.rig, tracks(flown))[1])
    exact_lenses = flight(4.0, Imu(), seed=1)
    cameras = zip(rig.cameras, exact_lenses.rig.cameras, strict=True)
    rig = replace(rig, cameras=tuple(replace(own, sigmas=a.sigmas) for a, own in cameras))
    again = run(rig, tracks(exact_lenses))[1]
    assert np.degrees(again.calibration.sigmas[0, 2, ROTATION]).max() < 0.15
    assert not again.warnings
    landed = run(turned(rig, np.array([0.5, 0.5, 0.0])), tracks(exact_lenses))[1]
    assert moved(landed) == ["cam1"]
    assert rmse(exact_lenses, landed.online) < 0.03


def test_a_stated_deviation_widens_the_prior():
    flown = flight(0.1)
    vague = CameraSigmas(relative_to=0, link=np.repeat([0.05, 0.02], 3))
    cameras = [
        replace(c, sigmas=vague if i == 2 else None) for i, c in enumerate(flown.rig.cameras)
    ]
    resection = Resection(replace(flown.rig, cameras=tuple(cameras)), Config())
    assert resection.calibration.sigmas[2, :6] == pytest.approx(vague.link)


@pytest.mark.parametrize(("count", "camera", "names"), [(4, 0, ["cam0"]), (6, 2, ["cam2", "cam3"])])
def test_without_an_imu_the_other_cameras_outvote_the_knocked(count, camera, names):
    knock = Knock(time=1.5, camera=camera, rotation_deg=(0, 1.5, 1), whole_boom=len(names) > 1)
    flown = flight(4.0, rig=reference_rig(count), knocks=(knock,))
    estimates, result = run(flown.rig, tracks(flown))
    assert moved(result) == names
    assert [doubt.split()[0] for doubt in estimates[-1].doubts] == names
    assert rmse(flown, result.online) < 0.02


def test_a_doubt_ends_when_the_camera_is_back_in_place():
    back = Knock(time=1.5), Knock(time=4.0, rotation_deg=(-1.0, 0.0, 0.0))
    flown = flight(7.0, knocks=back)
    estimates, _ = run(flown.rig, tracks(flown))
    assert "cam1 has moved" in estimates[38].doubts[0]
    assert not estimates[-1].doubts


@pytest.mark.parametrize("cameras", [(1,), (0, 1), (2, 3)])
def test_blind_cameras_are_not_taken_for_knocked(cameras):
    flown = flight(5.0, faults=Faults(blind=(Outage(start=0.5, duration=3.5, cameras=cameras),)))
    result = run(flown.rig, tracks(flown))[1]
    assert not result.calibration.final.knocks.any()
    assert not moved(result)


def test_bending_without_vibration_is_tracked():
    flown = flight(10.0, booms=Booms(bend_deg=0.5, buzz_deg=0.0, camera_deg=0.0))
    result = run(flown.rig, tracks(flown))[1]
    assert np.degrees(result.calibration.final.bending[0]) > 0.05
    assert rmse(flown, result.online) < 0.03


@pytest.mark.parametrize("delay", [-0.04, 0.06])
def test_a_time_offset_of_either_sign_is_found_and_the_imu_kept(delay):
    flown = flight(5.0, Imu(), path="eight", wobble=3.0, faults=Faults(stamp_delay=delay))
    measurements = tracks(flown)
    estimates, result = run(flown.rig, measurements)
    assert len(estimates) == sum(isinstance(m, TrackedSet) for m in measurements)
    assert result.calibration.final.values[0, TIME_OFFSET] == pytest.approx(-delay, abs=0.001)
    assert (np.diff(result.online.t_ns) > 0).all()
    assert estimates[-1].imu_trusted


def test_loops_and_the_final_adjustment_use_the_estimate():
    flown = flight(17.0, path="indoor-loops", stale=StaleFile())
    sets = tracks(flown, distances=(1.0, 5.0), scenery="lasting")
    result = run(flown.rig, sets, loops={"refine": True})[1]
    assert result.loops
    assert rmse(flown, result.smoothed) < 0.015
