"""Data set folders, real and damaged."""

import shutil
from collections import Counter
from dataclasses import replace

import cv2
import numpy as np
import pytest

from mcvo.errors import InputError
from mcvo.formats.recordings import open_recording, read_frames
from mcvo.formats.recordings.writers import write_bag, write_euroc
from mcvo.measurements import Frame, GnssPose, ImuSample


@pytest.fixture
def euroc(rig, measurements, tmp_path):
    write_euroc(tmp_path, rig, measurements)
    return tmp_path


def edit(path, change):
    path.write_text("\n".join(change(path.read_text().splitlines())) + "\n")


def stamps(stream, camera=0):
    return [m.t_ns for m in stream if isinstance(m, Frame) and m.camera == camera]


def imu_values(stream):
    return [(m.t_ns, *m.gyro, *m.accel) for m in stream if isinstance(m, ImuSample)]


@pytest.mark.parametrize(
    ("name", "counts", "baseline"),
    [
        ("euroc-mh01", {"Frame": 300}, 0.110),
        ("euroc-v101-sparse", {"Frame": 200}, 0.110),
        ("euroc-v101-still", {"Frame": 80, "ImuSample": 631}, 0.110),
        ("hilti-5cam-still", {"Frame": 15}, 0.108),
        ("kitti-0039", {"Frame": 318, "GnssFix": 269}, 0.537),
        ("kitti-05", {"Frame": 100}, 0.537),
    ],
)
def test_a_real_recording_is_read_whole_with_its_calibration(name, counts, baseline, shared):
    recording = open_recording(shared / "data" / name)
    found = Counter()
    for measurement in recording:
        found[type(measurement).__name__] += 1
        if isinstance(measurement, Frame):
            camera = recording.rig.cameras[measurement.camera]
            assert measurement.image.shape == (camera.height, camera.width)
    assert (found, recording.frame_count, recording.warnings) == (counts, counts["Frame"], [])
    assert recording.rig.pairs[0].baseline == pytest.approx(baseline, abs=0.001)


@pytest.mark.parametrize(("name", "count"), [("fisheye-chessboard", 29), ("euroc-aprilgrid", 26)])
def test_a_folder_for_each_camera_gives_pairs(name, count, shared):
    frames = list(read_frames(shared / "data" / name))
    assert stamps(frames, 0) == stamps(frames, 1) and len(frames) == 2 * count


@pytest.mark.parametrize("write", [write_euroc, write_bag])
@pytest.mark.parametrize("gnss", [{}, {"gnss_topic": "/gnss/fix"}])
def test_what_is_written_is_read_back(write, gnss, rig, measurements, tmp_path):
    write(tmp_path, rig, measurements)
    unused = "GnssPose" if gnss else "GnssFix"
    expected = [m for m in measurements if type(m).__name__ != unused]
    for found, wanted in zip(open_recording(tmp_path, **gnss), expected, strict=True):
        assert (type(found), found.t_ns) == (type(wanted), wanted.t_ns)
        for key, value in vars(wanted).items():
            np.testing.assert_allclose(getattr(found, key), value, atol=1e-12)
    with pytest.raises(InputError, match="exists already"):
        write(tmp_path, rig, measurements)


def test_missing_and_damaged_images_are_skipped_with_a_warning(euroc, measurements):
    files = sorted((euroc / "mav0/cam0/data").iterdir())
    files[0].unlink()
    files[1].write_bytes(files[1].read_bytes()[:20])
    recording = open_recording(euroc)
    assert stamps(recording) == stamps(measurements)[2:]
    assert "1 missing images, the first on line 2" in recording.warnings[0]
    assert files[1].name in recording.warnings[1]


def test_unordered_duplicate_and_zero_stamps_are_handled_with_a_warning(euroc, measurements):
    index = euroc / "mav0/cam0/data.csv"
    edit(index, lambda r: [r[0], "0," + r[1].split(",")[1], r[5], *reversed(r[2:])])
    recording = open_recording(euroc)
    assert stamps(recording) == stamps(measurements)[1:]
    for fault in ("out of order", "zero", "duplicate"):
        assert fault in " ".join(recording.warnings)


def test_tum_vi_16_bit_images_keep_their_upper_8_bits(euroc, measurements):
    for file in (euroc / "mav0/cam0/data").iterdir():
        cv2.imwrite(str(file), cv2.imread(str(file), 0).astype(np.uint16) << 8)
    first = next(m for m in open_recording(euroc) if isinstance(m, Frame))
    np.testing.assert_array_equal(first.image, measurements[3].image)


def reordered(line):
    return ",".join(line.split(",")[i] for i in (0, 4, 5, 6, 1, 2, 3)) + ",25"


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode(),
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: ("Flight 2024\n" + text.upper().replace("#", "")).encode(),
        lambda text: "\n".join(map(reordered, text.splitlines())).encode(),
        lambda text: (text + "1700000002123456789,0.1").encode() + bytes(100),
    ],
    ids=["utf-16", "windows", "tabs", "german", "title", "other columns", "power loss"],
)
def test_the_way_of_saving_a_table_does_not_matter(save, euroc, measurements):
    table = euroc / "mav0/imu0/data.csv"
    table.write_bytes(save(table.read_text()))
    assert imu_values(open_recording(euroc)) == imu_values(measurements)


@pytest.mark.parametrize(
    ("stamp", "message"),
    [
        ("1.7E+18", "has lost its digits"),
        ("1700000000.123", "is not in nanoseconds"),
        ("n/a", "'n/a' is not a finite number"),
    ],
)
def test_a_corrupted_stamp_is_reported_with_its_line(stamp, message, euroc):
    edit(euroc / "mav0/imu0/data.csv", lambda r: [r[0], stamp + r[1][19:], *r[2:]])
    with pytest.raises(InputError, match=rf"data\.csv, line 2: .*{message}"):
        list(open_recording(euroc))


def test_a_missing_camera_gives_a_warning_and_the_rest_is_read(euroc):
    shutil.rmtree(euroc / "mav0/cam0")
    recording = open_recording(euroc)
    assert len(stamps(recording, 1)) == 20 and "no images for cam0" in recording.warnings[0]


def test_an_imu_without_extrinsics_is_not_used(euroc, rig):
    recording = open_recording(euroc, replace(rig, imu=None))
    assert {type(m) for m in recording} == {Frame, GnssPose}
    assert "no T_cam_imu" in recording.warnings[0]


def test_images_pair_up_by_their_numbers(rig, tmp_path):
    for side, numbers in (("left", (8, 9, 10)), ("right", (8, 10))):
        (tmp_path / side).mkdir()
        for n in numbers:
            cv2.imwrite(str(tmp_path / side / f"{side}_{n}.PNG"), np.full((32, 48), n, np.uint8))
    recording = open_recording(tmp_path, rig)
    assert (stamps(recording, 0), stamps(recording, 1)) == ([0, 10**8, 2 * 10**8], [0, 2 * 10**8])
    assert any("assuming 10 Hz" in warning for warning in recording.warnings)


def test_a_path_that_is_not_a_recording_is_rejected(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        open_recording(tmp_path / "nothing")
    with pytest.raises(InputError, match="is not a recording"):
        open_recording(tmp_path)
    (tmp_path / "empty.mcap").touch()
    with pytest.raises(InputError, match="holds no whole message"):
        open_recording(tmp_path)


def test_the_header_of_a_cameras_table_decides_its_columns_and_unit(rig, measurements, tmp_path):
    frames = [m for m in measurements if isinstance(m, Frame)]
    write_euroc(tmp_path, rig, frames)
    rows = [f"{i},{f.t_ns}.png,{f.t_ns // 1000}" for i, f in enumerate(frames[::2])]
    (tmp_path / "mav0/cam0/data.csv").write_text("\n".join([",filename,time_us", *rows]))
    found = [frame.t_ns for frame in open_recording(tmp_path) if frame.camera == 0]
    assert found == [frame.t_ns // 1000 * 1000 for frame in frames[::2]]
