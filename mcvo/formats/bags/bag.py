"""A bag of one or more files, sound or cut short."""

import heapq
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mcvo.errors import InputError
from mcvo.formats.bags.compression import ZSTD_MAGIC, decompress, unpack_file
from mcvo.formats.bags.definitions import Definition, deserialize
from mcvo.formats.bags.salvage import has_write_ahead_log, salvaged_contents, salvaged_records
from mcvo.formats.bags.storage import (
    Contents,
    Record,
    Topic,
    indexed_contents,
    indexed_records,
    is_ros1,
)
from mcvo.formats.text import load_yaml, natural_order


class Bag:
    """The files speak for themselves, so a metadata.yaml may be missing or stale.

    On a damaged file rosbags raises errors of any class, hence the wide `except` clauses.
    """

    def __init__(self, files: Sequence[Path], warn: Callable[[str], None]) -> None:
        self.path = files[0] if len(files) == 1 else files[0].parent
        self.counts = Counter[Topic]()
        """The number of messages on each topic that has any."""
        self._warn, self._ros1 = warn, is_ros1(files[0])
        if any(is_ros1(file) != self._ros1 for file in files):
            raise InputError(f"{self.path} holds both a ROS 1 and a ROS 2 bag; name one of them")
        self._files = {self._unpacked(file): file for file in files}
        self._unindexed = set[Path]()
        self._definitions: dict[Topic, Definition] = {}
        for file in self._files:
            contents = self._contents(file)
            self.counts += contents.counts
            self._definitions |= contents.definitions
        if not self.counts:
            raise InputError(f"{self.path} holds no whole message; it is empty or not a bag")
        if len(files) > 1 and (missing := _missing_files(self.path)):
            warn(f"{self.path} lacks {', '.join(missing)}, so the recording has a gap")

    def topics(self, *kinds: str) -> list[Topic]:
        """The topics of some message types, named without their package, in natural order."""
        found = (topic for topic in self.counts if topic.kind.rpartition("/")[2] in kinds)
        return sorted(found, key=lambda topic: natural_order(topic.name))

    def records(self, topics: Collection[Topic]) -> Iterator[Record]:
        """The messages on some topics, in the order in which they were recorded."""
        streams = [self._records(file, topics) for file in self._files]
        return heapq.merge(*streams, key=lambda record: record.t_ns)

    def message(self, record: Record) -> Any:
        """A record as an object with the message's fields."""
        packed = record.data.startswith(ZSTD_MAGIC) and not self._ros1
        data = decompress(record.data, b"zstd") if packed else record.data
        definition = self._definitions.get(record.topic)
        return deserialize(data, record.topic.kind, definition, ros1=self._ros1)

    def messages(self, topic: Topic) -> Iterator[Any]:
        """The sound messages on a topic."""
        for record in self.records([topic]):
            with suppress(InputError):
                yield self.message(record)

    def _unpacked(self, file: Path) -> Path:
        if file.suffix != ".zstd":
            return file
        folder = Path(tempfile.mkdtemp(prefix="mcvo-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return unpack_file(file, folder)

    def _contents(self, file: Path) -> Contents:
        with suppress(Exception):
            if not has_write_ahead_log(file):
                return indexed_contents(file)
        self._unindexed.add(file)
        contents = salvaged_contents(file)
        self._warn(
            f"{self._files[file]} was cut short or not closed; "
            f"using the {contents.counts.total()} messages that are whole"
        )
        return contents

    def _records(self, file: Path, topics: Collection[Topic]) -> Iterator[Record]:
        last_ns = -1
        if file not in self._unindexed:
            try:
                for record in indexed_records(file, topics):
                    last_ns = record.t_ns
                    yield record
                return
            except Exception:
                self._warn(f"{self._files[file]} is damaged; using the messages that are whole")
        yield from (r for r in salvaged_records(file) if r.topic in topics and r.t_ns > last_ns)


def _missing_files(folder: Path) -> list[str]:
    """The parts of a split bag that its metadata.yaml lists in vain."""
    try:
        listed = load_yaml(folder / "metadata.yaml")["rosbag2_bagfile_information"]
        names = [Path(name).name for name in listed["relative_file_paths"]]
    except (InputError, LookupError, TypeError):
        return []
    return [name for name in names if not (folder / name).exists()]
