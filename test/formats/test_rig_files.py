"""Rig files as people write and save them, and `mcvo rig`."""

import re
from dataclasses import replace

import cv2
import numpy as np
import pytest
from typer.testing import CliRunner

from mcvo.cli.main import app
from mcvo.errors import InputError
from mcvo.formats.rigs import load_rig, write_camchain
from mcvo.rig import models
from mcvo.simulation import reference_rig

CAMCHAIN = """\
# Kalibrierung für die Drohne
cam0:
  camera_model: pinhole
  intrinsics: [400.0, 401.0, 320.0, 240.0]
  distortion_model: radtan
  distortion_coeffs: [-0.2, 0.05, 0.001, 0.0]
  resolution: [640, 480]
cam1:
  T_cn_cnm1:
  - [1, 0, 0, -0.1]
  - [0, 1, 0, 0]
  - [0, 0, 1, 0]
  - [0, 0, 0, 1]
  camera_model: pinhole
  intrinsics: [402.0, 403.0, 320.0, 240.0]
  distortion_model: equidistant
  distortion_coeffs: [0.01, 0.0, 0.0, 0.0]
  resolution: [640, 480]
"""
SAVED = {
    **{code: CAMCHAIN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": CAMCHAIN.replace("\n", "\r\n").encode(),
    "tabs": CAMCHAIN.replace("\n  ", "\n\t").encode(),
    "one tab": CAMCHAIN.replace("\n  ", "\n\t", 1).encode(),
    "exponent": CAMCHAIN.replace("0.001", "1e-3").encode(),
    "blank rows": CAMCHAIN.replace("\n", "\n\n").encode(),
    "capitals": CAMCHAIN.upper().encode(),
    "opencv": f"%YAML:1.0\n---\n{CAMCHAIN}".encode(),
    "web page": CAMCHAIN.replace("-0.", "\N{MINUS SIGN}0.").replace("  ", "\xa0\xa0").encode(),
    "markdown": f"```yaml\n{CAMCHAIN}```\n".encode(),
}


@pytest.fixture
def load(tmp_path):
    def load(content, name="rig.yaml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_rig(tmp_path / name)

    return load


@pytest.mark.parametrize("variant", SAVED)
def test_encoding_and_formatting_do_not_change_the_rig(variant, load):
    rig = load(SAVED[variant])
    clean = load(CAMCHAIN)
    assert [c.lens for c in rig.cameras] == [c.lens for c in clean.cameras]
    np.testing.assert_array_equal(rig.T_body_cams[1, :3, 3], (0.1, 0, 0))


def test_ros_ini_holds_a_pair(load):
    camera = (
        "# oST version 5.0 parameters\n[image]\n\nwidth\n640\n\nheight\n480\n\n[stereo/{}]\n\n"
        "camera matrix\n400 0 320\n0 401 240\n0 0 1\n\ndistortion\n-0.2 0.05 0.001 0 0\n\n"
        "rectification\n1 0 0\n0 1 0\n0 0 1\n\nprojection\n380 0 320 {}\n0 380 240 0\n0 0 1 0\n"
    )
    rig = load(camera.format("left", 0) + camera.format("right", -38), "ost.txt")
    np.testing.assert_array_equal(rig.cameras[1].lens.parameters[:5], (400, 401, 320, 240, -0.2))
    np.testing.assert_allclose(rig.T_body_cams[1, :3, 3], (0.1, 0, 0))
    with pytest.raises(InputError, match=r"camera 0: K is .* expected 9 numbers, not 8"):
        load(camera.replace("0 401", "401").format("left", 0), "ost.txt")


def test_kittis_raw_calibration_gives_the_rectified_cameras(load):
    lines = ["calib_time: 01-Jan-2020 12:00:00"]
    for n in (0, 1):
        lines += [f"S_0{n}: 1.4e+03 5e+02", f"S_rect_0{n}: 1.2e+03 3.7e+02"]
        lines += [f"P_rect_0{n}: 700 0 610 {-350 * n} 0 700 170 0 0 0 1 0"]
    rig = load("\n".join(lines), "calib_cam_to_cam.txt")
    assert [(c.width, c.height, c.lens.fx) for c in rig.cameras] == [(1200, 370, 700)] * 2
    assert rig.pairs[0].baseline == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("intrinsics", "intrinsic", "cam0.intrinsics is missing; is 'intrinsic' a misspelling"),
        ("radtan", "brown", "cam0.distortion_model is 'brown'; expected one of radtan"),
        ("400.0", "400,5", "cam0.intrinsics is .* expected 4 numbers, not 5"),
        ("400.0", ".nan", "cam0.intrinsics is .* expected finite numbers"),
        ("400.0", "-400.0", "cam0.intrinsics: the focal lengths are -400"),
        ("[1, 0, 0,", "[-1, 0, 0,", "cam1.T_cn_cnm1 is .* expected rows of a rotation"),
        ("T_cn_cnm1", "T_left", "cam1.T_cn_cnm1 is missing"),
        ("cam1:", "cam0:", "line 8 .* cam0 is given twice"),
        ("480]", "480", "line 8 .* not valid YAML"),
        ("[640, 480]", "[64000, 480]", "cam0.resolution: the image size 64000 x 480 is outside"),
        ("cam0:", "mcvo_format: 2\ncam0:", "mcvo_format is 2; this mcvo reads up to 1"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_key(right, wrong, message, load):
    with pytest.raises(InputError, match=rf"rig\.yaml.*{message}"):
        load(CAMCHAIN.replace(right, wrong, 1))


def multiplying_aliases():
    levels = (f"k{i + 1}: &k{i + 1} [{', '.join([f'*k{i}'] * 9)}]" for i in range(9))
    return "\n".join(["k0: &k0 [1]", *levels])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: "#" * 5 * 2**20, "over the limit of 4 MB"),
        (lambda: "a: " + "[" * 5000, "nested past the limit of 32"),
        (multiplying_aliases, "expands past the limit"),
        (lambda: "".join(f"cam{i}: {{}}\n" for i in range(33)), "33 cameras are over the limit"),
        (lambda: b"\x89PNG\0\0\1\2", "not a text file"),
        (lambda: "", "is empty"),
        (lambda: '{"value0": {"config.vio_debug": false}}', "holds Basalt's settings"),
    ],
)
def test_a_file_that_is_too_large_or_no_calibration_is_refused(content, message, load):
    with pytest.raises(InputError, match=message):
        load(content())


def test_white_in_a_mask_is_ignored(load, tmp_path, caplog):
    masked = CAMCHAIN + "  mask: legs.png\n"
    assert load(masked).cameras[1].mask is None
    assert "legs.png, which is missing" in caplog.text
    image = np.zeros((480, 640), np.uint8)
    image[400:] = 255
    cv2.imwrite(str(tmp_path / "legs.png"), image)
    np.testing.assert_array_equal(load(masked).cameras[1].mask, image == 0)
    cv2.imwrite(str(tmp_path / "legs.png"), image[::2, ::2])
    with pytest.raises(InputError, match=r"cam1\.mask .* 320 x 240, but the camera's 640 x 480"):
        load(masked)


def test_an_openvins_config_brings_its_camchain_and_masks(load, tmp_path):
    (tmp_path / "chain.yaml").write_text(CAMCHAIN)
    cv2.imwrite(str(tmp_path / "rim.png"), 255 * np.eye(480, 640, dtype=np.uint8))
    keys = 'relative_config_imucam: "chain.yaml"\nmax_cameras: 1\nuse_mask: true\nmask0: rim.png'
    (camera,) = load(f"%YAML:1.0\n{keys}").cameras
    assert camera.lens.fx == 400
    assert (~camera.mask).sum() == 480


def test_mcvos_additions_to_a_camchain_survive_a_round_trip(tmp_path):
    rig = reference_rig(2)
    mask = np.eye(480, 752) == 0
    lens = models.Chebyshev(235, 235, 376, 240, (1e-3, 0, 2e-3, 0, 0, -1e-3))
    left = replace(rig.cameras[0], name="front: left", lens=lens, mask=mask, time_shift_ns=-1234)
    write_camchain(tmp_path / "a.yaml", replace(rig, cameras=(left, rig.cameras[1])))
    again = load_rig(tmp_path / "a.yaml")
    copy = again.cameras[0]
    assert (copy.name, copy.lens, copy.time_shift_ns) == (left.name, lens, -1234)
    assert copy.field_of_view == pytest.approx(left.field_of_view)
    assert again.imu == rig.imu
    np.testing.assert_array_equal(copy.mask, mask)
    np.testing.assert_allclose(again.antenna, rig.antenna)
    np.testing.assert_allclose(again.T_body_ins, rig.T_body_ins)


def camera_info(name, baseline):
    return f"""\
image_width: 640
image_height: 480
camera_name: {name}
camera_matrix: {{rows: 3, cols: 3, data: [400, 0, 320, 0, 400, 240, 0, 0, 1]}}
distortion_model: plumb_bob
distortion_coefficients: {{rows: 1, cols: 5, data: [-0.2, 0.05, 0, 0, 0]}}
rectification_matrix: {{data: [1, 0, 0, 0, 1, 0, 0, 0, 1]}}
projection_matrix: {{data: [350, 0, 320, {-350 * baseline}, 0, 350, 240, 0, 0, 0, 1, 0]}}
"""


def test_convert_joins_files_and_overwrites_only_if_forced(tmp_path):
    left, right, out = (tmp_path / f"{name}.yaml" for name in ("left", "right", "out"))
    left.write_text(camera_info("left", 0))
    right.write_text(camera_info("right", 0.12))
    command = ["rig", "convert", str(left), str(right), "--out", str(out)]
    assert CliRunner().invoke(app, command).exit_code == 0
    np.testing.assert_allclose(load_rig(out).T_body_cams[1, :3, 3], (0.12, 0, 0))
    assert "exists already" in str(CliRunner().invoke(app, command).exception)
    assert CliRunner().invoke(app, [*command, "--force"]).exit_code == 0


def test_show_prints_and_draws_the_rig(tmp_path):
    write_camchain(tmp_path / "a.yaml", reference_rig())
    command = ["rig", "show", str(tmp_path / "a.yaml"), "--plot", str(tmp_path / "a.svg")]
    text = CliRunner().invoke(app, command).output
    assert "Stereo pair cam2 and cam3: baseline 0.2000 m" in text
    assert "field of view 185 x 1" in text
    assert re.search(r"cam0 \.{18}#{37}\.{18}\n", text)
    assert re.search(r"cam2 #+\.+#+\n", text)
    assert "0.200 m" in (tmp_path / "a.svg").read_text()
