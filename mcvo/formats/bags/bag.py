"""A bag of one or more files, sound or cut short."""

import heapq
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mcvo.errors import InputError
from mcvo.formats.bags.bag_file import BagFile
from mcvo.formats.bags.compression import ZSTD_MAGIC, Unpacker, decompress
from mcvo.formats.bags.definitions import Definition, deserialize
from mcvo.formats.bags.splits import split_warnings
from mcvo.formats.bags.storage import Record, Topic, is_ros1
from mcvo.formats.text.ordering import natural_order

_MAX_OPEN_PARTS = 48
"""More than a bag for each sensor of the largest rig, and far below the usual 1,024 descriptors.

All parts of a split bag seem to overlap if each repeats a latched message with its first time.
"""


class Bag:
    """The files speak for themselves, so a metadata.yaml may be missing or stale."""

    def __init__(self, files: Sequence[Path], warn: Callable[[str], None]) -> None:
        self.path = files[0] if len(files) == 1 else files[0].parent
        self.counts = Counter[Topic]()
        """The number of messages on each topic that has any."""
        self._ros1 = is_ros1(files[0])
        if any(is_ros1(file) != self._ros1 for file in files):
            raise InputError(f"{self.path} holds both a ROS 1 and a ROS 2 bag; name one of them")
        unpacker = Unpacker()
        parts = [BagFile(file, unpacker, warn) for file in dict.fromkeys(files)]
        self._parts = sorted(parts, key=lambda part: part.contents.start_ns)
        self._definitions: dict[Topic, Definition] = {}
        for part in parts:
            self.counts += part.contents.counts
            self._definitions |= part.contents.definitions
        if not self.counts:
            raise InputError(f"{self.path} holds no whole message; it is empty or not a bag")
        for warning in split_warnings(files):
            warn(warning)

    def topics(self, *kinds: str) -> list[Topic]:
        """The topics of some message types, named without their package, in natural order."""
        found = (topic for topic in self.counts if topic.kind.rpartition("/")[2] in kinds)
        return sorted(found, key=lambda topic: natural_order(topic.name))

    def records(self, topics: Collection[Topic]) -> Iterator[Record]:
        """The messages on some topics, in the order in which they were recorded.

        A part is opened when its time has come, and only if it has one of the topics.
        """
        waiting = deque(enumerate(part for part in self._parts if part.count(topics)))
        heads: list[tuple[int, int, Record, Iterator[Record]]] = []
        while waiting or heads:
            is_due = bool(waiting) and (not heads or waiting[0][1].contents.start_ns < heads[0][0])
            if is_due and len(heads) < _MAX_OPEN_PARTS:
                index, part = waiting.popleft()
                stream = part.records(topics)
            else:
                _, index, record, stream = heapq.heappop(heads)
                yield record
            if head := next(stream, None):
                heapq.heappush(heads, (head.t_ns, index, head, stream))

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
