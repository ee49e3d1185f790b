"""`mcvo rig convert --for`."""

import pytest

from mcvo.formats.rigs import load_rig, write_camchain
from mcvo.simulation import reference_rig


@pytest.fixture
def source(tmp_path):
    write_camchain(tmp_path / "source.yaml", reference_rig(2))
    return tmp_path / "source.yaml"


@pytest.mark.parametrize(
    ("tool", "names"),
    [
        ("kalibr", ["camchain.yaml", "imu.yaml"]),
        ("kalibr", ["drone.yaml", "drone-imu.yaml"]),
        ("OpenVINS", ["kalibr_imucam_chain.yaml", "kalibr_imu_chain.yaml"]),
        ("basalt", ["calib.json"]),
    ],
)
def test_each_file_and_each_loss_is_printed(tool, names, mcvo, source, tmp_path):
    paths = [tmp_path / "out" / name for name in names]
    outcome = mcvo("rig", "convert", source, "--for", tool, "--out", paths[0])
    assert outcome.status == 0
    assert set(paths[0].parent.iterdir()) == set(paths)
    assert all(f"Wrote {path}" in outcome.out for path in paths)
    assert "dropped: gnss.antenna" in outcome.out
    assert load_rig(*paths).imu.gyro_noise == reference_rig(2).imu.gyro_noise


def test_an_imu_file_that_exists_is_kept_unless_forced(mcvo, source, tmp_path):
    (tmp_path / "imu.yaml").write_text("mine")
    command = "rig", "convert", source, "--for", "kalibr", "--out", tmp_path / "camchain.yaml"
    assert "imu.yaml exists already" in mcvo(*command).err
    assert (tmp_path / "imu.yaml").read_text() == "mine"
    assert not (tmp_path / "camchain.yaml").exists()
    assert mcvo(*command, "--force").status == 0
    assert "update_rate" in (tmp_path / "imu.yaml").read_text()


def test_an_unknown_tool_is_named_with_the_known_ones(mcvo, source, tmp_path):
    outcome = mcvo("rig", "convert", source, "--for", "vins", "--out", tmp_path / "out")
    assert outcome.status != 0
    assert "'vins'; choose one of kalibr, openvins, basalt" in outcome.err
