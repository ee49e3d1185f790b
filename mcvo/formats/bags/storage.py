"""One file of a bag, read through its index."""

import os
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Connection, MessageDefinitionFormat
from rosbags.rosbag2.storage_mcap import McapReader

from mcvo.formats.bags.definitions import Definition, ros2_kind

_ENCODINGS = {MessageDefinitionFormat.MSG: "ros2msg", MessageDefinitionFormat.IDL: "ros2idl"}
_MCAP_SUMMARY_OFFSET = -28
"""The offset, in bytes from an MCAP file's end, of the footer's pointer to the summary."""


class Topic(NamedTuple):
    """A topic's name and `kind`, its message type as ROS 2 spells it: sensor_msgs/msg/Image."""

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
    lag_ns: int = 0
    """The most by which a message is older than one that is read before it."""
    fault: str | None = None
    """Why messages may be lost, in words that follow the file's name."""


def is_ros1(path: Path) -> bool:
    """Return whether a bag's file is a ROS 1 bag, by its suffix."""
    return path.suffix.lower() in (".bag", ".active")


def indexed_contents(path: Path) -> Contents | None:
    """Return a file's contents by its index, or None without one. Raise if it is damaged."""
    if path.suffix == ".mcap" and not _has_summary(path):
        return None
    counts = Counter[Topic]()
    definitions = {}
    with _reader(path) as reader:
        storage = getattr(reader, "storage", None)
        if isinstance(storage, McapReader) and not _indexes_every_message(storage):
            return None
        for connection in reader.connections:
            topic = _topic(connection)
            counts[topic] += connection.msgcount
            if encoding := _ENCODINGS.get(connection.msgdef.format):
                definitions[topic] = Definition(encoding, connection.msgdef.data)
        return Contents(+counts, definitions, reader.start_time)


def indexed_records(path: Path, topics: Collection[Topic]) -> Iterator[Record]:
    """Yield the messages on some topics, in the order in which they were recorded."""
    with _reader(path) as reader:
        wanted = [connection for connection in reader.connections if _topic(connection) in topics]
        if not wanted:
            return
        by_id = {connection.id: _topic(connection) for connection in wanted}
        for connection, t_ns, data in reader.messages(wanted):
            yield Record(t_ns, by_id[connection.id], data)


def _has_summary(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(_MCAP_SUMMARY_OFFSET, os.SEEK_END)
        return any(file.read(8))


def _indexes_every_message(mcap: McapReader) -> bool:
    """Return whether an MCAP file's summary covers all its messages.

    Each kind of record in a summary is optional, and rosbags skips what is not indexed.
    """
    indexed = sum(sum(chunk.channel_count.values()) for chunk in mcap.chunks)
    counted = sum(connection.msgcount for connection in mcap.connections)
    names = {schema.name for schema in mcap.schemas.values()}
    is_typed = all(connection.msgtype in names for connection in mcap.connections)
    return is_typed and 0 < indexed == counted == mcap.metadata.message_count


def _topic(connection: Connection) -> Topic:
    return Topic(connection.topic, ros2_kind(connection.msgtype))


def _reader(path: Path) -> rosbag1.Reader | rosbag2.Reader:
    return rosbag1.Reader(path) if is_ros1(path) else rosbag2.Reader(path)
