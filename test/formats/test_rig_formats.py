"""One pair, written by each tool's own conventions, and read back."""

import json

import cv2
import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

from mcvo.cli.main import app
from mcvo.errors import InputError
from mcvo.formats.rigs import camera_info, load_rig
from mcvo.formats.rigs.section import Section
from mcvo.geometry.poses import inverse, pose

K = np.array([[400.0, 0, 322], [0, 401, 238], [0, 0, 1]])
RADTAN = [-0.2, 0.05, 0.001, -0.002, 0.01]
FISHEYE = [0.01, -0.004, 0.002, -0.0005]
ROTATION = [0.01, -0.02, 0.015]
T_RIGHT_LEFT = pose(Rotation.from_rotvec(ROTATION).as_matrix(), (-0.12, 0.002, -0.003))
T_IMU_LEFT = pose(Rotation.from_rotvec([0.1, 1.5, -0.2]).as_matrix(), (0.03, 0.01, -0.02))
T_IMU_CAMS = [T_IMU_LEFT, T_IMU_LEFT @ inverse(T_RIGHT_LEFT)]


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        text = (
            content if isinstance(content, str) else json.dumps(content, default=np.ndarray.tolist)
        )
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def assert_is_the_pair(rig, atol=1e-9):
    T_right_left = inverse(rig.T_body_cams[1]) @ rig.T_body_cams[0]
    np.testing.assert_allclose(T_right_left, T_RIGHT_LEFT, atol=atol)


def fisheye_infos():
    """Return the camera_info fields that ROS's calibrator writes for a fisheye pair."""
    D = np.array(FISHEYE)
    R = T_RIGHT_LEFT[:3, :3].copy()
    T = T_RIGHT_LEFT[:3, 3].copy()
    lenses = [K, K * [[1.02], [1.02], [1]]]
    R1, R2, P1, P2, _ = cv2.fisheye.stereoRectify(
        lenses[0], D, lenses[1], D, (640, 480), R, T, flags=cv2.CALIB_ZERO_DISPARITY
    )
    infos = []
    for matrix, rotation, P in zip(lenses, (R1, R2), (P1, P2), strict=True):
        P[:, :3] = matrix @ rotation
        infos.append({"width": 640, "height": 480, "K": matrix, "D": D, "R": rotation, "P": P})
    return infos


def ost(infos):
    titles = {"K": "camera matrix", "D": "distortion", "R": "rectification", "P": "projection"}
    lines = []
    for info in infos:
        lines += ["[image]", "width", "640", "height", "480", "[stereo]"]
        for key, title in titles.items():
            lines += [title, " ".join(f"{value:f}" for value in np.ravel(info[key]))]
    return "\n".join(lines)


@pytest.mark.parametrize("as_ost", [False, True])
def test_the_baseline_of_ros_fisheyes_is_recovered(as_ost, write, tmp_path, caplog):
    if as_ost:
        write("ost.txt", ost(fisheye_infos()))
    else:
        for side, info in zip(("left", "right"), fisheye_infos(), strict=True):
            write(f"{side}.yaml", info | {"distortion_model": "equidistant"})
    rig = load_rig(tmp_path)
    assert [camera.lens.name for camera in rig.cameras] == ["kannala-brandt"] * 2
    assert_is_the_pair(rig, atol=1e-5)
    (warning,) = caplog.messages
    assert "0.1201 m holds only if its scale slider was left at 0" in warning


def test_a_fisheye_rectified_by_the_overwritten_projection_agrees_with_opencvs_map(tmp_path):
    info = fisheye_infos()[1]
    fields = {key: np.ravel(value).tolist() for key, value in info.items()}
    section = Section(tmp_path, fields | {"width": 640, "height": 480})
    raw = camera_info.raw_camera(section)
    rectified = camera_info.rectified_camera(section)
    u, v = cv2.fisheye.initUndistortRectifyMap(*(info[k] for k in "KDRP"), (640, 480), cv2.CV_32FC1)
    rays, _ = rectified.unproject(np.array([[100.0, 50.0]]))
    R = (inverse(raw.T_body_cam) @ rectified.T_body_cam)[:3, :3]
    np.testing.assert_allclose(raw.project(rays @ R.T)[0][0], (u[50, 100], v[50, 100]), atol=0.01)


@pytest.mark.parametrize(
    ("keys", "lens"),
    [
        ({"distortion_coefficients": RADTAN}, "pinhole"),
        ({"distortion_coefficients": RADTAN[:4], "distortion_model": ""}, "pinhole"),
        ({"distortion_coefficients": FISHEYE, "fisheye_model": 1}, "kannala-brandt"),
    ],
)
def test_the_model_of_a_camera_info_without_one_is_inferred(keys, lens, write):
    info = {"image_width": 640, "image_height": 480, "camera_matrix": K, **keys}
    (camera,) = load_rig(write("a.yaml", info)).cameras
    assert camera.lens.name == lens
    assert list(camera.lens.coefficients) == keys["distortion_coefficients"]


@pytest.mark.parametrize(
    ("bf", "in_projection", "warns"), [(48, 48, False), (48, 0, False), (48, 200, True)]
)
def test_orbslams_baseline_is_that_of_camera_bf(bf, in_projection, warns, write, caplog):
    keys = {"Camera.fx": 400, "Camera.bf": bf}
    for side, shift in (("LEFT", 0), ("RIGHT", -in_projection)):
        P = np.column_stack([K, [shift, 0, 0]])
        info = {"width": 640, "height": 480, "K": K, "D": RADTAN, "R": np.eye(3), "P": P}
        keys |= {f"{side}.{key}": value for key, value in info.items()}
    assert load_rig(write("a.yaml", keys)).pairs[0].baseline == pytest.approx(0.12)
    assert ("Camera.bf gives a baseline of 0.1200 m, but RIGHT.P gives 0.5" in caplog.text) == warns


def test_orbslams_rectified_camera_has_no_distortion(write, caplog):
    lens = {"fx": 400, "fy": 400, "cx": 320, "cy": 240, "k1": -0.2}
    keys = {"Camera.type": "Rectified", "Camera.width": 640, "Camera.height": 480, "Stereo.b": 0.1}
    rig = load_rig(write("a.yaml", keys | {f"Camera1.{key}": value for key, value in lens.items()}))
    assert [any(camera.lens.coefficients) for camera in rig.cameras] == [False, False]
    assert "Camera1.k1 and the other distortion keys are ignored" in caplog.text


def test_kimeras_time_shift_reaches_every_camera(write, tmp_path):
    for side, T in zip(("Left", "Right"), T_IMU_CAMS, strict=True):
        camera = {"T_BS": T, "resolution": [640, 480], "intrinsics": [400, 401, 322, 238]}
        write(f"{side}CameraParams.yaml", camera)
    imu = {"T_BS": np.eye(4), "gyroscope_noise_density": 1e-4, "imu_time_shift": 0.02}
    write("ImuParams.yaml", imu)
    rig = load_rig(tmp_path)
    assert [camera.time_shift_ns for camera in rig.cameras] == [20_000_000] * 2
    assert_is_the_pair(rig)


@pytest.mark.parametrize(("estimate", "has_imu"), [(1, True), (2, False)])
def test_vins_with_an_unknown_mount_has_no_imu(estimate, has_imu, write, caplog):
    lens = {"model_type": "PINHOLE", "image_width": 640, "image_height": 480}
    lens["projection_parameters"] = {"fx": 400, "fy": 401, "cx": 322, "cy": 238}
    lens["distortion_parameters"] = dict.fromkeys(("k1", "k2", "p1", "p2"), 0)
    write("lens.yaml", lens)
    keys = {"estimate_extrinsic": estimate}
    for index, T in enumerate(T_IMU_CAMS):
        keys |= {f"cam{index}_calib": "lens.yaml", f"body_T_cam{index}": T}
    rig = load_rig(write("config.yaml", keys))
    assert_is_the_pair(rig)
    assert bool(rig.imu) == has_imu == ("mount is unknown" not in caplog.text)


def test_an_okvis_config_gives_its_tracked_cameras_and_its_imu(write, caplog):
    common = {"image_dimension": [640, 480], "focal_length": [400, 401]}
    common |= {"principal_point": [322, 238], "distortion_coefficients": FISHEYE}
    cameras = [
        common | {"T_SC": T_IMU_CAMS[0], "distortion_type": "equidistant"},
        common | {"T_SC": T_IMU_CAMS[1], "cam_model": "eucm", "eucm_parameters": [0.6, 1.1]},
        common | {"T_SC": np.eye(4), "slam_use": "none"},
    ]
    keys = {"cameras": cameras, "camera_parameters": {"image_delay": 0.002}}
    keys["imu_parameters"] = {"use": True, "sigma_g_c": 0.003, "T_BS": T_RIGHT_LEFT}
    rig = load_rig(write("okvis.yaml", keys))
    np.testing.assert_allclose(rig.T_body_cams, T_IMU_CAMS, atol=1e-9)
    assert [camera.lens.name for camera in rig.cameras] == ["kannala-brandt", "eucm"]
    assert (rig.cameras[1].time_shift_ns, rig.imu.gyro_noise) == (-2_000_000, 0.003)
    assert "cameras.2.slam_use is 'none'" in caplog.text
    keys["imu_parameters"]["use"] = "false"
    assert load_rig(write("okvis.yaml", keys)).imu is None


def depthai_link(socket, T_target_source):
    centimetres = dict(zip("xyz", 100 * T_target_source[:3, 3], strict=True))
    R = T_target_source[:3, :3]
    return {"toCameraSocket": socket, "rotationMatrix": R, "translation": centimetres}


def test_a_depthai_calibration_gives_its_linked_cameras_and_its_imu(write, caplog):
    T_rgb_right = pose(None, (0.04, 0, 0))
    common = {"width": 640, "height": 480, "intrinsicMatrix": K, "cameraType": 0}
    common["distortionCoeff"] = RADTAN + [0.0] * 9
    fisheye = {"cameraType": 1, "distortionCoeff": FISHEYE + [0.0] * 10}
    cameras = [
        [0, common | fisheye | {"extrinsics": {"toCameraSocket": -1, "rotationMatrix": []}}],
        [2, common | {"extrinsics": depthai_link(0, T_rgb_right)}],
        [1, common | {"extrinsics": depthai_link(2, T_RIGHT_LEFT)}],
        [3, common],
    ]
    T_rgb_imu = T_rgb_right @ inverse(T_IMU_CAMS[1])
    keys = {"cameraData": cameras, "imuExtrinsics": depthai_link(0, T_rgb_imu)}
    rig = load_rig(write("calib.json", keys))
    assert [camera.name for camera in rig.cameras] == ["left", "right", "rgb"]
    np.testing.assert_allclose(rig.T_body_cams, [*T_IMU_CAMS, inverse(T_rgb_imu)], atol=1e-9)
    assert rig.imu
    assert rig.cameras[2].lens.coefficients == tuple(FISHEYE)
    assert "links cam_d to no camera" in caplog.text
    keys["imuExtrinsics"]["rotationMatrix"] = np.zeros((3, 3))
    assert load_rig(write("calib.json", keys)).imu is None


def zed_file():
    lines = ["[STEREO]", "BaseLine=120", "TY=2", "TZ=-3"]
    for mode in ("HD", "VGA"):
        names = ("RX", "CV", "RZ")
        lines += [f"{name}_{mode}={value}" for name, value in zip(names, ROTATION, strict=True)]
    for mode, focal, cx, cy in (("HD", 700, 640, 360), ("VGA", 350, 336, 188)):
        for side in ("LEFT", "RIGHT"):
            lines += [f"[{side}_CAM_{mode}]", f"fx={focal}", f"fy={focal}", f"cx={cx}", f"cy={cy}"]
            lines += ["k1=-0,17", "k2 = 0.025", "p1=0", "p2=0"]
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("size", "width", "focal"),
    [(None, 1280, 700), ((672, 376), 672, 350), ((1344, 376), 672, 350), ((2560, 720), 1280, 700)],
)
def test_a_zed_is_read_at_the_size_of_its_images(size, width, focal, write, caplog):
    rig = load_rig(write("SN1.conf", zed_file()), image_size=size)
    assert_is_the_pair(rig)
    assert [(camera.width, camera.lens.fx) for camera in rig.cameras] == [(width, focal)] * 2
    assert rig.cameras[0].lens.coefficients[:2] == (-0.17, 0.025)
    assert ("--image-size" in caplog.text) == (size is None)


def test_a_zeds_newer_distortion_is_preferred(write):
    rational = "\n[LEFT_DISTO]\nk1=0.1\nk2=0.2\nk3=0.03\nk4=0.4\nk5=0.05\nk6=0.06\np1=0.001\np2=0"
    fisheye = "\n[RIGHT_DISTO]\nk1=0.01\nk2=0.02\nk3=0.003\nk4=0.004"
    left, right = load_rig(write("SN1.conf", zed_file() + rational + fisheye)).cameras
    assert left.lens.coefficients == (0.1, 0.2, 0.001, 0, 0.03, 0.4, 0.05, 0.06)
    assert right.lens.name == "kannala-brandt"


def test_a_size_that_no_mode_of_a_zed_has_is_refused(write):
    with pytest.raises(InputError, match=r"1280x720, 672x376, but not 640x360; .* --image-size"):
        load_rig(write("SN1.conf", zed_file()), image_size=(640, 360))


@pytest.fixture
def opencv_files(tmp_path):
    """The two files as OpenCV's sample writes them, with squares of 25 mm as the unit."""
    D = np.array([RADTAN])
    extrinsics = {"R": T_RIGHT_LEFT[:3, :3].copy(), "T": T_RIGHT_LEFT[:3, 3:] / 0.025}
    files = {"intrinsics.yml": {"M1": K, "D1": D, "M2": K, "D2": D}, "extrinsics.yml": extrinsics}
    for name, matrices in files.items():
        storage = cv2.FileStorage(str(tmp_path / name), cv2.FILE_STORAGE_WRITE)
        for key, matrix in matrices.items():
            storage.write(key, matrix)
        storage.release()
    return [tmp_path / name for name in files]


def test_opencvs_sample_is_converted_once_size_and_unit_are_given(opencv_files, tmp_path):
    out = tmp_path / "out.yaml"
    command = ["rig", "convert", *map(str, opencv_files), "--out", str(out)]
    refusal = str(CliRunner().invoke(app, command).exception)
    assert "the image size or the unit of T, which is 4.802 long" in refusal
    assert "--image-size WxH --unit LENGTH" in refusal
    command += ["--image-size", "640x480", "--unit"]
    assert "--unit is '25'; expected m, cm" in str(
        CliRunner().invoke(app, [*command, "25"]).exception
    )
    assert CliRunner().invoke(app, [*command, "25mm"]).exit_code == 0
    assert_is_the_pair(load_rig(out))
    assert yaml.safe_load(out.read_text())["cam1"]["distortion_coeffs"] == RADTAN


def test_one_of_opencvs_files_finds_the_other(opencv_files, caplog):
    rig = load_rig(opencv_files[1], image_size=(1280, 480), unit_m=0.025)
    assert [camera.width for camera in rig.cameras] == [640, 640]
    assert not caplog.text
    load_rig(opencv_files[0], image_size=(1280, 960), unit_m=0.025)
    assert "check that the pair was calibrated at that size" in caplog.text
    opencv_files[1].unlink()
    with pytest.raises(InputError, match="lacks R and T; also name OpenCV's extrinsics"):
        load_rig(opencv_files[0])


@pytest.mark.parametrize(
    ("name", "count", "baseline", "has_imu"),
    [
        ("ros-fisheye-tumvi", 2, 0.101, False),
        ("ros-fisheye-tumvi/ost.txt", 2, 0.101, False),
        ("orbslam-bf-against-p.yaml", 2, 0.061, False),
        ("okvis2-hilti-5cam.yaml", 5, 0.108, True),
        ("depthai-calib.json", 3, 0.074, False),
        ("zed-factory.conf", 2, 0.120, False),
        ("opencv-stereo", 2, 0.066, False),
    ],
)
def test_published_files_give_their_cameras_and_baseline(name, count, baseline, has_imu, shared):
    size = (1280, 960) if "opencv" in name else None
    rig = load_rig(shared / "field/files" / name, image_size=size, unit_m=0.025)
    assert (len(rig.cameras), bool(rig.imu)) == (count, has_imu)
    assert rig.pairs[0].baseline == pytest.approx(baseline, abs=5e-4)
