"""The estimators of `mcvo calibrate rig` and `mount`, on simulated tracks."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.calibration_flight import rear_pair_off, relative_errors
from benchmarks.calibration_papers import error
from benchmarks.calibration_scatter import PAIRS, RIG, quietly, simulated_recording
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
def cached_recording(scenario):
    return simulated_recording(scenario, distances=(2.0, 15.0), lost_share=0.02)


def run_rig(start, groups, recording, distances=()):
    layout = RigLayout(start, groups)
    mask = rig_parameter_mask(layout, layout.parameters(start), [], distances)
    return calibrate_rig(start, layout, recording, mask, progress=quietly, distances=distances)


@pytest.mark.parametrize("start", [rear_pair_off(RIG), without_start(RIG, RigLayout(RIG, PAIRS))])
def test_two_pairs_are_placed_from_a_wrong_start_or_none(start):
    result = run_rig(start, PAIRS, cached_recording(EIGHT))
    errors = result.solution.block.parameters.minus(RigLayout(RIG, PAIRS).parameters(RIG))
    assert np.all(np.abs(errors) <= 3.5 * result.sigmas + 1e-12)
    assert np.all(relative_errors(result.rig, RIG) < (0.03, 8))
    assert result.motion is MotionType.GENERAL
    assert result.undetermined == {}
    assert result.rig.T_body_cams[0] == pytest.approx(RIG.T_body_cams[0])


@pytest.mark.parametrize("source", ["distance", "gnss"])
def test_single_cameras_take_their_scale_from_a_distance_or_from_gnss(source):
    groups = ((0,), (1,))
    recording = cached_recording(EIGHT.but(rig=LONE, gnss=Gnss(kind="fix")))
    known = CameraDistance(0, 1, distance(LONE.T_body_cams[0] - LONE.T_body_cams[1]))
    start = without_start(LONE, RigLayout(LONE, groups))
    result = run_rig(start, groups, recording, [known] if source == "distance" else [])
    assert np.all(relative_errors(result.rig, LONE) < (0.05, 8))
    with pytest.raises(InputError, match="nothing gives the scale"):
        run_rig(start, groups, TrackedRecording(recording.sets))


def test_flight_without_rotation_keeps_the_starting_position_and_says_so():
    scenario = Scenario(path="lap", duration=6, keep_heading=True, wobble=0, speed=2, rig=RIG)
    start = rear_pair_off(RIG)
    result = run_rig(start, PAIRS, cached_recording(scenario))
    assert result.motion is MotionType.TRANSLATION
    assert set(result.undetermined) == {"cam2.x", "cam2.y", "cam2.z"}
    assert result.rig.T_body_cams[2, :3, 3] == pytest.approx(start.T_body_cams[2, :3, 3], abs=1e-5)
    assert relative_errors(result.rig, RIG)[0] < 0.1
    assert "figure of eight" in result.summary().notes[0]


def test_a_rig_at_rest_is_refused():
    with pytest.raises(InputError, match="hardly moves"):
        run_rig(RIG, PAIRS, TrackedRecording(cached_recording(EIGHT).sets[:1] * 20))


def test_the_mount_is_found_without_a_start_despite_gnss_outliers():
    gnss = Gnss(noise=(0.01, 0.01, 0.01), jumps=0.05)
    recording = cached_recording(EIGHT.but(gnss=gnss, imu=Imu(time_shift=0.137)))
    start = replace(
        with_poses(RIG, exp([0, 2, 1, 0, 0, 0]) @ RIG.T_body_cams), T_body_ins=np.eye(4)
    )
    result = calibrate_mount(start, RigLayout(start, PAIRS), recording, quietly)
    assert np.all(np.array(error(result.rig.T_body_ins, RIG.T_body_ins)) < (0.15, 15))
    assert np.all(np.array(error(result.rig.T_body_cams[0], RIG.T_body_cams[0])) < (0.15, 1))
    assert result.rig.cameras[3].time_shift_ns == pytest.approx(137e6, abs=1e6)
    assert any("GNSS stamps are -13" in note for note in result.notes)


def test_a_gyroscope_in_degrees_is_refused():
    recording = cached_recording(EIGHT)
    wrong = TrackedRecording(
        recording.sets[:70], [replace(s, gyro=np.degrees(s.gyro)) for s in recording.imu]
    )
    with pytest.raises(InputError, match="rad/s"):
        calibrate_mount(RIG, RigLayout(RIG, PAIRS), wrong, quietly)


def control_table(flight):
    """Return a table of five points beside the path, as the first camera sees them every second."""
    rng = np.random.default_rng(0)
    lines = ["name,east,north,up,sigma,camera,t_ns,u,v"]
    for name, T_near in enumerate(flight.truth.poses[20::20]):
        position = (T_near @ [3, 3 * (-1) ** name, -2, 1])[:3]
        for t_ns, T in list(zip(flight.truth.t_ns, flight.truth.poses, strict=True))[::10]:
            ray = unit((inverse(T @ RIG.T_body_cams[0]) @ [*position, 1])[None, :3])
            pixel, visible = RIG.cameras[0].project(ray)
            cells = (f"p{name}", *position, 0.002, "cam0", t_ns, *pixel[0] + rng.normal(0, 0.3, 2))
            if visible[0]:
                lines.append(",".join(map(str, cells)))
    return "\n".join(lines)


def test_control_points_give_the_height_of_the_antenna_in_level_flight(tmp_path):
    scenario = Scenario(duration=12, wobble=0, speed=2, rig=RIG, imu=None, gnss=Gnss(kind="fix"))
    (tmp_path / "control.csv").write_text(control_table(Flight(scenario)))
    start = replace(RIG, antenna=np.zeros(3))
    settings = GnssConfig(origin="50.7, 7.1, 110")
    control = GroundControl.read(tmp_path / "control.csv", RIG)
    layout = RigLayout(start, PAIRS)
    recording = cached_recording(scenario)
    without = calibrate_mount(start, layout, recording, quietly, gnss=settings)
    with_control = calibrate_mount(
        start, layout, recording, quietly, control=control, gnss=settings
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
