"""Both commands' estimators, on simulated tracks."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.calibration_flight import rear_pair_off, relative_errors
from benchmarks.calibration_papers import error
from benchmarks.calibration_scatter import PAIRS, RIG, footage_of, quietly
from mcvo.calibration.adjustment.priors import CameraDistance
from mcvo.calibration.initial_rig import without_start
from mcvo.calibration.mount.calibrate import calibrate_mount
from mcvo.calibration.mount.ground_control import GroundControl
from mcvo.calibration.rig.calibrate import calibrate_rig, rig_parameter_mask
from mcvo.calibration.rig.layout import RigLayout, with_poses
from mcvo.calibration.rig.motion_types import MotionType
from mcvo.calibration.rig.tracked_recording import TrackedRecording
from mcvo.config import GnssConfig
from mcvo.errors import InputError
from mcvo.geometry.poses import distance, exp, inverse
from mcvo.geometry.rays import unit
from mcvo.simulation import Flight, Gnss, Imu, Scenario

LONE = replace(RIG, cameras=RIG.cameras[::2])
EIGHT = Scenario(path="eight", duration=12, speed=3, rig=RIG, gnss=Gnss(noise=(0.01, 0.01, 0.01)))


@cache
def footage(scenario):
    return footage_of(scenario, distances=(2.0, 15.0), lost_share=0.02)


def run_rig(start, groups, seen, distances=()):
    layout = RigLayout(start, groups)
    freedom = rig_parameter_mask(layout, layout.parameters(start), [], distances)
    return calibrate_rig(start, layout, seen, freedom, quietly, distances)


@pytest.mark.parametrize("start", [rear_pair_off(RIG), without_start(RIG, RigLayout(RIG, PAIRS))])
def test_two_pairs_are_placed_from_a_wrong_start_or_none(start):
    outcome = run_rig(start, PAIRS, footage(EIGHT))
    errors = outcome.solution.block.parameters.minus(RigLayout(RIG, PAIRS).parameters(RIG))
    assert np.all(np.abs(errors) <= 3.5 * outcome.sigmas + 1e-12)
    assert np.all(relative_errors(outcome.rig, RIG) < (0.03, 8))
    assert (outcome.motion, outcome.undetermined) == (MotionType.GENERAL, {})
    assert outcome.rig.T_body_cams[0] == pytest.approx(RIG.T_body_cams[0])


@pytest.mark.parametrize("source", ["distance", "gnss"])
def test_lone_cameras_take_their_scale_from_a_distance_or_from_gnss(source):
    groups = ((0,), (1,))
    seen = footage(EIGHT.but(rig=LONE, gnss=Gnss(kind="fix")))
    known = CameraDistance(0, 1, distance(LONE.T_body_cams[0] - LONE.T_body_cams[1]))
    start = without_start(LONE, RigLayout(LONE, groups))
    outcome = run_rig(start, groups, seen, [known] if source == "distance" else [])
    assert np.all(relative_errors(outcome.rig, LONE) < (0.05, 8))
    with pytest.raises(InputError, match="nothing gives the scale"):
        run_rig(start, groups, TrackedRecording(seen.sets))


def test_flight_without_turns_keeps_the_starting_position_and_says_so():
    scenario = Scenario(path="lap", duration=6, keep_heading=True, wobble=0, speed=2, rig=RIG)
    start = rear_pair_off(RIG)
    outcome = run_rig(start, PAIRS, footage(scenario))
    assert outcome.motion is MotionType.TRANSLATION
    assert set(outcome.undetermined) == {"cam2.x", "cam2.y", "cam2.z"}
    assert outcome.rig.T_body_cams[2, :3, 3] == pytest.approx(start.T_body_cams[2, :3, 3], abs=1e-5)
    assert relative_errors(outcome.rig, RIG)[0] < 0.1
    assert "figure of eight" in outcome.findings().notes[0]


def test_a_rig_at_rest_is_refused():
    with pytest.raises(InputError, match="hardly moves"):
        run_rig(RIG, PAIRS, TrackedRecording(footage(EIGHT).sets[:1] * 20))


def test_the_mount_is_found_from_nothing_despite_false_readings():
    gnss = Gnss(noise=(0.01, 0.01, 0.01), jumps=0.05)
    seen = footage(EIGHT.but(gnss=gnss, imu=Imu(time_shift=0.137)))
    start = replace(
        with_poses(RIG, exp([0, 2, 1, 0, 0, 0]) @ RIG.T_body_cams), T_body_ins=np.eye(4)
    )
    outcome = calibrate_mount(start, RigLayout(start, PAIRS), seen, quietly)
    assert np.all(np.array(error(outcome.rig.T_body_ins, RIG.T_body_ins)) < (0.15, 15))
    assert np.all(np.array(error(outcome.rig.T_body_cams[0], RIG.T_body_cams[0])) < (0.15, 1))
    assert outcome.rig.cameras[3].time_shift_ns == pytest.approx(137e6, abs=1e6)
    assert any("GNSS stamps are -13" in note for note in outcome.notes)


def test_a_gyroscope_in_degrees_is_refused():
    seen = footage(EIGHT)
    wrong = TrackedRecording(
        seen.sets[:70], [replace(s, gyro=np.degrees(s.gyro)) for s in seen.imu]
    )
    with pytest.raises(InputError, match="rad/s"):
        calibrate_mount(RIG, RigLayout(RIG, PAIRS), wrong, quietly)


def control_table(flight):
    """Five points beside the path, as the first camera sees them every second."""
    rng = np.random.default_rng(0)
    lines = ["name,east,north,up,sigma,camera,t_ns,u,v"]
    for name, T_near in enumerate(flight.truth.poses[20::20]):
        place = (T_near @ [3, 3 * (-1) ** name, -2, 1])[:3]
        for t_ns, T in list(zip(flight.truth.t_ns, flight.truth.poses, strict=True))[::10]:
            ray = unit((inverse(T @ RIG.T_body_cams[0]) @ [*place, 1])[None, :3])
            pixel, visible = RIG.cameras[0].project(ray)
            cells = (f"p{name}", *place, 0.002, "cam0", t_ns, *pixel[0] + rng.normal(0, 0.3, 2))
            lines += [",".join(map(str, cells))] * int(visible[0])
    return "\n".join(lines)


def test_control_points_give_the_height_of_the_antenna_in_level_flight(tmp_path):
    scenario = Scenario(duration=12, wobble=0, speed=2, rig=RIG, imu=None, gnss=Gnss(kind="fix"))
    (tmp_path / "control.csv").write_text(control_table(Flight(scenario)))
    start = replace(RIG, antenna=np.zeros(3))
    settings = GnssConfig(origin="50.7, 7.1, 110")
    without, with_control = (
        calibrate_mount(
            start, RigLayout(start, PAIRS), footage(scenario), quietly, (), each, settings
        )
        for each in (None, GroundControl.read(tmp_path / "control.csv", RIG))
    )
    assert "gnss.y" in without.undetermined
    assert not any(name in with_control.undetermined for name in ("gnss.x", "gnss.y"))
    assert with_control.rig.antenna[1:] == pytest.approx(RIG.antenna[1:], abs=0.015)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,1,2,3,0.01,cam9,5,300,200", "line 3: the camera 'cam9'"),
        ("a,1,2,4,0.01,cam0,5,300,200", "other coordinates"),
        ("b,1,2,3,0,cam0,5,300,200", "sigma must be above 0"),
        ("b,1,2,3,0.01,cam0,5,900,200", "outside cam0's image"),
        ("b,1,2,3,0.01,cam0,5,300", "8 columns"),
    ],
)
def test_a_bad_control_point_is_refused(tmp_path, row, message):
    path = tmp_path / "control.csv"
    path.write_text(
        f"name,east,north,up,sigma,camera,t_ns,u,v\na,1,2,3,0.01,cam0,5,30e1,200\n{row}"
    )
    with pytest.raises(InputError, match=message):
        GroundControl.read(path, RIG)
