"""Calibrations that were broken on purpose, against real and rendered images."""

import re
from dataclasses import replace

import numpy as np
import pytest
from mistakes import moved, opening, swapped, turn, with_imu, with_inverted_pair

from mcvo.checks import Inspector, Verdict, inspect
from mcvo.config import Config
from mcvo.formats.recordings import open_recording
from mcvo.geometry.poses import inverse, pose
from mcvo.measurements import Frame
from mcvo.pipeline import Pipeline
from mcvo.simulation import Flight, Scenario, StaleFile
from mcvo.simulation.scenario import Outage


def problems(measurements, rig):
    return {(f.check, f.where): f.text for f in inspect(measurements, rig) if f.is_problem}


def figure(text, unit):
    return float(re.search(rf"([-+\d.]+) {unit}", text)[1])


@pytest.fixture(params=["euroc-mh01", "kitti-0039", "hilti-5cam-still", "rendered"])
def first_set(request):
    if request.param == "rendered":
        rig, measurements = request.getfixturevalue("lap")
        return rig, [m for m in measurements if isinstance(m, Frame)][:4]
    return opening(request.getfixturevalue("shared") / "data" / request.param, 5)


def test_each_mistake_in_a_pair_is_told_from_the_others(first_set):
    rig, frames = first_set
    pair = ("Stereo", "cam0+cam1")
    all_cameras = range(len(rig.cameras))
    assert "swapped" in problems(swapped(frames, 0, 1), rig)[pair]
    assert "T_cn_cnm1" in problems(frames, with_inverted_pair(rig))[pair]
    assert "T_cam_imu" in problems(frames, moved(rig, all_cameras, inverse))[pair]
    rotated = problems(frames, moved(rig, [1], lambda T: T @ turn(1, 0, 0)))[pair]
    assert figure(rotated, "degrees") == pytest.approx(1, abs=0.3)


def test_a_stale_pair_whose_far_points_lie_behind_it_is_not_called_inverted():
    flight = Flight(Scenario(duration=0.4, stale=StaleFile(), imu=None))
    text = problems(flight.replay(flight.frames()), flight.rig)["Stereo", "cam2+cam3"]
    assert "behind the cameras" in text
    assert "one camera is turned" in text


def test_a_wrong_focal_length_or_unit_of_length_is_reported(shared):
    rig, frames = opening(shared / "data/euroc-mh01", 2)
    first, second = rig.cameras
    second = replace(second, lens=replace(second.lens, fy=1.03 * second.lens.fy))
    assert "intrinsics" in problems(frames, replace(rig, cameras=(first, second))).popitem()[1]
    in_mm = moved(rig, [0, 1], lambda T: pose(T[:3, :3], 1000 * T[:3, 3]))
    assert "110 m; give it in metres" in problems(frames, in_mm).popitem()[1]


def test_cameras_swapped_between_the_pairs_are_identified(lap):
    rig, measurements = lap
    frames = [m for m in measurements if isinstance(m, Frame)][:4]
    found = problems(swapped(frames, 1, 2), rig)
    assert "the images of cam0 and cam1" in found["Stereo", "cam0+cam2"]
    assert "the images of cam2 and cam3" in found["Stereo", "cam1+cam3"]


def test_a_faultless_flight_passes_every_check_with_its_simulated_figures(lap):
    findings = inspect(lap[1], lap[0])
    assert {finding.verdict for finding in findings} == {Verdict.OK}
    texts = {(finding.check, finding.where): finding.text for finding in findings}
    assert {"Stereo", "Mount", "Agreement"} <= {check for check, _ in texts}
    assert abs(figure(texts["Time offset", "IMU"], "ms")) < 2
    for sensor in ("gyroscope", "accelerometer"):
        assert figure(texts["Noise", sensor], "times") == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("cameras", "T", "unit", "size"),
    [
        ([2, 3], turn(0, 3, 0), "degrees", 3),
        ([2, 3], turn(180, 0, 0), "degrees", 180),
        ([3], pose(None, (0, 0.05, 0)), "times", 1.25),
    ],
)
def test_a_wrong_transform_between_valid_pairs_is_measured(lap, cameras, T, unit, size):
    rig, measurements = lap
    found = problems(measurements, moved(rig, cameras, lambda mount: T @ mount))
    assert list(found) == [("Mount", "cam2+cam3")]
    assert figure(found["Mount", "cam2+cam3"], unit) == pytest.approx(size, rel=0.15)


def test_a_camera_without_a_partner_is_checked_against_a_pair(lap):
    rig, measurements = lap
    rig = replace(rig, cameras=rig.cameras[:3])
    frames = [m for m in measurements if isinstance(m, Frame) and m.camera < 3][:36]
    assert not problems(frames, rig)
    assert list(problems(frames, moved(rig, [2], lambda T: T @ turn(8, 0, 0)))) == [
        ("Mount", "cam2")
    ]


def test_a_moving_object_with_most_tracks_of_a_pair_causes_no_calibration_warning():
    flight = Flight(Scenario(duration=2.2, moving_object=Outage(), imu=None))
    pipeline = Pipeline(flight.rig)
    inspector = Inspector(flight.rig, Config())
    pipeline.callbacks.append(inspector.add_tracks)
    warnings = []
    for measurement in flight:
        for estimate in pipeline.add(measurement):
            warnings.extend(estimate.doubts)
    assert {(f.check, f.verdict) for f in inspector.findings()} == {
        ("Stereo", Verdict.OK),
        ("Mount", Verdict.OK),
    }
    assert not [warning for warning in warnings if "knocked" in warning]


def test_in_real_time_the_same_warnings_come_a_little_later(shared):
    recording = open_recording(shared / "data" / "euroc-mh01")
    rig = moved(recording.rig, [1], lambda T: T @ turn(1, 0, 0))
    pipeline = Pipeline(recording.rig)
    warned = []
    inspectors = [Inspector(rig, Config(), real_time=real_time) for real_time in (False, True)]
    pipeline.callbacks += [inspector.add_tracks for inspector in inspectors]
    for measurement in recording:
        estimates = pipeline.add(measurement)
        if estimates:
            warned.append([bool(inspector.warnings) for inspector in inspectors])
        if warned and all(warned[-1]):
            break
    assert "cam1" in inspectors[0].warnings[0]
    assert inspectors[1].warnings == inspectors[0].warnings
    assert np.ptp(np.argmax(warned, axis=0)) < 10


@pytest.fixture
def front_pair(lap):
    rig, measurements = lap
    kept = [m for m in measurements if not isinstance(m, Frame) or m.camera < 2]
    return replace(rig, cameras=rig.cameras[:2]), kept


@pytest.mark.parametrize("shift_ms", [15, -120])
def test_the_imus_time_offset_is_measured_and_the_advice_corrects_it(front_pair, shift_ms):
    rig, measurements = front_pair
    measurements = with_imu(measurements, lambda s: {"t_ns": s.t_ns + shift_ms * 10**6})
    advice = figure(problems(measurements, rig)["Time offset", "IMU"], "to each")
    assert advice == pytest.approx(shift_ms / 1e3, abs=0.002)
    cameras = tuple(replace(camera, time_shift_ns=round(advice * 1e9)) for camera in rig.cameras)
    assert not problems(measurements, replace(rig, cameras=cameras))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda s: {"gyro": np.degrees(s.gyro)}, "degrees/s"),
        (lambda s: {"gyro": s.gyro * [1, -1, -1]}, "T_cam_imu"),
        (lambda s: {"accel": s.accel / 9.81}, "reports in g"),
    ],
)
def test_an_imu_in_other_units_or_axes_is_reported(front_pair, change, words):
    rig, measurements = front_pair
    assert words in problems(with_imu(measurements, change), rig)["Agreement", "IMU"]


def test_a_real_imu_is_checked_at_rest(shared):
    recording = open_recording(shared / "data/euroc-v101-still")
    in_g = with_imu(recording, lambda s: {"accel": s.accel / 9.81})
    assert "reports in g" in problems(in_g, recording.rig)["Agreement", "IMU"]
