"""`mcvo check`, and the same warnings from `mcvo run`."""

import json

import pytest
from mistakes import moved, turn, with_inverted_pair

from mcvo.formats.rigs import write_camchain

RECORDINGS = [
    "euroc-aprilgrid",
    "euroc-mh01",
    "euroc-v101-sparse",
    "euroc-v101-still",
    "fisheye-chessboard",
    "hilti-5cam-still",
    "kitti-0039",
    "kitti-05",
]


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_real_recording_has_no_problems(mcvo, shared, name):
    outcome = mcvo("check", shared / "data" / name, "--seconds", 2)
    assert (outcome.status, outcome.out.splitlines()[-1]) == (0, "No problems found.")
    assert "Exposure" in outcome.out


def test_a_problem_comes_last_and_sets_the_exit_status(mcvo, recording, flight):
    rig = recording.parent / "inverted.yaml"
    write_camchain(rig, with_inverted_pair(flight.rig))
    outcome = mcvo("check", recording, "--rig", rig, "--start", 0.5)
    problem, _, total = outcome.out.splitlines()[-3:]
    assert (outcome.status, total) == (1, "1 problem found.")
    assert problem.split()[:3] == ["PROBLEM", "Stereo", "cam0+cam1"]
    assert "inverted" in problem


def test_a_late_start_or_a_bag_without_images_is_rejected(mcvo, recording, shared):
    assert "lasts 1.1 s" in mcvo("check", recording, "--start", 5).err
    assert "has no Image" in mcvo("check", shared / "data/ros1-gps-imu").err.splitlines()[-1]


def test_run_gives_the_same_warning_and_keeps_it(mcvo, recording, flight, tmp_path):
    askew = moved(flight.rig, [1], lambda T: T @ turn(0, 0, 1))
    write_camchain(tmp_path / "askew.yaml", askew)
    outcome = mcvo("run", recording, "--rig", "askew.yaml", "--out", "out")
    warnings = json.loads((tmp_path / "out/summary.json").read_text())["warnings"]
    (warning,) = (text for text in warnings if text.startswith("cam0+cam1: epipolar error"))
    assert "turned by 1.0 degrees" in warning
    assert outcome.err.count(warning) == 1
    assert "turned by 1.0 degrees" in (tmp_path / "out/report.html").read_text()
