"""One file of a bag, read through its index."""

from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from rosbags import rosbag1, rosbag2


class Topic(NamedTuple):
    """`kind` is the message type as ROS 2 spells it: sensor_msgs/msg/Image."""

    name: str
    kind: str


class Record(NamedTuple):
    """A message, still serialized, and the time at which it was recorded."""

    t_ns: int
    topic: Topic
    data: bytes


def is_ros1(path: Path) -> bool:
    """Whether a bag's file is of ROS 1."""
    return path.suffix.lower() in (".bag", ".active")


def indexed_counts(path: Path) -> Counter[Topic]:
    """The number of messages on each topic. Raises if the file has no sound index."""
    counts = Counter[Topic]()
    with _reader(path) as reader:
        for connection in reader.connections:
            counts[Topic(connection.topic, connection.msgtype)] += connection.msgcount
    return counts


def indexed_records(path: Path, topics: Collection[Topic]) -> Iterator[Record]:
    """The messages of some topics, in the order in which they were recorded."""
    with _reader(path) as reader:
        wanted = [c for c in reader.connections if Topic(c.topic, c.msgtype) in topics]
        for connection, t_ns, data in reader.messages(wanted) if wanted else ():
            yield Record(t_ns, Topic(connection.topic, connection.msgtype), data)


def _reader(path: Path) -> rosbag1.Reader | rosbag2.Reader:
    return rosbag1.Reader(path) if is_ros1(path) else rosbag2.Reader(path)
