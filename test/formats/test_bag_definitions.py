"""Message types that ROS itself does not define."""

import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.rosbag2 import StoragePlugin
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from mcvo.errors import InputError
from mcvo.formats.bags import Bag, Topic
from mcvo.formats.bags.definitions import Definition, deserialize, deserialize_cdr

PX4 = "px4_msgs/msg/SensorCombined"
FUTURE_PX4 = "std_msgs/Header header\nuint64 timestamp_sample\nfloat32[3] gyro_rad"
CDR = b"\0\1\0\0"


def record_future_px4(folder, storage):
    """Write a bag whose SensorCombined has a layout that no release has had; return its file."""
    ros1 = storage == "ros1"
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    store.register(get_types_from_msg(FUTURE_PX4, PX4))
    stamp = store.types["builtin_interfaces/msg/Time"](3, 4)
    header_fields = (0, stamp, "imu") if ros1 else (stamp, "imu")  # ROS 1 has a sequence number.
    header = store.types["std_msgs/msg/Header"](*header_fields)
    if ros1:
        writer = rosbag1.Writer(folder / "bag.bag")
    else:
        writer = rosbag2.Writer(folder / "bag", version=8, storage_plugin=StoragePlugin[storage])
    serialize = store.serialize_ros1 if ros1 else store.serialize_cdr
    with writer:
        connection = writer.add_connection("/imu", PX4, typestore=store)
        for i in range(500):
            message = store.types[PX4](header, i, np.float32([1, 2, 3]))
            writer.write(connection, i + 1, serialize(message, PX4))
    return next(path for path in folder.rglob("bag.*"))


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3", "ros1"])
def test_a_type_is_read_by_the_bags_own_definition(storage, cut, tmp_path):
    file = record_future_px4(tmp_path, storage)
    if cut:
        file.write_bytes(file.read_bytes()[: file.stat().st_size * 8 // 10])
    warnings = []
    message = list(Bag([file], warnings.append).messages(Topic("/imu", PX4)))[7]
    assert (message.timestamp_sample, message.header.stamp.nanosec) == (7, 4)
    assert message.gyro_rad.tolist() == [1, 2, 3]
    assert bool(warnings) == cut


def sensor_combined(tail):
    return CDR + struct.pack("<Q3fIi3fIB", 99, 1, 2, 3, 4000, -5, 0, 0, -9.5, 4000, 2) + tail


@pytest.mark.parametrize("tail", [b"\1\1", b"\1\1\0", b"\0\1\1"], ids=["1.13", "padded", "1.14"])
def test_each_px4_release_is_read_without_a_definition(tail):
    message = deserialize_cdr(sensor_combined(tail), "px4_msgs/SensorCombined")
    assert (message.timestamp, message.accelerometer_timestamp_relative) == (99, -5)
    assert message.accelerometer_m_s2.tolist() == [0, 0, -9.5]


@pytest.mark.parametrize("table", ["dropped", "unknown"])
def test_a_sqlite_bag_without_definitions_takes_the_known_layout(table, tmp_path):
    file = record_future_px4(tmp_path, "SQLITE3")
    with closing(sqlite3.connect(file)) as database, database:
        database.execute("UPDATE messages SET data = ?", [sensor_combined(b"\0\1\1")])
        if table == "dropped":
            database.execute("DROP TABLE message_definitions")
            database.execute("UPDATE schema SET schema_version = 3")
        else:
            database.execute(
                "UPDATE message_definitions SET encoding='unknown', encoded_message_definition=''"
            )
    assert next(Bag([file], pytest.fail).messages(Topic("/imu", PX4))).timestamp == 99


@pytest.mark.parametrize(
    "kind",
    ["foxglove_msgs/msg/CompressedVideo", "foxglove.CompressedVideo", "foxglove::CompressedVideo"],
)
def test_foxglove_video_is_read_under_each_name(kind):
    data = CDR + struct.pack("<iII4sI4sI5s", 5, 6, 4, b"cam", 4, b"\0\0\1e", 5, b"h264")
    message = deserialize_cdr(data, kind)
    assert (message.timestamp.nanosec, message.frame_id, message.format) == (6, "cam", "h264")
    assert message.data.tobytes() == b"\0\0\1e"


def test_an_ffmpeg_packet_is_read_without_a_definition():
    fields = 5, 6, 4, b"cam", 48, 32, 5, b"hevc", 77, 1, False, 2, b"ab"
    data = CDR + struct.pack("<iII4siiI5s7xQB?2xI2s", *fields)
    message = deserialize_cdr(data, "ffmpeg_image_transport_msgs/msg/FFMPEGPacket")
    assert (message.width, message.encoding, message.pts) == (48, "hevc", 77)
    assert message.data.tobytes() == b"ab"


def test_an_idl_definition_is_read_with_its_sections():
    heading = "=" * 80 + "\nIDL: acme/msg/"
    text = (
        f'{heading}Outer\n#include "acme/msg/Inner.idl"\n'
        "module acme { module msg { struct Outer { acme::msg::Inner inner; }; }; };\n"
        f"{heading}Inner\nmodule acme {{ module msg {{ struct Inner {{ int32 n; }}; }}; }};\n"
    )
    data = CDR + struct.pack("<i", -3)
    message = deserialize(data, "acme/msg/Outer", Definition("ros2idl", text), ros1=False)
    assert message.inner.n == -3


@pytest.mark.parametrize(
    ("kind", "definition", "cause"),
    [
        (PX4, None, "the data are not a px4_msgs/msg/SensorCombined"),
        ("acme/msg/Imu", None, "no usable definition of acme/msg/Imu"),
        ("acme/msg/Imu", Definition("ros2msg", "acme/Missing part"), "no usable definition"),
        ("foxglove_msgs/msg/CompressedVideo", Definition("protobuf", "\n"), "in Protobuf"),
    ],
)
def test_an_unreadable_message_raises_with_its_cause(kind, definition, cause):
    with pytest.raises(InputError, match=cause):
        deserialize(CDR + bytes(9), kind, definition, ros1=False)
