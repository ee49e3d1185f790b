"""Read a bag's file sequentially, without an index, as far as its messages are complete.

A recorder writes the index last, so a power loss leaves a file that rosbags refuses. A finished
MCAP need not have an index either.
"""

import os
import sqlite3
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from enum import StrEnum
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

from mcvo.formats.bags.compression import MAX_RECORD_BYTES, decompress
from mcvo.formats.bags.definitions import Definition, ros2_kind
from mcvo.formats.bags.storage import Contents, Record, Topic

_MCAP_MAGIC = b"\x89MCAP0\r\n"
_ROS1_MAGIC = b"#ROSBAG V2.0\n"
_SQLITE_MAGIC = b"SQLite format 3"
# The opcodes of records, as the MCAP and ROS 1 bag formats define them.
_MCAP_SCHEMA = 3
_MCAP_CHANNEL = 4
_MCAP_MESSAGE = 5
_MCAP_CHUNK = 6
_MCAP_FOOTER = 2
_ROS1_MESSAGE = b"\x02"
_ROS1_CHUNK = b"\x05"
_ROS1_CONNECTION = b"\x07"


class _Fault(StrEnum):
    CUT = "was cut short or not closed"
    DAMAGED = "is damaged"


_Entry = Record | tuple[Topic, Definition] | _Fault


def salvaged_contents(path: Path) -> Contents:
    """Scan an MCAP, sqlite3 or ROS 1 file, and count its complete messages."""
    counts = Counter[Topic]()
    definitions = {}
    start_ns = 2**64
    latest_ns = 0
    lag_ns = 0
    fault = None
    for entry in _entries(path):
        if isinstance(entry, Record):
            counts[entry.topic] += 1
            start_ns = min(start_ns, entry.t_ns)
            latest_ns = max(latest_ns, entry.t_ns)
            lag_ns = max(lag_ns, latest_ns - entry.t_ns)
        elif isinstance(entry, _Fault):
            fault = entry
        else:
            topic, definition = entry
            definitions[topic] = definition
    return Contents(counts, definitions, start_ns, lag_ns=lag_ns, fault=fault)


def salvaged_records(path: Path) -> Iterator[Record]:
    """Yield the complete messages of an MCAP, sqlite3 or ROS 1 file, in the file's order."""
    return (entry for entry in _entries(path) if isinstance(entry, Record))


def _entries(path: Path) -> Iterator[_Entry]:
    """Yield the messages, the definition of each topic's type, and the faults."""
    damage_errors = struct.error, KeyError, UnicodeDecodeError, sqlite3.Error
    with path.open("rb") as file, suppress(*damage_errors):
        start = file.read(len(_SQLITE_MAGIC))
        if start == _SQLITE_MAGIC:
            yield from _sqlite_entries(path)
            if _is_complete_database(file) and not has_write_ahead_log(path):
                return
        elif start.startswith(_MCAP_MAGIC):
            file.seek(len(_MCAP_MAGIC))
            yield from _mcap_entries(file)
            if file.read(len(_MCAP_MAGIC)) == _MCAP_MAGIC:
                return
        elif start.startswith(_ROS1_MAGIC):
            file.seek(len(_ROS1_MAGIC))
            yield from _ros1_entries(file)
    yield _Fault.CUT


def _read_sized(file: BinaryIO, length: str = "<I") -> tuple[bytes, bool]:
    """Read a length-prefixed field. Return its bytes and whether it is complete."""
    (size,) = struct.unpack(length, file.read(struct.calcsize(length)))
    data = file.read(size) if size <= MAX_RECORD_BYTES else b""
    return data, len(data) == size


def _mcap_entries(file: BinaryIO) -> Iterator[_Entry]:
    """Yield the entries of an MCAP file, reading to the end of its footer if it has one."""
    schemas: dict[bytes, tuple[str, Definition]] = {}
    topics: dict[bytes, Topic] = {}
    for opcode, body in _mcap_records(file):
        key = body.read(2)
        if opcode == _MCAP_FOOTER:
            return
        if opcode == _MCAP_CHUNK:
            yield _Fault.DAMAGED
        elif opcode == _MCAP_SCHEMA:
            name, encoding, text = (_read_sized(body)[0].decode(errors="replace") for _ in range(3))
            schemas[key] = ros2_kind(name), Definition(encoding, text)
        elif opcode == _MCAP_CHANNEL:
            kind, definition = schemas.get(body.read(2), ("", None))
            topics[key] = Topic(_read_sized(body)[0].decode(), kind)
            if definition:
                yield topics[key], definition
        elif opcode == _MCAP_MESSAGE and key in topics:
            _, log_time, _ = struct.unpack("<IQQ", body.read(20))
            yield Record(log_time, topics[key], body.read())


def _mcap_records(file: BinaryIO, in_chunk: bool = False) -> Iterator[tuple[int, BinaryIO]]:
    """Yield the opcode and the body of each complete record, those inside chunks included.

    A chunk itself is yielded only if some of it is lost, and then with an empty body.
    """
    while True:
        opcode = int.from_bytes(file.read(1))
        if not opcode:
            return
        body, is_complete = _read_sized(file, "<Q")
        if opcode == _MCAP_CHUNK and not in_chunk:
            is_valid = False
            with suppress(struct.error):
                records, is_valid = _mcap_chunk(BytesIO(body))
                yield from _mcap_records(records, in_chunk=True)
                is_valid = is_valid and not records.read(1)
            if not is_valid:
                yield opcode, BytesIO()
        elif is_complete:
            yield opcode, BytesIO(body)
        if not is_complete:
            return


def _mcap_chunk(chunk: BinaryIO) -> tuple[BinaryIO, bool]:
    """Return a chunk's decompressed records, and whether they are all there."""
    *_, size, checksum = struct.unpack("<QQQI", chunk.read(28))
    codec, _ = _read_sized(chunk)
    packed, is_complete = _read_sized(chunk, "<Q")
    data = decompress(packed, codec)
    if is_complete and checksum and zlib.crc32(data) != checksum:
        return BytesIO(), False
    return BytesIO(data), len(data) == size


def _ros1_entries(file: BinaryIO) -> Iterator[_Entry]:
    topics: dict[bytes, Topic] = {}
    for header, data in _ros1_records(file):
        if header[b"op"] == _ROS1_CONNECTION:
            fields = _ros1_fields(data)
            topic = Topic(header[b"topic"].decode(), ros2_kind(fields[b"type"].decode()))
            topics[header[b"conn"]] = topic
            text = fields.get(b"message_definition", b"").decode(errors="replace")
            yield topic, Definition("ros1msg", text)
        elif header[b"op"] == _ROS1_MESSAGE and header[b"conn"] in topics:
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            yield Record(seconds * 10**9 + nanoseconds, topics[header[b"conn"]], data)


def _ros1_records(
    file: BinaryIO, in_chunk: bool = False
) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    """Yield the header and data of each complete record. The file's end raises struct.error."""
    while True:
        header = _ros1_fields(_read_sized(file)[0])
        data, is_complete = _read_sized(file)
        if header[b"op"] == _ROS1_CHUNK and not in_chunk:
            # A chunk's length stays zero until the chunk is finished.
            unpacked = decompress(data or file.read(MAX_RECORD_BYTES), header[b"compression"])
            with suppress(struct.error, KeyError):
                yield from _ros1_records(BytesIO(unpacked), in_chunk=True)
        elif is_complete:
            yield header, data


def _ros1_fields(data: bytes) -> dict[bytes, bytes]:
    file = BytesIO(data)
    fields = {}
    while file.tell() < len(data):
        name, _, value = _read_sized(file)[0].partition(b"=")
        fields[name] = value
    return fields


def _sqlite_entries(path: Path) -> Iterator[_Entry]:
    # Unless it is opened as immutable, SQLite also reads the commits in its write-ahead log.
    mode = "mode=ro" if has_write_ahead_log(path) else "immutable=1"
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as database:
        database.execute("PRAGMA writable_schema = ON")  # Accepts a file that lacks its last pages.
        rows = database.execute("SELECT id, name, type FROM topics")
        topics = {key: Topic(str(name), ros2_kind(str(kind))) for key, name, kind in rows}
        definitions = _sqlite_definitions(database)
        for topic in topics.values():
            if topic.kind in definitions:
                yield topic, definitions[topic.kind]
        for t_ns, key, data in database.execute("SELECT timestamp, topic_id, data FROM messages"):
            if isinstance(t_ns, int) and isinstance(data, bytes):
                yield Record(t_ns, topics[key], data)


def _sqlite_definitions(database: sqlite3.Connection) -> dict[str, Definition]:
    """Return the definitions by type. Before ROS 2 Iron there is no such table."""
    query = "SELECT topic_type, encoding, encoded_message_definition FROM message_definitions"
    try:
        rows = database.execute(query).fetchall()
    except sqlite3.Error:
        return {}
    return {
        ros2_kind(str(kind)): Definition(str(encoding_name), str(text))
        for kind, encoding_name, text in rows
    }


def _is_complete_database(file: BinaryIO) -> bool:
    """Return whether a file has all the pages of its header. A page size of 1 means 65,536."""
    file.seek(16)
    page_size, pages = struct.unpack(">H10xI", file.read(16))
    if page_size == 1:
        page_size = 65536
    file_size = file.seek(0, os.SEEK_END)
    return bool(file_size >= pages * page_size)


def has_write_ahead_log(path: Path) -> bool:
    """Return whether SQLite was stopped before it had moved all messages into the main file."""
    log = path.with_name(f"{path.name}-wal")
    return log.is_file() and log.stat().st_size > 0
