"""Split bags, and MCAP files that lack some or all of their index."""

import resource
import struct
import tempfile
import zlib
from itertools import combinations

import pytest
from rosbags import rosbag1

from mcvo.formats import layout
from mcvo.formats.bags import Bag, Topic, bag_file, compression
from mcvo.formats.bags.compression import zstd

KIND = "std_msgs/msg/UInt32"
A = Topic("/a", KIND)
B = Topic("/b", KIND)
MAGIC = b"\x89MCAP0\r\n"
INDEX = ("schemas", "channels", "statistics", "chunk indexes", "message indexes")


def sized(data):
    return struct.pack("<I", len(data)) + data


def entry(opcode, *fields):
    body = b"".join(fields)
    return struct.pack("<BQ", opcode, len(body)) + body


def mcap(rows, index=INDEX, chunked=True, encoding=b"ros2msg"):
    """Return a finished MCAP file of (topic, time) rows, as its specification lays it out."""
    ids = {A: 1, B: 2}
    schema = entry(3, b"\1\0", sized(KIND.encode()), sized(encoding), sized(b"uint32 data"))
    channels = b"".join(
        entry(4, struct.pack("<HH", i, 1), sized(topic.name.encode()), sized(b"cdr"), sized(b""))
        for topic, i in ids.items()
    )
    records = schema + channels
    message_indexes = {i: [] for i in ids.values()}
    for topic, t_ns in rows:
        message_indexes[ids[topic]].append(struct.pack("<QQ", t_ns, len(records)))
        head = struct.pack("<HIQQ", ids[topic], 0, t_ns, t_ns)
        records += entry(5, head, b"\0\1\0\0", struct.pack("<I", t_ns % 2**32))
    span = struct.pack("<QQ", min(t for _, t in rows), max(t for _, t in rows))
    size = struct.pack("<Q", len(records))
    chunk = entry(6, span, size, struct.pack("<I", zlib.crc32(records)), sized(b""), size, records)
    file = MAGIC + entry(1, sized(b"ros2"), sized(b""))
    chunk_location = struct.pack("<QQ", len(file), len(chunk))
    file += chunk if chunked else records
    chunk_end = len(file)
    offsets = b""
    if "message indexes" in index:
        for i in message_indexes:
            offsets += struct.pack("<HQ", i, len(file))
            file += entry(7, struct.pack("<H", i), sized(b"".join(message_indexes[i])))
    index_size = struct.pack("<Q", len(file) - chunk_end)
    file += entry(15, bytes(4))
    counts = b"".join(struct.pack("<HQ", i, len(found)) for i, found in message_indexes.items())
    totals = struct.pack("<QHIIII", len(rows), 1, 2, 0, 0, chunked)
    sections = {
        "schemas": schema,
        "channels": channels,
        "statistics": entry(11, totals, span, sized(counts)),
        "chunk indexes": entry(
            8, span, chunk_location, sized(offsets), index_size, sized(b""), size, size
        ),
    }
    summary = b"".join(data for name, data in sections.items() if name in index)
    footer = entry(2, struct.pack("<QQI", len(file) if summary else 0, 0, 0))
    return file + summary + footer + MAGIC


def opened(path):
    warnings = []
    return Bag(layout.bag_files(path), warnings.append), warnings


def read(bag):
    return [(record.topic, record.t_ns) for record in bag.records([A, B])]


ROWS = [(B if i % 3 else A, 10**8 * (i + 1)) for i in range(9)]


def test_a_finished_mcap_is_read_whatever_its_index_lacks(tmp_path):
    file = tmp_path / "bag.mcap"
    variants = [(index, True) for n in range(6) for index in combinations(INDEX, n)]
    for index, chunked in [*variants, ((), False), (INDEX[:3], False)]:
        file.write_bytes(mcap(ROWS, index, chunked=chunked))
        bag, warnings = opened(file)
        assert (read(bag), bag.counts, warnings) == (ROWS, {A: 3, B: 6}, []), index


def test_a_schema_of_unknown_encoding_gives_no_warning(tmp_path):
    (tmp_path / "bag.mcap").write_bytes(mcap(ROWS, encoding=b"unknown"))
    bag, warnings = opened(tmp_path)
    assert (next(bag.messages(B)).data, warnings) == (2 * 10**8, [])


def test_an_mcap_without_an_index_may_be_written_a_topic_at_a_time(tmp_path):
    (tmp_path / "bag.mcap").write_bytes(mcap(sorted(ROWS), index=()))
    bag, warnings = opened(tmp_path)
    assert (read(bag), warnings) == (ROWS, [])


def test_damage_is_reported_in_an_mcap_without_an_index(tmp_path):
    data = mcap(ROWS, index=())
    (tmp_path / "bag_0.mcap").write_bytes(data[:-60])
    (tmp_path / "bag_1.mcap").write_bytes(data.replace(b"/a", b"/c"))
    bag, (cut, damaged) = opened(tmp_path)
    assert read(bag) == ROWS[:-1]
    assert "bag_0.mcap was cut short" in cut
    assert "bag_1.mcap is damaged" in damaged


def write_parts(folder, names, listed=()):
    for i, name in enumerate(names):
        if ".bag" in name:
            with rosbag1.Writer(folder / name) as writer:
                connection = writer.add_connection("/a", KIND, msgdef="uint32 data", md5sum="0")
                writer.write(connection, i + 1, bytes(4))
        else:
            (folder / name).write_bytes(mcap([(A, i + 1)]))
    if listed:
        text = f"rosbag2_bagfile_information:\n  relative_file_paths: [{', '.join(listed)}]\n"
        (folder / "metadata.yaml").write_text(text)


THREE = ["r_0.mcap", "r_1.mcap", "r_2.mcap"]
DATED = ["r_2024-05-01-10-00-00_0.bag", "r_2024-05-01-10-01-00_1.bag.active"]


@pytest.mark.parametrize(
    ("names", "listed", "named", "expected"),
    [
        (THREE, THREE, "r_1.mcap", "only r_1.mcap of a split bag is read, not r_0.mcap, r_2.mcap"),
        (THREE, (), "r_0.mcap", "only r_0.mcap is read, not r_1.mcap, r_2.mcap"),
        (["r_0.bag", "r_1.bag", "s_2.bag"], (), "r_0.bag", "is read, not r_1.bag; if they"),
        (DATED, (), DATED[0], "not r_2024-05-01-10-01-00_1.bag"),
        (THREE[::2], THREE, "", "lacks r_1.mcap of the 3 parts"),
        (THREE[:1], THREE, "", "lacks r_1.mcap, r_2.mcap of the 3 parts"),
        (THREE[::2], (), "", "the numbers of r*.mcap skip _1;"),
        (THREE[1:], (), "", "skip _0;"),
        (["r_4.bag", "r_10.bag"], (), "", "skip _5, _6, _7 and 2 more;"),
    ],
)
def test_missing_or_unread_parts_give_one_warning(names, listed, named, expected, tmp_path):
    write_parts(tmp_path, names, listed)
    _, (warning,) = opened(tmp_path / named)
    assert expected in warning


@pytest.mark.parametrize(
    ("names", "listed", "named"),
    [
        (THREE, THREE, ""),
        (THREE, [f"r/{name}.zstd" for name in THREE], "metadata.yaml"),
        (["renamed.mcap"], THREE[:1], ""),
        (["flight_3.mcap"], (), ""),
        (["r_4.bag", "r_5.bag"], (), ""),
        (["r_20240501.bag", "r_20240502.bag"], (), "r_20240501.bag"),
        ([DATED[0], "r_2024-06-01-09-00-00_0.bag"], (), DATED[0]),
    ],
)
def test_a_complete_bag_gives_no_warning(names, listed, named, tmp_path):
    write_parts(tmp_path, names, listed)
    assert opened(tmp_path / named)[1] == []


def test_parts_that_overlap_are_merged_in_time(tmp_path):
    (tmp_path / "left.mcap").write_bytes(mcap([row for row in ROWS if row[0] == B]))
    (tmp_path / "right.mcap").write_bytes(mcap([row for row in ROWS if row[0] == A]))
    assert read(opened(tmp_path)[0]) == ROWS


@pytest.fixture
def few_descriptors():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(limits[0], 1024), limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize("latched", [False, True])
def test_1100_parts_are_read_with_1024_descriptors(latched, few_descriptors, tmp_path):
    for i in range(1100):
        rows = [(A, 2 * i + 2), (A, 2 * i + 3)]
        if latched:
            rows.insert(0, (B, 1))
        (tmp_path / f"r_{i}.mcap").write_bytes(mcap(rows))
    bag, warnings = opened(tmp_path)
    assert [message.data for message in bag.messages(A)] == list(range(2, 2202))
    assert warnings == []


def test_a_first_message_opens_only_its_own_part(monkeypatch, tmp_path):
    for i in range(6):
        (tmp_path / f"r_{i}.mcap").write_bytes(mcap([(A if i < 3 else B, i + 1)]))
    bag, _ = opened(tmp_path)
    names = []
    records = bag_file.indexed_records

    def recording_spy(path, topics):
        names.append(path.name)
        return records(path, topics)

    monkeypatch.setattr(bag_file, "indexed_records", recording_spy)
    assert next(bag.messages(B)).data == 4
    assert names == ["r_3.mcap"]


def test_zstd_parts_are_not_all_unpacked_at_once(monkeypatch, tmp_path):
    temporary = tmp_path / "temporary"
    temporary.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.setattr(compression, "_MAX_KEPT_BYTES", 1)
    for i in range(20):
        (tmp_path / f"r_{i}.mcap.zstd").write_bytes(zstd.compress(mcap([(A, i + 1)])))
    bag, _ = opened(tmp_path)
    found = [(message.data, len(list(temporary.iterdir()))) for message in bag.messages(A)]
    assert found == [(1, 1), *((i, 2) for i in range(2, 21))]
    del bag
    assert not any(temporary.iterdir())
