"""Bags of every storage format, intact and damaged."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin
from rosbags.typesys import Stores, get_typestore

from mcvo.errors import InputError
from mcvo.formats.bags import Bag
from mcvo.formats.recordings import open_recording, read_frames
from mcvo.formats.recordings.writers import write_bag
from mcvo.formats.rigs import load_rig
from mcvo.formats.ros_messages import gnss_fix, imu_sample
from mcvo.measurements import Frame, GnssFix, GnssPose, ImuSample

STORE = get_typestore(Stores.ROS2_HUMBLE)
STORAGES = {
    "mcap": (StoragePlugin.MCAP, CompressionMode.NONE),
    "mcap, zstd chunks": (StoragePlugin.MCAP, CompressionMode.STORAGE),
    "mcap, zstd file": (StoragePlugin.MCAP, CompressionMode.FILE),
    "sqlite3": (StoragePlugin.SQLITE3, CompressionMode.NONE),
    "sqlite3, zstd messages": (StoragePlugin.SQLITE3, CompressionMode.MESSAGE),
    "sqlite3, zstd file": (StoragePlugin.SQLITE3, CompressionMode.FILE),
    "ros1": None,
    "ros1, lz4": rosbag1.Writer.CompressionFormat.LZ4,
    "ros1, bz2": rosbag1.Writer.CompressionFormat.BZ2,
}


@pytest.fixture(scope="module")
def rows(rig, measurements, tmp_path_factory):
    """The topic, type, log time and CDR bytes of each message."""
    folder = tmp_path_factory.mktemp("source")
    write_bag(folder, rig, measurements)
    with rosbag2.Reader(folder / "bag") as reader:
        return [(c.topic, c.msgtype, t_ns, bytes(data)) for c, t_ns, data in reader.messages()]


def record(folder, rows, storage="mcap", name="bag"):
    """Write a bag, and return its one file."""
    ros1 = storage.startswith("ros1")
    connections = {}
    if ros1:
        writer = rosbag1.Writer(folder / f"{name}.bag")
        if STORAGES[storage]:
            writer.set_compression(STORAGES[storage])
        writer.chunk_threshold = 8000
    else:
        writer = rosbag2.Writer(folder / name, version=8, storage_plugin=STORAGES[storage][0])
        writer.set_compression(STORAGES[storage][1], CompressionFormat.ZSTD)
    with writer:
        for topic, kind, t_ns, data in rows:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=STORE)
            writer.write(connections[topic], t_ns, STORE.cdr_to_ros1(data, kind) if ros1 else data)
    return folder / f"{name}.bag" if ros1 else next((folder / name).glob(f"{name}.*"))


def images(stream):
    return [(m.t_ns, m.camera, m.image.tobytes()) for m in stream if isinstance(m, Frame)]


@pytest.mark.parametrize("storage", STORAGES)
def test_every_storage_format_gives_the_same_images(storage, rows, rig, measurements, tmp_path):
    file = record(tmp_path, rows, storage)
    for path in (tmp_path, file):
        recording = open_recording(path, rig)
        assert images(recording) == images(measurements)
        assert (recording.frame_count, recording.warnings) == (40, [])


@pytest.mark.parametrize("storage", ["mcap", "sqlite3", "ros1", "ros1, lz4"])
def test_a_truncated_bag_gives_its_complete_messages_and_a_warning(
    storage, rows, rig, measurements, tmp_path
):
    file = record(tmp_path, rows, storage)
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 6 // 10])
    (file.parent / "metadata.yaml").unlink(missing_ok=True)
    recording = open_recording(tmp_path, rig)
    found = images(recording)
    assert len(found) > 10 and found == images(measurements)[: len(found)]
    assert "cut short" in recording.warnings[0]


def test_messages_left_in_sqlites_write_ahead_log_are_read(rows, rig, measurements, tmp_path):
    file = record(tmp_path, rows[:50], "sqlite3")
    (tmp_path / "image").write_bytes(rows[53][3])
    recorder = (
        f"import os, sqlite3; db = sqlite3.connect({str(file)!r}); "
        "db.execute('PRAGMA journal_mode = WAL'); "
        "db.execute('INSERT INTO messages (topic_id, timestamp, data) VALUES (4, ?, ?)', "
        f"({rows[53][2]}, open({str(tmp_path / 'image')!r}, 'rb').read())); "
        "db.commit(); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", recorder], check=True)
    assert images(open_recording(file, rig)) == images(measurements)[:21]


def test_a_split_bag_is_one_recording(rows, rig, measurements, tmp_path):
    (tmp_path / "split").mkdir()
    for part, start, end in ((9, 0, 33), (10, 33, 66), (11, 66, 100)):
        file = record(tmp_path, rows[start:end], name=f"run_{part}")
        file.rename(tmp_path / "split" / file.name)
    assert images(open_recording(tmp_path / "split", rig)) == images(measurements)


def test_a_pose_is_preferred_to_a_fix_and_sensors_can_be_chosen(rows, rig, tmp_path):
    record(tmp_path, rows)

    def kinds(**options):
        return {type(m) for m in open_recording(tmp_path, rig, **options)} - {Frame}

    assert kinds() == {ImuSample, GnssPose}
    assert kinds(imu=False, gnss_topic="gnss/fix") == {GnssFix}
    assert kinds(gnss=False) == {ImuSample}
    with pytest.raises(InputError, match="no NavSatFix on /gps; it has /gnss/fix"):
        kinds(gnss_topic="/gps")


def test_ground_truth_is_never_taken_for_gnss(rows, rig, tmp_path):
    record(tmp_path, [(topic.replace("gnss", "ground_truth"), *rest) for topic, *rest in rows])
    assert not open_recording(tmp_path, rig).has_gnss


def test_missing_topics_are_reported_with_those_that_exist(rows, rig, tmp_path):
    record(tmp_path, rows)
    cameras = tuple(replace(camera, topic=f"/{camera.name}/rect") for camera in rig.cameras)
    with pytest.raises(InputError, match=r"no images for /cam0/rect.* it has /cam0/image_raw"):
        open_recording(tmp_path, replace(rig, cameras=cameras))


def test_zero_stamps_take_the_bags_time_and_garbled_messages_are_skipped(rows, rig, tmp_path):
    zeroed = [(*row, data[:4] + bytes(8) + data[12:]) for *row, data in rows]
    zeroed[3] = (*rows[3][:3], rows[3][3][:40])
    record(tmp_path, zeroed)
    recording = open_recording(tmp_path, rig)
    assert [t for t, _, _ in images(recording)] == [r[2] for r in rows if "cam" in r[0]][1:]
    assert "stamps are zero" in recording.warnings[0]
    assert any("/cam0/image_raw: skipping" in warning for warning in recording.warnings)


def test_compressed_images_are_found_without_their_suffix(rig, measurements, tmp_path):
    grey = [replace(m, image=np.full((32, 48), 90, np.uint8)) for m in measurements[3:5]]
    write_bag(tmp_path, rig, grey, compressed=True)
    assert images(open_recording(tmp_path)) == images(read_frames(tmp_path)) == images(grey)


def new(kind, *fields):
    return STORE.types[kind.replace("/", "/msg/")](*fields)


def header(frame):
    return new("std_msgs/Header", new("builtin_interfaces/Time", 1, 0), frame)


def row(topic, message):
    return topic, message.__msgtype__, 1, STORE.serialize_cdr(message, message.__msgtype__)


def camera_info(camera, baseline=0.0):
    K = np.array([[40.0, 0, 24], [0, 40, 16], [0, 0, 1]])
    P = np.column_stack([K, (-40 * baseline, 0, 0)])
    matrices = np.array([-0.2, 0, 0, 0, 0]), K.ravel(), np.eye(3).ravel(), P.ravel()
    binning_and_roi = 0, 0, new("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
    info = new(
        "sensor_msgs/CameraInfo", header(camera), 32, 48, "plumb_bob", *matrices, *binning_and_roi
    )
    return row(f"/{camera}/camera_info", info)


def link(parent, child, xyz, xyzw=(0, 0, 0, 1)):
    parts = new("geometry_msgs/Vector3", *xyz), new("geometry_msgs/Quaternion", *xyzw)
    transform = new("geometry_msgs/Transform", *parts)
    return new("geometry_msgs/TransformStamped", header(parent), child, transform)


def test_camera_info_and_tf_static_make_a_rig(rows, tmp_path):
    optical = (-0.5, 0.5, -0.5, 0.5)
    links = [link("base", f"cam{i}", (0.2, y, 0), optical) for i, y in enumerate((0.1, -0.1))]
    links += [link("base", "imu", (0, 0, 0.05)), link("base", "antenna", (0, 0, 0.3))]
    tree = row("/tf_static", new("tf2_msgs/TFMessage", links))
    record(tmp_path, [tree, camera_info("cam0"), camera_info("cam1"), *rows])
    recording = open_recording(tmp_path)
    rig = recording.rig
    assert recording.has_imu and rig.cameras[1].lens.coefficients[0] == -0.2
    np.testing.assert_allclose(rig.T_body_cams[1, :3, 2:].T, [(1, 0, 0), (0.2, -0.1, -0.05)])
    np.testing.assert_allclose(rig.antenna, (0, 0, 0.25), atol=1e-12)


def test_without_tf_the_projection_matrix_gives_the_baseline(rows, tmp_path):
    pair = record(tmp_path, [camera_info("cam0"), camera_info("cam1", 0.12), *rows], name="pair")
    np.testing.assert_allclose(load_rig(pair).T_body_cams[1, :3, 3], (0.12, 0, 0))
    apart = record(tmp_path, [camera_info("cam0"), camera_info("cam1"), *rows], name="apart")
    with pytest.raises(InputError, match="neither /tf_static nor camera_info says where /cam1"):
        load_rig(apart)


def test_a_real_ros1_bag_gives_gravity_and_fixes(shared):
    bag = Bag([shared / "data/ros1-gps-imu/drive.bag"], pytest.fail)
    samples = map(imu_sample, bag.messages(bag.topics("Imu")[0]))
    fix = gnss_fix(next(bag.messages(bag.topics("NavSatFix")[0])))
    assert np.median([np.linalg.norm(s.accel) for s in samples]) == pytest.approx(9.8, abs=0.3)
    assert 1 < abs(fix.latitude) < 90 and fix.covariance[0, 0] > 0
