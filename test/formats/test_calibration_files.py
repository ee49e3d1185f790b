"""Third-party calibration files, read unmodified."""

from functools import cache

import cv2
import numpy as np
import pytest

from mcvo.errors import InputError
from mcvo.formats.rigs import load_rig, write_camchain
from mcvo.formats.text.yaml_text import load_yaml
from mcvo.geometry.poses import angle, distance, inverse
from mcvo.geometry.rays import unit

KB = "kannala-brandt"
PINHOLE = "pinhole"
MEI = "unified"
DS = "double-sphere"

# By the start of a file's name: its lenses, the first baseline, and whether there is an IMU.
FILES = {
    "basalt/euroc": (["eucm"] * 2, 0.110, True),
    "basalt/reverb": ([PINHOLE] * 4, 0.109, True),
    "basalt/tumvi": ([DS] * 2, 0.101, True),
    "euroc/cam0": ([PINHOLE], None, True),
    "euroc/cam1": ([PINHOLE], None, True),
    "euroc/imu0": ([], None, True),
    "kalibr/d2slam-virtual": ([PINHOLE] * 2, 0.117, False),
    "kalibr/omninxt": ([MEI] * 4, 0.145, True),
    "kalibr/robot-head": ([DS, DS, PINHOLE], 0.056, False),
    "kalibr/viper": ([MEI], None, True),
    "kalibr-imu/user": ([], None, True),
    "kalibr-imu/viper": ([], None, True),
    "kitti/odometry": ([PINHOLE] * 4, 0.537, False),
    "kitti/unlabelled": ([PINHOLE] * 2, 0.537, False),
    "ocamcalib/fisheye-1920": (["scaramuzza"], None, False),
    "ocamcalib/fisheye-640": (["scaramuzza"], None, False),
    "openvins/hilti2022": ([KB] * 4, 0.108, True),
    "openvins/hilti2026-2cam-back": ([KB] * 2, None, True),
    "openvins/hilti2026-2cam-eucm": (["eucm"] * 2, None, True),
    "openvins/rpng": ([PINHOLE] * 4, 0.189, True),
    "openvins/t265-2cam": ([KB] * 2, 0.063, True),
    "openvins/t265-imu": ([], None, True),
    "openvins/tumvi": ([KB] * 2, 0.101, True),
    "orbslam3/mavis": ([KB] * 4, 0.109, True),
    "orbslam3/tumvi": ([KB] * 2, 0.101, True),
    "other-rig/grandtour": ([KB] * 8 + [PINHOLE] * 2, 0.055, False),
    "ros-camera-info/alphasense": ([KB], None, False),
    "ros-camera-info/tier4-plumb": ([PINHOLE], None, False),
    "ros-camera-info/tier4-rational": ([PINHOLE], None, False),
    "ros-camera-info/zed2i": ([PINHOLE], None, False),
    "vins/cam0": ([MEI], None, False),
    "vins/cam1": ([MEI], None, False),
    "vins/euroc-cam0": ([PINHOLE], None, False),
    "vins/euroc_stereo": ([MEI] * 2, 0.110, True),
    "vins/tumvi": ([KB], None, False),
    "vins/vins-mono": ([KB], None, True),
}
REFUSED = {
    "kalibr/d2slam-quadcam": "cam1.T_cn_cnm1 .* cam0.T_cam_imu .* rename it to T_imu_cam",
    "other-rig/sevensense": "ncameras layout of maplab and Sevensense",
}


@pytest.fixture(scope="module")
def file(shared):
    return lambda start: next((shared / "calibration-files").glob(f"{start}*"))


@pytest.fixture(scope="module")
def rig_of(file):
    return cache(lambda *starts: load_rig(*map(file, starts), need_cameras=False))


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_read_and_survives_conversion(name, rig_of, tmp_path):
    rig = rig_of(name)
    lenses, baseline, has_imu = FILES[name]
    assert [camera.lens.name for camera in rig.cameras] == lenses
    assert (round(rig.pairs[0].baseline, 3) if rig.pairs else None) == baseline
    assert bool(rig.imu) == has_imu
    write_camchain(tmp_path / "camchain.yaml", rig)
    again = load_rig(tmp_path / "camchain.yaml", need_cameras=False)
    assert again.imu == rig.imu
    for camera, copy in zip(rig.cameras, again.cameras, strict=True):
        for key in ("name", "width", "height", "topic", "time_shift_ns"):
            assert getattr(copy, key) == getattr(camera, key)
        rays = camera.sample_rays
        assert len(rays) > 400
        np.testing.assert_allclose(copy.project(rays)[0], camera.project(rays)[0], atol=1e-9)
        np.testing.assert_allclose(copy.T_body_cam, camera.T_body_cam, atol=1e-12)


@pytest.mark.parametrize("name", REFUSED)
def test_an_unusable_file_is_refused_with_its_cause(name, file):
    with pytest.raises(InputError, match=REFUSED[name]):
        load_rig(file(name))


def test_the_remedy_for_inverted_transforms_works(file, tmp_path):
    text = file("kalibr/d2slam-quadcam").read_text()
    corrected = tmp_path / "corrected.yaml"
    corrected.write_text(text.replace("T_cam_imu", "T_imu_cam").replace("T_cn_cnm1", "unused"))
    assert len(load_rig(corrected).pairs) == 4


@pytest.mark.parametrize(
    ("reference", "other"),
    [
        (("euroc/cam0", "euroc/cam1"), "basalt/euroc"),
        (("euroc/cam0", "euroc/cam1"), "vins/euroc_stereo"),
        (("openvins/tumvi",), "basalt/tumvi"),
        (("openvins/tumvi",), "orbslam3/tumvi"),
        (("openvins/tumvi",), "vins/vins-mono"),
    ],
)
def test_tools_that_calibrated_one_rig_agree_on_it(reference, other, rig_of):
    for a, b in zip(rig_of(*reference).cameras, rig_of(other).cameras, strict=False):
        T_b_a = inverse(b.T_body_cam) @ a.T_body_cam
        assert distance(T_b_a) < 0.012
        assert np.degrees(angle(T_b_a)) < 0.6
        residuals = b.project(a.sample_rays)[0] - a.project(a.sample_rays)[0]
        centre_shift = b.lens.parameters[2:4] - a.lens.parameters[2:4]
        assert np.abs(centre_shift).max() < 8
        assert np.median(np.linalg.norm(residuals - centre_shift, axis=1)) < 2


@pytest.mark.parametrize("name", ["ocamcalib/fisheye-1920", "ocamcalib/fisheye-640"])
def test_ocamcalib_rays_are_those_of_cam2world(name, file, rig_of):
    lines = [line for line in file(name).read_text().split("\n") if line.strip()[:1] not in "#"]
    direct, _, centre, (c, d, e), _ = (np.array(line.split(), float) for line in lines)
    camera = rig_of(name).cameras[0]
    pixels = camera.project(camera.sample_rays)[0]
    a, b = np.linalg.solve([[c, d], [e, 1]], (pixels[:, ::-1] - centre).T)
    forward = -np.polynomial.polynomial.polyval(np.hypot(a, b), direct[1:])
    expected = unit(np.column_stack([b, a, forward]))
    np.testing.assert_allclose(camera.sample_rays, expected, atol=1e-8)


def test_camera_info_gives_the_raw_camera_as_opencv_has_it(file, rig_of):
    info = load_yaml(file("ros-camera-info/tier4-rational"))
    K, D = (np.array(info[key]["data"]) for key in ("camera_matrix", "distortion_coefficients"))
    camera = rig_of("ros-camera-info/tier4-rational").cameras[0]
    pixels, _ = cv2.projectPoints(camera.sample_rays, np.zeros(3), np.zeros(3), K.reshape(3, 3), D)
    np.testing.assert_allclose(camera.project(camera.sample_rays)[0], pixels[:, 0], atol=1e-6)


def test_time_shifts_keep_kalibrs_sign(rig_of):
    shifts = [camera.time_shift_ns / 1e6 for camera in rig_of("openvins/hilti2022").cameras]
    assert shifts == pytest.approx([7.494, 7.989, 3.840, 7.750], abs=1e-3)
    assert rig_of("kalibr/viper").cameras[0].time_shift_ns < 0


def test_an_imu_file_joins_its_camchain(rig_of):
    rig = rig_of("openvins/t265-2cam", "openvins/t265-imu")
    assert (len(rig.cameras), rig.imu.topic, rig.imu.rate_hz) == (2, "/t265/imu", 200)


def test_vins_noise_per_sample_becomes_a_density(rig_of):
    assert rig_of("vins/euroc_stereo").imu.accel_noise == pytest.approx(0.1 * (0.005 / 2) ** 0.5)


def test_implausible_noise_is_replaced_by_the_default_with_a_warning(file, caplog):
    assert load_rig(file("kalibr-imu/user"), need_cameras=False).imu.gyro_noise == 1e-3
    assert "gyroscope_noise_density is 1.11827" in caplog.text


def test_lenses_without_extrinsics_make_no_rig(file):
    with pytest.raises(InputError, match="do not say where their cameras sit"):
        load_rig(file("vins/cam0"), file("vins/cam1"))
