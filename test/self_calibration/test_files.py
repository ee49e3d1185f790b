"""refined-rig.yaml, the deviations in a camchain, and what the summary and the report say."""

import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from flights import flight, run, tracks

from benchmarks.self_calibration import turned
from mcvo.config import Config
from mcvo.formats.rigs import load_rig, write_camchain
from mcvo.formats.run_folder import RunFolder, read_run
from mcvo.self_calibration import SensorModel
from mcvo.self_calibration.priors import stated_sigmas
from mcvo.simulation import Imu

FLIGHT = flight(3.0, Imu())


@pytest.fixture(scope="module")
def result():
    return run(turned(FLIGHT.rig, np.array([0.0, 0.0, 0.8])), tracks(FLIGHT))[1]


def write_run(result, path, if_taken="refuse"):
    with RunFolder(path, Config(), if_taken) as folder:
        return folder.write(result)


def test_the_refined_rig_loads_with_the_estimate_and_its_deviations(result, tmp_path):
    write_run(result, tmp_path)
    rig = load_rig(tmp_path / "refined-rig.yaml")
    pair = np.linalg.solve(*rig.T_body_cams[:2])
    true_pair = np.linalg.solve(*FLIGHT.rig.T_body_cams[:2])
    assert pair == pytest.approx(true_pair, abs=5e-4)
    stated = stated_sigmas(SensorModel(rig))
    known = np.isfinite(stated)
    assert known.sum() == 4 * 11
    assert stated[known] == pytest.approx(result.calibration.final.sigmas[known], rel=0.01)


def test_the_summary_and_the_report_say_which_camera_moved_and_how_far(result, tmp_path):
    write_run(result, tmp_path)
    changes = json.loads((tmp_path / "summary.json").read_text())["calibration"]
    assert [change["moved"] for change in changes] == [False, True, False, False]
    assert changes[1]["rotation_deg"] == pytest.approx(0.8, abs=0.03)
    assert read_run(tmp_path).summary.calibration[1].camera == "cam1"
    assert any(line.startswith("cam1 is turned by 0.8") for line in result.warnings)
    assert "cam1, moved" in (tmp_path / "report.html").read_text()


def test_a_run_never_replaces_the_file_that_it_was_given(result, tmp_path):
    write_run(result, tmp_path)
    given = tmp_path / "refined-rig.yaml"
    before = given.read_bytes()
    _, second_result = run(load_rig(given), tracks(FLIGHT))
    summary = write_run(second_result, tmp_path, if_taken="replace")
    assert given.read_bytes() == before
    assert load_rig(tmp_path / "refined-rig-2.yaml").cameras
    assert "refined-rig-2.yaml" in summary.warnings[-1]


def test_the_deviations_of_a_released_calibration_are_read(shared):
    stated = stated_sigmas(SensorModel(load_rig(shared / "released/calibrated-camchain.yaml")))
    assert np.isnan(stated[0, :6]).all()
    assert np.degrees(stated[3, :3]) == pytest.approx(np.hypot(0.00109, 0.00109), rel=0.01)
    assert stated[2, 3:6] == pytest.approx([0.000114, 0.00019, 0.000168])
    assert stated[0, 6:10] == pytest.approx([0.00189, 0.00291, 0.0047, 0.0041])


def load_sigmas_with(tmp_path, **keys):
    write_camchain(tmp_path / "rig.yaml", FLIGHT.rig, {"cam1": keys})
    return load_rig(tmp_path / "rig.yaml").cameras[1].sigmas


def test_zero_and_infinite_deviations_are_read_as_unstated(tmp_path):
    pose_std = {"relative_to": "cam0", "rotation_deg": [0, np.inf, 0.1], "position_m": 0.002}
    sigmas = load_sigmas_with(tmp_path, pose_std=pose_std)
    assert sigmas.link == pytest.approx(
        [np.nan, np.nan, np.radians(0.1), *[0.002] * 3], nan_ok=True
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"intrinsics_std": [1, 2]},
        {"intrinsics_std": "small"},
        {"timeshift_cam_imu_std": -1},
        {"pose_std": 0.1},
        {"pose_std": {"relative_to": "cam9", "rotation_deg": 0.1}},
    ],
)
def test_a_wrong_deviation_is_named_and_the_rig_still_loads(tmp_path, caplog, keys):
    sigmas = load_sigmas_with(tmp_path, **keys)
    assert np.isnan([*sigmas.link, *sigmas.intrinsics, sigmas.time_shift]).all()
    assert f"cam1.{next(iter(keys))}" in caplog.text


def test_deviations_keep_their_cameras_when_files_are_joined(result, tmp_path):
    write_run(result, tmp_path)
    rig = load_rig(tmp_path / "refined-rig.yaml")
    front = replace(rig, cameras=rig.cameras[:2])
    for name in "ab":
        write_camchain(tmp_path / f"{name}.yaml", front)
    write_camchain(tmp_path / "both.yaml", load_rig(tmp_path / "a.yaml", tmp_path / "b.yaml"))
    content = yaml.safe_load((tmp_path / "both.yaml").read_text())
    parents = [content[f"cam{camera}"]["pose_std"]["relative_to"] for camera in range(4)]
    assert parents == ["imu", "cam0", "imu", "cam2"]
