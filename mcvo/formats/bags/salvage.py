"""Reading a bag's file from front to back, with no index, for as long as its messages are whole.

A recorder writes the index last, so a power loss leaves a file that rosbags refuses.
"""

import sqlite3
import struct
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

from mcvo.formats.bags.compression import MAX_RECORD_BYTES, decompress
from mcvo.formats.bags.storage import Record, Topic

_MCAP_MAGIC, _ROS1_MAGIC, _SQLITE_MAGIC = b"\x89MCAP0\r\n", b"#ROSBAG V2.0\n", b"SQLite format 3"
_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK = 3, 4, 5, 6
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"


def salvaged_records(path: Path) -> Iterator[Record]:
    """The whole messages of an MCAP, sqlite3 or ROS 1 file, in the file's order."""
    damage = struct.error, KeyError, UnicodeDecodeError, sqlite3.Error
    with path.open("rb") as file, suppress(*damage):
        start = file.read(len(_SQLITE_MAGIC))
        if start == _SQLITE_MAGIC:
            yield from _sqlite_messages(path)
        elif start.startswith(_MCAP_MAGIC):
            file.seek(len(_MCAP_MAGIC))
            yield from _mcap_messages(file)
        elif start.startswith(_ROS1_MAGIC):
            file.seek(len(_ROS1_MAGIC))
            yield from _ros1_messages(file)


def _sized(file: BinaryIO, length: str = "<I") -> tuple[bytes, bool]:
    """A field that follows its own length, and whether all of it is there."""
    (size,) = struct.unpack(length, file.read(struct.calcsize(length)))
    data = file.read(size) if size <= MAX_RECORD_BYTES else b""
    return data, len(data) == size


def _mcap_messages(file: BinaryIO) -> Iterator[Record]:
    kinds, topics = dict[bytes, str](), dict[bytes, Topic]()
    for opcode, body in _mcap_records(file):
        key = body.read(2)
        if opcode == _MCAP_SCHEMA:
            kinds[key] = _sized(body)[0].decode()
        elif opcode == _MCAP_CHANNEL:
            kind = kinds.get(body.read(2), "")
            topics[key] = Topic(_sized(body)[0].decode(), kind)
        elif opcode == _MCAP_MESSAGE and key in topics:
            _, log_time, _ = struct.unpack("<IQQ", body.read(20))
            yield Record(log_time, topics[key], body.read())


def _mcap_records(file: BinaryIO, in_chunk: bool = False) -> Iterator[tuple[int, BinaryIO]]:
    """The opcode and the body of each whole record, those inside chunks included."""
    while opcode := int.from_bytes(file.read(1)):
        body, whole = _sized(file, "<Q")
        if opcode == _MCAP_CHUNK and not in_chunk:
            with suppress(struct.error):
                yield from _mcap_records(_mcap_chunk(BytesIO(body)), in_chunk=True)
        elif whole:
            yield opcode, BytesIO(body)
        if not whole:
            return


def _mcap_chunk(chunk: BinaryIO) -> BinaryIO:
    *_, checksum = struct.unpack("<QQQI", chunk.read(28))
    codec, _ = _sized(chunk)
    packed, whole = _sized(chunk, "<Q")
    data = decompress(packed, codec)
    return BytesIO(b"" if whole and checksum and zlib.crc32(data) != checksum else data)


def _ros1_messages(file: BinaryIO) -> Iterator[Record]:
    topics: dict[bytes, Topic] = {}
    for header, data in _ros1_records(file):
        if header[b"op"] == _ROS1_CONNECTION:
            kind = _ros1_fields(data)[b"type"].decode().replace("/", "/msg/")
            topics[header[b"conn"]] = Topic(header[b"topic"].decode(), kind)
        elif header[b"op"] == _ROS1_MESSAGE and header[b"conn"] in topics:
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            yield Record(seconds * 10**9 + nanoseconds, topics[header[b"conn"]], data)


def _ros1_records(
    file: BinaryIO, in_chunk: bool = False
) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    """The header and the data of each whole record. The end of the file raises struct.error."""
    while True:
        header = _ros1_fields(_sized(file)[0])
        data, whole = _sized(file)
        if header[b"op"] == _ROS1_CHUNK and not in_chunk:
            # A chunk's length stays zero until the chunk is finished.
            unpacked = decompress(data or file.read(MAX_RECORD_BYTES), header[b"compression"])
            with suppress(struct.error, KeyError):
                yield from _ros1_records(BytesIO(unpacked), in_chunk=True)
        elif whole:
            yield header, data


def _ros1_fields(data: bytes) -> dict[bytes, bytes]:
    file, fields = BytesIO(data), {}
    while file.tell() < len(data):
        name, _, fields[name] = _sized(file)[0].partition(b"=")
    return fields


def _sqlite_messages(path: Path) -> Iterator[Record]:
    # Unless it is opened as immutable, SQLite also reads the commits in its write-ahead log.
    mode = "mode=ro" if has_write_ahead_log(path) else "immutable=1"
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as database:
        database.execute("PRAGMA writable_schema = ON")  # Accepts a file that lacks its last pages.
        rows = database.execute("SELECT id, name, type FROM topics")
        topics = {key: Topic(str(name), str(kind)) for key, name, kind in rows}
        for t_ns, key, data in database.execute("SELECT timestamp, topic_id, data FROM messages"):
            if isinstance(t_ns, int) and isinstance(data, bytes):
                yield Record(t_ns, topics[key], data)


def has_write_ahead_log(path: Path) -> bool:
    """Whether SQLite was stopped before it had moved all messages into the file itself."""
    log = path.with_name(f"{path.name}-wal")
    return log.is_file() and log.stat().st_size > 0
