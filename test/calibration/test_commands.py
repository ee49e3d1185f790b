"""`mcvo calibrate`, run through the command line."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import yaml
from calibration import boards

from benchmarks.calibration_flight import rear_pair_off, relative_errors
from benchmarks.calibration_papers import error
from mcvo.calibration.initial_rig import load_start
from mcvo.calibration.rig.layout import with_poses
from mcvo.calibration.targets.patterns import Chessboard
from mcvo.cli.main import main
from mcvo.formats.recordings.writers import write_bag
from mcvo.formats.rigs import load_rig, write_camchain
from mcvo.geometry.poses import exp, inverse
from mcvo.measurements import Frame
from mcvo.simulation import Flight, Gnss, Imu, Scenario, reference_rig


@pytest.fixture
def mcvo(monkeypatch, capsys):
    """Return a function that runs a command, and returns its exit status and its output."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["mcvo", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("eight")
    gnss = Gnss(noise=(0.01, 0.01, 0.01))
    rendered = Flight(Scenario(path="eight", duration=8, gnss=gnss, imu=Imu(time_shift=-0.02)))
    write_bag(folder, rendered.rig, rendered)
    return folder


def test_a_rendered_rig_is_corrected_and_can_be_run(mcvo, flight, tmp_path):
    true = load_rig(flight)
    start = tmp_path / "start.yaml"
    out = tmp_path / "new" / "rig.yaml"
    write_camchain(start, rear_pair_off(true))
    status, printed = mcvo("calibrate", "rig", flight, "--rig", start, "--out", out)
    assert status == 0
    assert "cam2 in cam0" in printed
    assert np.all(relative_errors(load_rig(out), true) < (0.05, 10))
    keys = yaml.safe_load(out.read_text())
    assert keys["cam3"]["pose_std"]["relative_to"] == "cam2"
    assert 0 < max(keys["cam2"]["pose_std"]["position_m"]) < 0.005
    assert 0 < keys["calibration"]["variance_factor"] < 2
    assert out.with_suffix(".html").read_text().count("<img") == 8
    assert mcvo("run", flight, "--rig", out, "--out", tmp_path / "run", "--no-imu")[0] == 0


def test_a_rendered_mount_is_found_from_a_rig_file_without_imu_or_gnss(mcvo, flight, tmp_path):
    true = load_rig(flight)
    start = tmp_path / "start.yaml"
    out = tmp_path / "mount.yaml"
    bare = replace(true, imu=None, antenna=np.zeros(3), T_body_ins=np.eye(4))
    write_camchain(start, with_poses(bare, inverse(true.T_body_cams[0]) @ true.T_body_cams))
    status, printed = mcvo("calibrate", "mount", flight, "--rig", start, "--out", out)
    assert status == 0
    assert "the IMU is taken to sit at cam0" in printed
    rig = load_rig(out)
    units = (inverse(each.T_body_cams[0]) @ each.T_body_ins for each in (rig, true))
    assert np.all(np.array(error(*units)) < (0.2, 30))
    assert error(rig.T_body_cams[0], true.T_body_cams[0])[0] < 0.2
    assert rig.cameras[0].time_shift_ns == pytest.approx(-20e6, abs=1e6)


def test_a_rotated_camera_of_a_real_car_is_recovered(mcvo, shared, tmp_path):
    folder = shared / "data/kitti-0039"
    start = tmp_path / "start.yaml"
    out = tmp_path / "rig.yaml"
    true = load_rig(folder)
    rotation = exp([*np.radians([0.6, 0.64, 0.48]), 0, 0, 0])
    write_camchain(start, with_poses(true, true.T_body_cams @ [np.eye(4), rotation]))
    status, printed = mcvo("calibrate", "rig", folder, "--rig", start, "--out", out)
    assert status == 0
    assert relative_errors(load_rig(out), true)[0] < 0.1
    assert "the motion is singular (planar)" in printed
    assert yaml.safe_load(out.read_text())["calibration"]["undetermined"] == ["cam1.baseline"]


def test_a_real_aprilgrid_gives_the_published_calibration(mcvo, shared, tmp_path):
    out = tmp_path / "lens.yaml"
    target = "aprilgrid:6x6:0.088:0.3"
    folder = shared / "data/euroc-aprilgrid"
    assert mcvo("calibrate", "lens", folder, "--target", target, "--out", out)[0] == 0
    rig = load_rig(out)
    assert rig.cameras[0].lens.parameters[:4] == pytest.approx(
        [461.16, 459.81, 365.9, 249.35], 0.01
    )
    assert rig.pairs[0].baseline == pytest.approx(0.110, abs=0.001)
    assert 0 < max(yaml.safe_load(out.read_text())["cam1"]["intrinsics_std"]) < 1


def test_a_start_may_lack_links_or_come_in_parts(tmp_path):
    rig = reference_rig()
    files = [tmp_path / f"{name}.yaml" for name in ("front", "rear", "all")]
    for file, cameras in zip(files, (rig.cameras[:2], rig.cameras[2:], rig.cameras), strict=True):
        write_camchain(file, replace(rig, cameras=cameras))
        keys = {k: v for k, v in yaml.safe_load(file.read_text()).items() if k.startswith("cam")}
        for name, camera in keys.items():
            del camera["T_cam_imu"]
            if name == "cam2":
                camera.pop("T_cn_cnm1", None)
        file.write_text(yaml.safe_dump(keys))
    for paths in (files[:2], files[2:]):
        start, is_placed = load_start(paths)
        assert not is_placed
        assert start.T_body_cams[2:] == pytest.approx(
            inverse(rig.T_body_cams[2]) @ rig.T_body_cams[2:]
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rig --fix cam7.x --duration 0.1", "there is no parameter 'cam7.x'"),
        ("rig --prior cam1.x", "write NAME=SIGMA"),
        ("rig --distance cam0,cam9=1", "name two of cam0 to cam3"),
        ("rig --start 100", "no images after --start 100"),
        ("rig --duration 0.1", "hardly moves"),
        ("mount --no-imu --no-gnss", "neither GNSS nor an IMU"),
        ("lens --target chessboard:9x6:0.03 --model tele", "choose one of kannala-brandt"),
    ],
)
def test_a_mistake_ends_in_one_line_and_no_file(mcvo, flight, tmp_path, arguments, message):
    status, printed = mcvo("calibrate", *arguments.split(), flight, "--out", tmp_path / "out.yaml")
    assert status == 1
    assert message in printed.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_an_earlier_calibration_is_not_overwritten(mcvo, flight):
    status, printed = mcvo("calibrate", "rig", flight, "--out", flight / "camchain.yaml")
    assert status == 1
    assert "add --force" in printed


def test_cameras_in_a_bag_that_share_no_view_get_a_file_each(mcvo, tmp_path):
    camera = reference_rig().cameras[0]
    target = Chessboard(8, 6, 0.05, 0.05)
    poses = boards.board_poses(target, 6, 40, np.random.default_rng(0))
    images = list(boards.images(replace(camera, T_body_cam=np.eye(4)), target, poses))
    frames = [Frame((k + 1) * 10**9, k // 6, image) for k, image in enumerate(2 * images)]
    write_bag(tmp_path / "in", reference_rig(2), frames)
    options = "--target", "chessboard:8x6:0.05", "--out", tmp_path / "lens.yaml"
    status, printed = mcvo("calibrate", "lens", tmp_path / "in" / "bag", *options)
    assert status == 0
    assert "share no view" in printed
    start, is_placed = load_start([tmp_path / "lens.yaml", tmp_path / "lens-2.yaml"])
    assert not is_placed
    assert [each.topic for each in start.cameras] == ["/cam0/image_raw", "/cam1/image_raw"]
    assert start.cameras[1].lens.fx == pytest.approx(camera.lens.fx, rel=0.01)
