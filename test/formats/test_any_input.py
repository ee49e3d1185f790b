"""Whatever a file holds, the result is valid or an InputError of one line."""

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

EDGE_CASES = [
    "",
    "0",
    "-1",
    "1e308",
    "1e-320",
    "9" * 5000,
    "nan",
    "[]",
    "{}",
    "[[1]]",
    "~",
    "true",
    "a",
]
EDGE_CASES += [
    "*a",
    "&a",
    "!!binary",
    ": ",
    "- ",
    "\n",
    '"',
    "\0",
    "²",
    "2024-13-45",
    "1e17",
    "../..",
]
edits = st.lists(
    st.tuples(st.integers(0, 9999), st.sampled_from(EDGE_CASES)), min_size=1, max_size=3
)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def corrupt(text, edits):
    """Replace some of the words and numbers outside comments."""
    parts = re.split(r"([-\w.]+)", re.sub(r"#.*", "", text))
    for position, replacement in edits:
        parts[2 * (position % (len(parts) // 2)) + 1] = replacement
    return "".join(parts)


@contextmanager
def valid_or_rejected():
    try:
        yield
    except InputError as error:
        assert len(str(error).splitlines()) == 1


def check_rig(path):
    with valid_or_rejected():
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


@given(content=st.binary() | st.text().map(str.encode) | st.lists(st.sampled_from(EDGE_CASES)))
def test_arbitrary_bytes_are_read_or_rejected(folder, content):
    (folder / "any").write_bytes(" ".join(content).encode() if type(content) is list else content)
    check_rig(folder / "any")
    with valid_or_rejected():
        assert np.isfinite(read_trajectory(folder / "any").poses).all()


@given(edits=edits)
def test_a_corrupted_camchain_is_read_or_rejected(folder, edits):
    (folder / "corrupted").write_text(corrupt((folder / "camchain.yaml").read_text(), edits))
    check_rig(folder / "corrupted")


@settings(max_examples=120)
@given(choice=st.integers(0, 999), edits=edits)
def test_a_corrupted_calibration_of_any_tool_is_read_or_rejected(shared, folder, choice, edits):
    files = sorted((shared / "calibration-files").glob("*/*"))
    (folder / "corrupted").write_text(corrupt(files[choice % len(files)].read_text(), edits))
    check_rig(folder / "corrupted")


@given(edits=edits)
def test_a_corrupted_trajectory_is_read_or_rejected(folder, edits):
    (folder / "corrupted").write_text(corrupt("0.5 1 2 3 0 0 0 1\n1.5 1 2 4 0 0 0.6 0.8", edits))
    with valid_or_rejected():
        assert np.isfinite(read_trajectory(folder / "corrupted").poses).all()


def check_recording(path, rig, file, content):
    original = file.read_bytes()
    file.write_bytes(content)
    try:
        with valid_or_rejected():
            frames = [m for m in open_recording(path, rig) if isinstance(m, Frame)]
            assert {(frame.image.dtype.name, frame.image.ndim) for frame in frames} == {
                ("uint8", 2)
            }
    finally:
        file.write_bytes(original)


@given(sensor=st.sampled_from(["cam0", "imu0", "gnss_pose0"]), edits=edits)
def test_a_corrupted_table_is_read_or_rejected(folder, rig, sensor, edits):
    file = folder / "euroc/mav0" / sensor / "data.csv"
    check_recording(folder / "euroc", rig, file, corrupt(file.read_text(), edits).encode())


@given(fraction=st.floats(0, 1), junk=st.binary(min_size=1, max_size=8), cut=st.booleans())
def test_a_corrupted_bag_is_read_or_rejected(folder, rig, fraction, junk, cut):
    file = folder / "ros2/bag/bag.mcap"
    data = file.read_bytes()
    offset = int(fraction * file.stat().st_size)
    rest = b"" if cut else data[offset + len(junk) :]
    check_recording(folder / "ros2", rig, file, data[:offset] + junk + rest)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 1)), max_size=60))
def test_stamps_come_out_sorted_and_every_drop_has_a_warning(arrivals):
    warnings = []
    frames = [Frame(t_ns, camera, None) for t_ns, camera in arrivals]
    ordered = list(in_stamp_order(frames, "ab", lambda text, _: warnings.append(text)))
    for camera in (0, 1):
        assert (np.diff([frame.t_ns for frame in ordered if frame.camera == camera]) > 0).all()
    assert len(frames) - len(ordered) == sum("dropping" in text for text in warnings)
