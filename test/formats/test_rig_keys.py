"""No key of a rig or mount file is silently ignored or misread."""

import time

import numpy as np
import pytest

from mcvo.errors import InputError
from mcvo.formats.rigs import load_rig, write_camchain
from mcvo.formats.rigs.mount import read_mount
from mcvo.simulation import reference_rig

CAMERA = """\
  camera_model: pinhole
  intrinsics: [458.0, 457.0, 367.0, 248.0]
  distortion_model: radtan
  distortion_coeffs: [-0.2834, 0.0739, 0.00019, 0.00002]
  resolution: [752, 480]
"""
POSE = "[[1, 0, 0, -0.1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]"
CAM0 = f"cam0:\n{CAMERA}  T_cam_imu: {POSE}\n"
CAM1 = f"cam1:\n{CAMERA}  T_cn_cnm1: {POSE}\n"
PAIR = CAM0 + CAM1


def indented(text):
    return "".join(f"  {line}\n" for line in text.splitlines())


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "rig.yaml").write_text(text)
        return tmp_path / "rig.yaml"

    return write


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAIR + "  time_shift_cam_imu: 0.02", "cam1.time_shift_cam_imu .* to timeshift_cam_imu"),
        (PAIR + "  line_dealy: 3e-5", "cam1.line_dealy .* to line_delay"),
        (PAIR.replace("cam1", "cam_1"), "cam_1 .* rename it to cam1"),
        (PAIR.replace("cam0", "camera0").replace("cam1", "camera1"), "camera0 .* to cam0"),
        (PAIR.replace("T_cam_imu", "T_camimu"), "cam0.T_camimu .* to T_cam_imu"),
        (PAIR.replace("T_cn_cnm1", "T_cn_cn1"), "is 'T_cn_cn1' a misspelling"),
        (CAM0 + indented(CAM1), "cam0.cam1 belongs at the top level"),
        (PAIR.replace(CAM1, CAM1.replace("\n  ", "\n")), "cam1 has no keys under it"),
        (PAIR + "timeshift_cam_imu: 0.02", "timeshift_cam_imu belongs under a camera"),
        (PAIR + "antenna: [0, 0, 0.3]", "antenna belongs under gnss"),
        (PAIR + "  has_imu: false", "cam1.has_imu belongs at the top level"),
        (PAIR + "gnss:\n  antena: [0, 0, 0.3]", "gnss.antena .* to antenna"),
        (PAIR + "gnss.antenna: [0, 0, 1]\ngnss: {antenna: [0, 0, 2]}", "antenna is given twice"),
        (PAIR + "has_imu: maybe", "has_imu is 'maybe'; expected true or false"),
    ],
)
def test_a_key_whose_loss_makes_the_rig_wrong_is_refused(text, message, write, caplog):
    with pytest.raises(InputError, match=rf"rig\.yaml: .*{message}"):
        load_rig(write(text))
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAIR + "  time_shift_cam_imu: 0.0", "the nearest is timeshift_cam_imu"),
        (PAIR + f"  T_cam_ins: {POSE}", "cam1.T_cam_ins is not a known key"),
        (PAIR + "  ros_topic: /right", "the nearest is rostopic"),
        (PAIR + CAM1.replace("cam1", "cam1_old"), "cam1_old"),
        (PAIR + "  serial: 12\nowner: me", "ignoring the unknown keys owner, cam1.serial"),
        (PAIR + "imu0: {gyroscope_noise: 0.01}", "the nearest is gyroscope_noise_density"),
        (PAIR.replace("cam1", "cam2"), "cam2.T_cn_cnm1 is taken to refer to cam0"),
    ],
)
def test_a_key_that_leaves_the_rig_right_gives_one_warning(text, message, write, caplog):
    assert load_rig(write(text)).pairs[0].baseline == pytest.approx(0.1)
    (warning,) = caplog.messages
    assert message in warning


def test_the_keys_that_mcvo_kalibr_and_openvins_write_give_no_warning(tmp_path, caplog):
    extra = {
        "cam0": {"distortion_coeffs_std": [0.1] * 4},
        "gnss": {"pose_std": {"relative_to": "cam0"}},
        "imu0": {"model": "calibrated", "T_i_b": np.eye(4), "Tw": np.eye(3), "gyroscopes": {}},
        "imu1": {"rostopic": "/imu1"},
        "calibration": {"command": "mount"},
    }
    write_camchain(tmp_path / "a.yaml", reference_rig(2), extra)
    assert len(load_rig(tmp_path / "a.yaml").cameras) == 2
    assert not caplog.text


def test_dotted_keys_join_their_sections(write, caplog):
    rig = load_rig(write(PAIR + "gnss.antenna: [0, 0, 0.35]\ncam1.timeshift_cam_imu: 0.002"))
    assert rig.antenna.tolist() == [0, 0, 0.35]
    assert [camera.time_shift_ns for camera in rig.cameras] == [0, 2_000_000]
    assert not caplog.text


@pytest.mark.parametrize(
    ("word", "has_imu"), [("0", False), ('"false"', False), ("'No'", False), ("1", True)]
)
def test_has_imu_is_read_in_any_spelling(word, has_imu, write):
    assert bool(load_rig(write(f"{PAIR}has_imu: {word}")).imu) == has_imu


def test_a_misspelt_key_in_another_tools_file_gives_a_warning(write, caplog):
    sensor = f"T_BS: {POSE}\nrate_hz: 20\nrostopik: /left\ngnss: {{antenna: [0, 0, 1]}}\n"
    load_rig(write(sensor + CAMERA.replace("  ", "")))
    first, second = caplog.messages
    assert "rostopik is ignored; did you mean rostopic?" in first
    assert "gnss is ignored, as only a camchain has that key" in second


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("-0.2834, 0.0739, 0.00019, 0.00002", "-0,2834, 0,0739, 0,00019, 0,00002", "commas"),
        ("-0.2834", "-0,2834", "distortion_coeffs is .* decimal commas"),
        ("-0.2834", "'-0,2834'", "distortion_coeffs is .* decimal commas"),
        ("458.0, 457.0", "458,6, 457,2", "intrinsics is .* decimal commas"),
        ("-0.2834", "-28.34", r"\[-28.34, .* fold the image over"),
        ("0.0739", "739.0", "more than double the image's size"),
        ("0.00019", "1.9", "fold the image over"),
        ("458.0,", "45.8,", "fx 45.8, .* focal lengths far from each other"),
        ("458.0, 457.0", "2.8, 2.8", "out of all proportion"),
        ("458.0, 457.0", "458000.0, 457000.0", "out of all proportion"),
        ("367.0", "3670.0", "principal point far outside"),
    ],
)
def test_decimal_commas_and_absurd_lenses_are_refused(right, wrong, message, write):
    with pytest.raises(InputError, match=rf"rig\.yaml: cam0.*{message}"):
        load_rig(write(PAIR.replace(right, wrong, 1)))


def test_a_principal_point_outside_the_image_gives_a_warning(write, caplog):
    assert load_rig(write(CAM0.replace("367.0", "-367.0"))).cameras[0].lens.cx == -367
    assert "principal point (-367, 248) is outside its image of 752 x 480" in caplog.text


def test_whole_numbers_without_spaces_are_no_decimal_commas(write):
    text = CAM0.replace("458.0, 457.0, 367.0, 248.0", "458,457, 367,248")
    text = text.replace("-0.2834, 0.0739, 0.00019, 0.00002", "0,0, 0,0")
    (camera,) = load_rig(write(text)).cameras
    assert camera.lens.parameters.tolist() == [458, 457, 367, 248, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"T_body_cam: {POSE}\ntime_shift_cam_imu: 0.02", "rename it to timeshift_cam_imu"),
        (CAM0 + "timeshift_cam_imu: 0.02", "timeshift_cam_imu belongs under cam0"),
        (f"T_bdy_cam: {POSE}", "rename it to T_body_cam"),
        (f"T_body_cam: {POSE}\nT_cam_imu: {POSE}", "give different mounts"),
    ],
)
def test_a_mount_that_would_be_wrong_is_refused(text, message, write):
    with pytest.raises(InputError, match=message):
        read_mount(write(text))


def test_a_mount_file_warns_only_of_unknown_keys(write, caplog):
    T_body_cam, shift_ns = read_mount(write(CAM0 + "  timeshift_cam_imu: 0.02\n  shutter: 1"))
    assert (T_body_cam[0, 3], shift_ns) == (0.1, 20_000_000)
    (warning,) = caplog.messages
    assert warning.endswith("ignoring the unknown key cam0.shutter")


def test_blank_lines_are_read_in_linear_time(write):
    path = write("\n" * 900_000 + PAIR)
    start = time.process_time()
    assert len(load_rig(path).cameras) == 2
    assert time.process_time() - start < 2


def test_the_imus_bias_and_scale_deviations_are_read_checked_and_written(write, tmp_path):
    rig = load_rig(write(PAIR + "imu0: {accelerometer_bias_std: 0.4, scale_factor_std: 0.02}"))
    write_camchain(tmp_path / "again.yaml", rig)
    imu = load_rig(tmp_path / "again.yaml").imu
    assert (imu.accel_bias_sigma, imu.gyro_bias_sigma, imu.scale_sigma) == (0.4, 0.06, 0.02)
    with pytest.raises(InputError, match=r"gyroscope_bias_std is 0; must be above 0"):
        load_rig(write(PAIR + "imu0: {gyroscope_bias_std: 0}"))
