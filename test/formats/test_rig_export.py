"""Rigs exported for Kalibr, OpenVINS and Basalt, checked against what their readers require."""

import json
import math
import re
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml

from mcvo.errors import InputError
from mcvo.formats.rig_export import export_rig
from mcvo.formats.rigs import load_rig
from mcvo.geometry.poses import inverse
from mcvo.rig import ImuModel, models
from mcvo.simulation import reference_rig

NOISE = [
    f"{sensor}_{term}"
    for sensor in ("gyroscope", "accelerometer")
    for term in ("noise_density", "random_walk")
]
LENSES = {
    "pinhole": models.Pinhole(460, 458, 370, 245),
    "radtan": models.Pinhole(460, 458, 370, 245, (-0.28, 0.07, 2e-4, 1e-05, 0.0)),
    "rational": models.Pinhole(460, 458, 370, 245, (0.3, 0.02, 1e-4, 0, 0, 0.6, 0.05, 0.001)),
    "kannala-brandt": models.KannalaBrandt(233, 234, 375, 240, (0.003, -0.002, 0, 0)),
    "unified": models.Unified(700, 701, 375, 240, (1.7, -0.1, 0.05, 1e-4, 0)),
    "double-sphere": models.DoubleSphere(200, 201, 375, 240, (-0.2, 0.58)),
    "eucm": models.ExtendedUnified(250, 251, 375, 240, (0.62, 1.05)),
    "fov": models.FieldOfView(300, 301, 375, 240, (0.93,)),
    "narrow fov": models.FieldOfView(500, 501, 375, 240, (0.3,)),
    "scaramuzza": models.Scaramuzza(260, 261, 375, 240, (1e-4, 0, 0, -0.33, 0.01, -0.02)),
    "chebyshev": models.Chebyshev(240, 241, 375, 240, (2e-4, 0, 1e-4, 0, 3e-4, 0)),
}
EXACT = {
    "kalibr": {"pinhole", "radtan", "kannala-brandt", "unified", "double-sphere", "eucm", "fov"},
    "openvins": {"pinhole", "radtan", "kannala-brandt"},
    "basalt": {"pinhole", "radtan", "rational", "kannala-brandt", "double-sphere", "eucm"},
}


def check_kalibr(chain_path, imu_path=None):
    chain = yaml.safe_load(chain_path.read_text())
    assert list(chain) == [f"cam{i}" for i in range(len(chain))]
    for index, camera in enumerate(chain.values()):
        kind = camera["camera_model"], camera["distortion_model"]
        counts = len(camera["intrinsics"]), len(camera["distortion_coeffs"])
        assert {
            ("pinhole", "radtan"): (4, 4),
            ("pinhole", "equidistant"): (4, 4),
            ("pinhole", "fov"): (4, 1),
            ("omni", "radtan"): (5, 4),
            ("eucm", "none"): (6, 0),
            ("ds", "none"): (6, 0),
        }[kind] == counts
        assert all(type(value) is float for value in camera["distortion_coeffs"])
        assert all(type(value) is float and value >= 0 for value in camera["intrinsics"][-4:])
        first, second = camera["intrinsics"][:2]
        assert {"omni": first >= 0, "eucm": 0 <= first < 1, "ds": 0 <= second < 1}.get(kind[0], 1)
        assert kind[1] != "fov" or 0.5 <= camera["distortion_coeffs"][0] <= 1.5
        assert [type(side) for side in camera["resolution"]] == [int, int]
        assert type(camera["rostopic"]) is str
        assert all(other < len(chain) for other in camera["cam_overlaps"])
        assert index == 0 or np.shape(camera["T_cn_cnm1"]) == (4, 4)
        assert imu_path is None or type(camera["timeshift_cam_imu"]) is float
    if imu_path:
        imu = yaml.safe_load(imu_path.read_text())
        assert all(imu[key] > 0 for key in [*NOISE, "update_rate"])
        assert type(imu["rostopic"]) is str


def numbers(node):
    if node.isSeq():
        return [numbers(node.at(i)) for i in range(node.size())]
    assert node.isReal() or node.isInt()
    return node.real()


def check_openvins(chain_path, imu_path):
    """Read with FileStorage as OpenVINS does, and project with OpenCV's own lens models."""
    assert chain_path.read_text().startswith("%YAML:1.0\n")
    chain = cv2.FileStorage(str(chain_path), cv2.FILE_STORAGE_READ)
    for index, camera in enumerate(load_rig(chain_path).cameras):
        node = chain.getNode(f"cam{index}")
        fx, fy, cx, cy = numbers(node.getNode("intrinsics"))
        K = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
        D = np.array(numbers(node.getNode("distortion_coeffs"))[:4])
        is_fisheye = node.getNode("distortion_model").string() == "equidistant"
        project = cv2.fisheye.projectPoints if is_fisheye else cv2.projectPoints
        rays = camera.sample_rays[camera.sample_rays[:, 2] > 0.02]
        pixels = project(rays[None], np.zeros(3), np.zeros(3), K, D)[0].reshape(-1, 2)
        np.testing.assert_allclose(pixels, camera.lens.pixels_of(rays), atol=1e-6)
        np.testing.assert_allclose(numbers(node.getNode("T_imu_cam")), camera.T_body_cam, atol=1e-9)
        assert numbers(node.getNode("resolution")) == [camera.width, camera.height]
        assert round(numbers(node.getNode("timeshift_cam_imu")) * 1e9) == camera.time_shift_ns
        assert node.getNode("rostopic").string() == camera.topic
    storage = cv2.FileStorage(str(imu_path), cv2.FILE_STORAGE_READ)
    imu = storage.getNode("imu0")
    assert all(numbers(imu.getNode(key)) > 0 for key in NOISE)
    for key in ("Tw", "Ta", "R_IMUtoACC", "R_IMUtoGYRO"):
        assert numbers(imu.getNode(key)) == np.eye(3).tolist()
    assert numbers(imu.getNode("Tg")) == np.zeros((3, 3)).tolist()
    assert imu.getNode("model").string() == "kalibr"
    assert imu.getNode("rostopic").isString()


def check_basalt(path):
    rig = json.loads(path.read_text())["value0"]
    sizes = {"calib_accel_bias": 9, "calib_gyro_bias": 12, "vignette": 0}
    sizes |= {f"{s}_{term}_std": 3 for s in ("accel", "gyro") for term in ("noise", "bias")}
    assert {key: len(rig[key]) for key in sizes} == sizes
    assert type(rig["cam_time_offset_ns"]) is int
    assert rig["imu_update_rate"] > 0
    for T, lens, size in zip(rig["T_imu_cam"], rig["intrinsics"], rig["resolution"], strict=True):
        assert " ".join(T) == "px py pz qx qy qz qw"
        assert math.hypot(*list(T.values())[3:]) == pytest.approx(1, abs=1e-12)
        assert [type(side) for side in size] == [int, int]
        assert " ".join(lens["intrinsics"]) == "fx fy cx cy" + {
            "pinhole": "",
            "kb4": " k1 k2 k3 k4",
            "ds": " xi alpha",
            "eucm": " alpha beta",
            "pinhole-radtan8": " k1 k2 p1 p2 k3 k4 k5 k6 rpmax",
        }.get(lens["camera_type"])


CHECKS = {"kalibr": check_kalibr, "openvins": check_openvins, "basalt": check_basalt}


def converted(rig, tool, folder):
    """Export and check a tool's files, and return the rig read back from them and the notes."""
    export = export_rig(rig, tool, folder / ("rig.json" if tool == "basalt" else "rig.yaml"))
    export.write()
    CHECKS[tool](*export.files)
    return load_rig(*export.files), "\n".join(export.notes)


def check_cameras(rig, reloaded, notes):
    """Assert that each ray in the body frame keeps its pixel, as closely as the notes state."""
    for camera, other in zip(rig.cameras, reloaded.cameras, strict=True):
        T_other_camera = inverse(other.T_body_cam) @ camera.T_body_cam
        np.testing.assert_allclose(T_other_camera[:3, 3], 0, atol=1e-9)
        rays = camera.sample_rays[camera.sample_rays[:, 2] > 0.02]
        residuals = other.lens.pixels_of(rays @ T_other_camera[:3, :3].T) - camera.lens.pixels_of(
            rays
        )
        stated = re.search(rf"{camera.name}: .* residual (\S+) px RMS", notes)
        limit = 1.3 * float(stated[1]) + 0.01 if stated else 1e-6
        assert np.sqrt(np.mean(np.sum(residuals**2, axis=1))) < limit


def with_lens(lens):
    rig = reference_rig(2)
    return replace(rig, cameras=(replace(rig.cameras[0], lens=lens),))


@pytest.mark.parametrize("tool", CHECKS)
@pytest.mark.parametrize("name", LENSES)
def test_each_lens_is_kept_or_fitted(name, tool, tmp_path):
    rig = with_lens(LENSES[name])
    reloaded, notes = converted(rig, tool, tmp_path)
    check_cameras(rig, reloaded, notes)
    assert ("fitted" not in notes) == (name in EXACT[tool])
    assert "turned" not in notes


@pytest.mark.parametrize("tool", CHECKS)
def test_poses_noise_and_time_shift_survive_a_round_trip(tool, tmp_path):
    rig = reference_rig(4)
    rig = replace(rig, cameras=tuple(replace(c, time_shift_ns=-20_000) for c in rig.cameras))
    reloaded, notes = converted(rig, tool, tmp_path)
    check_cameras(rig, reloaded, notes)
    np.testing.assert_allclose(reloaded.T_body_cams, rig.T_body_cams, atol=1e-12)
    assert replace(reloaded.imu, topic=None) == replace(rig.imu, topic=None)
    assert [camera.time_shift_ns for camera in reloaded.cameras] == [-20_000] * 4
    assert "dropped: the time shift" not in notes
    assert "default IMU noise" not in notes
    assert ("past 180 degrees" in notes) == (tool != "basalt")
    assert ("add -0.02 ms to the images' stamps" in notes) == (tool == "basalt")


def test_a_tilted_sensor_is_fitted_with_a_rotation_of_the_camera(tmp_path):
    rig = with_lens(models.Pinhole(460, 458, 370, 245, (*[0.0] * 12, 0.01, 0.03)))
    reloaded, notes = converted(rig, "openvins", tmp_path)
    assert "with the camera turned by" in notes
    check_cameras(rig, reloaded, notes)


@pytest.mark.parametrize("tool", CHECKS)
def test_a_poor_fit_is_refused(tool, tmp_path):
    sheared = models.Scaramuzza(260, 261, 375, 240, (0.03, 0.03, 0, -0.33))
    with pytest.raises(InputError, match=r"cam0: no lens model of .* leaves \d+\.\d\d px RMS"):
        export_rig(with_lens(sheared), tool, tmp_path / "rig")


def test_a_fit_leaves_out_what_is_masked(tmp_path):
    rig = with_lens(models.Scaramuzza(260, 261, 375, 240, (0.004, 0.004, 0, -0.33)))
    mask = np.zeros((480, 752), bool)
    with pytest.raises(InputError, match="no lens model"):
        export_rig(rig, "openvins", tmp_path / "rig.yaml")
    with pytest.raises(InputError, match="too little of the image"):
        converted(replace(rig, cameras=(replace(rig.cameras[0], mask=mask),)), "basalt", tmp_path)
    mask[170:310, 300:450] = True
    masked = replace(rig, cameras=(replace(rig.cameras[0], mask=mask),))
    assert "fitted" in converted(masked, "openvins", tmp_path)[1]


@pytest.mark.parametrize("tool", CHECKS)
def test_notes_name_the_dropped_and_assumed_values(tool, tmp_path):
    rig = reference_rig(2)
    left = replace(rig.cameras[0], topic="/both", crop=(0, 0, 752, 480), readout=0.02)
    right = replace(rig.cameras[1], topic="/both", crop=(752, 0, 752, 480), time_shift_ns=10**6)
    right = replace(right, mask=np.ones((480, 752), bool))
    reloaded, notes = converted(replace(rig, cameras=(left, right), imu=ImuModel()), tool, tmp_path)
    for lost in ("the crop of cam0, cam1", "the mask of cam1", "gnss.antenna", "gnss.T_body_ins"):
        assert f"dropped: {lost}" in notes
    assert ("the time shift of cam1, up to 1 ms" in notes) == (tool != "kalibr")
    assert ("the line_delay of cam0" in notes) == (reloaded.cameras[0].readout == 0)
    assert ("an IMU rate of 200 Hz" in notes) == (reloaded.imu.rate_hz == 200)
    assert ("/cam1/image_raw for cam1, /imu for the IMU" in notes) == (tool != "basalt")
    assert "default IMU noise" in notes
    assert "/both" not in {camera.topic for camera in reloaded.cameras}


@pytest.mark.parametrize("tool", ["kalibr", "basalt"])
def test_a_rig_without_an_imu_gains_none(tool, tmp_path):
    rig = replace(reference_rig(2), imu=None)
    reloaded, notes = converted(rig, tool, tmp_path)
    assert reloaded.imu is None
    assert "dropped: the body frame" in notes
    T_first_cams = inverse(rig.T_body_cams[0]) @ rig.T_body_cams
    np.testing.assert_allclose(reloaded.T_body_cams, T_first_cams, atol=1e-12)


def test_a_rig_that_a_tool_cannot_load_is_refused(tmp_path):
    with pytest.raises(InputError, match="OpenVINS needs an IMU"):
        export_rig(replace(reference_rig(2), imu=None), "openvins", tmp_path / "rig.yaml")
    with pytest.raises(InputError, match="negative principal point"):
        export_rig(with_lens(models.Pinhole(900, 900, -5, 240)), "kalibr", tmp_path / "rig.yaml")


@pytest.mark.parametrize(
    ("file", "tool"),
    [
        ("basalt/reverb-g2-radtan8.json", "openvins"),
        ("basalt/tumvi-2cam-ds.json", "kalibr"),
        ("kalibr/robot-head-3cam-ds-and-radtan-camchain.yaml", "basalt"),
        ("kalibr/viper-1cam-omni-radtan-imucam.yaml", "openvins"),
        ("openvins/hilti2022-4cam-equi.yaml", "kalibr"),
        ("ocamcalib/fisheye-640x480-calib_results.txt", "kalibr"),
    ],
)
def test_real_rigs_are_converted(file, tool, shared, tmp_path):
    rig = load_rig(shared / "calibration-files" / file)
    check_cameras(rig, *converted(rig, tool, tmp_path))
