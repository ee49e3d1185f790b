"""Whatever a file holds, the result is sound or an InputError of one line."""

import re
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcvo.errors import InputError
from mcvo.formats.recordings import open_recording
from mcvo.formats.recordings.ordering import in_stamp_order
from mcvo.formats.recordings.writers import write_bag, write_euroc
from mcvo.formats.rigs import load_rig, write_camchain
from mcvo.formats.trajectories import read_trajectory
from mcvo.measurements import Frame

ODD = ["", "0", "-1", "1e308", "1e-320", "9" * 5000, "nan", "[]", "{}", "[[1]]", "~", "true", "a"]
ODD += ["*a", "&a", "!!binary", ": ", "- ", "\n", '"', "\0", "²", "2024-13-45", "1e17", "../.."]
edits = st.lists(st.tuples(st.integers(0, 9999), st.sampled_from(ODD)), min_size=1, max_size=3)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def spoil(text, edits):
    """Replace some of the words and numbers outside comments."""
    parts = re.split(r"([-\w.]+)", re.sub(r"#.*", "", text))
    for place, odd in edits:
        parts[2 * (place % (len(parts) // 2)) + 1] = odd
    return "".join(parts)


@contextmanager
def sound_or_refused():
    try:
        yield
    except InputError as error:
        assert len(str(error).splitlines()) == 1


def check_rig(path):
    with sound_or_refused():
        rig = load_rig(path)
        assert np.isfinite(rig.T_body_cams).all()
        assert all(np.isfinite(camera.lens.parameters).all() for camera in rig.cameras)
        assert all(pair.baseline > 0 for pair in rig.pairs)


@pytest.fixture(scope="module")
def folder(rig, measurements, tmp_path_factory):
    folder = tmp_path_factory.mktemp("any")
    write_euroc(folder / "euroc", rig, measurements[:20])
    write_bag(folder / "ros2", rig, measurements[:20])
    write_camchain(folder / "camchain.yaml", rig)
    return folder


@given(content=st.binary() | st.text().map(str.encode) | st.lists(st.sampled_from(ODD)))
def test_any_bytes(folder, content):
    (folder / "any").write_bytes(" ".join(content).encode() if type(content) is list else content)
    check_rig(folder / "any")
    with sound_or_refused():
        assert np.isfinite(read_trajectory(folder / "any").poses).all()


@given(edits=edits)
def test_a_spoilt_camchain(folder, edits):
    (folder / "spoilt").write_text(spoil((folder / "camchain.yaml").read_text(), edits))
    check_rig(folder / "spoilt")


@settings(max_examples=120)
@given(choice=st.integers(0, 999), edits=edits)
def test_a_spoilt_calibration_of_any_tool(shared, folder, choice, edits):
    files = sorted((shared / "calibration-files").glob("*/*"))
    (folder / "spoilt").write_text(spoil(files[choice % len(files)].read_text(), edits))
    check_rig(folder / "spoilt")


@given(edits=edits)
def test_a_spoilt_trajectory(folder, edits):
    (folder / "spoilt").write_text(spoil("0.5 1 2 3 0 0 0 1\n1.5 1 2 4 0 0 0.6 0.8", edits))
    with sound_or_refused():
        assert np.isfinite(read_trajectory(folder / "spoilt").poses).all()


def check_recording(path, rig, file, content):
    original = file.read_bytes()
    file.write_bytes(content)
    try:
        with sound_or_refused():
            frames = [m for m in open_recording(path, rig) if isinstance(m, Frame)]
            assert {(frame.image.dtype.name, frame.image.ndim) for frame in frames} == {
                ("uint8", 2)
            }
    finally:
        file.write_bytes(original)


@given(sensor=st.sampled_from(["cam0", "imu0", "gnss_pose0"]), edits=edits)
def test_a_spoilt_table(folder, rig, sensor, edits):
    file = folder / "euroc/mav0" / sensor / "data.csv"
    check_recording(folder / "euroc", rig, file, spoil(file.read_text(), edits).encode())


@given(place=st.floats(0, 1), junk=st.binary(min_size=1, max_size=8), cut=st.booleans())
def test_a_spoilt_bag(folder, rig, place, junk, cut):
    file = folder / "ros2/bag/bag.mcap"
    data = file.read_bytes()
    at = int(place * file.stat().st_size)
    rest = b"" if cut else data[at + len(junk) :]
    check_recording(folder / "ros2", rig, file, data[:at] + junk + rest)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 1)), max_size=60))
def test_stamps_in_any_order_come_out_rising_and_no_loss_is_silent(arrivals):
    warnings = []
    frames = [Frame(t_ns, camera, None) for t_ns, camera in arrivals]
    ordered = list(in_stamp_order(frames, "ab", lambda text, _: warnings.append(text)))
    for camera in (0, 1):
        assert (np.diff([frame.t_ns for frame in ordered if frame.camera == camera]) > 0).all()
    assert len(frames) - len(ordered) == sum("dropping" in text for text in warnings)
