"""A bag of one or more files."""

import heapq
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from rosbags.typesys import Stores, get_typestore

from mcvo.formats.bags.storage import Record, Topic, indexed_counts, indexed_records, is_ros1


class Bag:
    def __init__(self, files: Sequence[Path], warn: Callable[[str], None]) -> None:
        self.path = files[0] if len(files) == 1 else files[0].parent
        self._files = files
        self.counts = sum(map(indexed_counts, files), Counter[Topic]())
        ros1 = is_ros1(files[0])
        store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
        self._deserialize = store.deserialize_ros1 if ros1 else store.deserialize_cdr

    def topics(self, *kinds: str) -> list[Topic]:
        return sorted(t for t in self.counts if t.kind.rpartition("/")[2] in kinds)

    def records(self, topics: Collection[Topic]) -> Iterator[Record]:
        streams = [indexed_records(file, topics) for file in self._files]
        return heapq.merge(*streams, key=lambda record: record.t_ns)

    def message(self, record: Record) -> Any:
        return self._deserialize(record.data, record.topic.kind)

    def first_message(self, topic: Topic) -> Any:
        return self.message(next(self.records([topic])))
