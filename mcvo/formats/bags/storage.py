"""One file of a bag, read through its index."""

from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Connection, MessageDefinitionFormat

from mcvo.formats.bags.definitions import Definition, ros2_kind

_ENCODINGS = {MessageDefinitionFormat.MSG: "ros2msg", MessageDefinitionFormat.IDL: "ros2idl"}


class Topic(NamedTuple):
    """`kind` is the message type as ROS 2 spells it: sensor_msgs/msg/Image."""

    name: str
    kind: str


class Record(NamedTuple):
    """A message, still serialized, and the time at which it was recorded."""

    t_ns: int
    topic: Topic
    data: bytes


class Contents(NamedTuple):
    """What one file holds. `start_ns` is the time at which its earliest message was recorded."""

    counts: Counter[Topic]
    definitions: dict[Topic, Definition]
    start_ns: int


def is_ros1(path: Path) -> bool:
    """Whether a bag's file is of ROS 1."""
    return path.suffix.lower() in (".bag", ".active")


def indexed_contents(path: Path) -> Contents:
    """What a file holds. Raises if it has no sound index."""
    counts = Counter[Topic]()
    definitions = {}
    with _reader(path) as reader:
        for connection in reader.connections:
            topic = _topic(connection)
            counts[topic] += connection.msgcount
            if encoding := _ENCODINGS.get(connection.msgdef.format):
                definitions[topic] = Definition(encoding, connection.msgdef.data)
        return Contents(+counts, definitions, reader.start_time)


def indexed_records(path: Path, topics: Collection[Topic]) -> Iterator[Record]:
    """The messages of some topics, in the order in which they were recorded."""
    with _reader(path) as reader:
        wanted = [c for c in reader.connections if _topic(c) in topics]
        for connection, t_ns, data in reader.messages(wanted) if wanted else ():
            yield Record(t_ns, _topic(connection), data)


def _topic(connection: Connection) -> Topic:
    return Topic(connection.topic, ros2_kind(connection.msgtype))


def _reader(path: Path) -> rosbag1.Reader | rosbag2.Reader:
    return rosbag1.Reader(path) if is_ros1(path) else rosbag2.Reader(path)
