"""A bag of one or more files, which may be truncated or damaged."""

import heapq
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice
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
"""The most files that are open at once.

That is more than a bag for each sensor of the largest rig, and far below the usual 1,024
descriptors.

All parts of a split bag seem to overlap if each repeats a latched message with its first time.
"""


class Bag:
    """A reader of a bag's files. It needs no metadata.yaml, which may be missing or stale."""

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
        self._first_messages: dict[Topic, Any] = {}
        """Choosing the sensors asks for these several times, and each opening reads the index."""
        for part in parts:
            self.counts += part.contents.counts
            self._definitions |= part.contents.definitions
        if not self.counts:
            raise InputError(f"{self.path} holds no whole message; it is empty or not a bag")
        for warning in split_warnings(files):
            warn(warning)

    def topics(self, *kinds: str) -> list[Topic]:
        """Return the topics of some message types (named without package), in natural order."""
        found = (topic for topic in self.counts if topic.kind.rpartition("/")[2] in kinds)
        return sorted(found, key=lambda topic: natural_order(topic.name))

    def records(self, topics: Collection[Topic]) -> Iterator[Record]:
        """Yield the serialized messages on some topics, in the order in which they were recorded.

        A file is opened when its start time is reached, and only if it has one of the topics.
        """
        waiting = deque(enumerate(part for part in self._parts if part.count(topics)))
        # A heap with the next record of each open file: (time, file index, record, the rest).
        heads: list[tuple[int, int, Record, Iterator[Record]]] = []
        while waiting or heads:
            is_due = bool(waiting) and (not heads or waiting[0][1].contents.start_ns < heads[0][0])
            if is_due and len(heads) < _MAX_OPEN_PARTS:
                index, part = waiting.popleft()
                stream = part.records(topics)
            else:
                _, index, record, stream = heapq.heappop(heads)
                yield record
            head = next(stream, None)
            if head:
                heapq.heappush(heads, (head.t_ns, index, head, stream))

    def message(self, record: Record) -> Any:
        """Deserialize a record into an object with the message's fields."""
        is_compressed = record.data.startswith(ZSTD_MAGIC) and not self._ros1
        data = decompress(record.data, b"zstd") if is_compressed else record.data
        definition = self._definitions.get(record.topic)
        return deserialize(data, record.topic.kind, definition, ros1=self._ros1)

    def messages(self, topic: Topic) -> Iterator[Any]:
        """Yield the deserialized messages on a topic, skipping malformed ones."""
        if topic in self._first_messages:
            yield self._first_messages[topic]
        skipped = int(topic in self._first_messages)
        for message in islice(self._read_messages(topic), skipped, None):
            self._first_messages.setdefault(topic, message)
            yield message

    def _read_messages(self, topic: Topic) -> Iterator[Any]:
        for record in self.records([topic]):
            with suppress(InputError):
                yield self.message(record)
