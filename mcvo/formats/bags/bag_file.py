"""One file of a bag, read through its index if that is valid, and otherwise sequentially."""

import heapq
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from mcvo.formats.bags.compression import Unpacker
from mcvo.formats.bags.salvage import has_write_ahead_log, salvaged_contents, salvaged_records
from mcvo.formats.bags.storage import Contents, Record, Topic, indexed_contents, indexed_records

_MAX_LAG_NS = 10**8
"""Nanoseconds. A file whose messages are further out of order is read a topic at a time."""


class BagFile:
    """One file of a bag, which is held open only while its records are read.

    On a damaged file rosbags raises errors of any class, hence the wide `except` clauses.
    """

    def __init__(self, path: Path, unpacker: Unpacker, warn: Callable[[str], None]) -> None:
        self._path = path
        self._unpacker = unpacker
        self._warn = warn
        with unpacker.unpacked(path) as file:
            indexed = _try_index(file)
            self.contents = indexed or salvaged_contents(file)
        self._is_indexed = indexed is not None
        if self.contents.fault:
            count = self.contents.counts.total()
            warn(f"{path} {self.contents.fault}; using the {count} messages that are whole")

    def count(self, topics: Collection[Topic]) -> int:
        """Return the number of messages on some topics."""
        return sum(self.contents.counts[topic] for topic in set(topics))

    def records(self, topics: Collection[Topic]) -> Iterator[Record]:
        """Yield the messages on some topics, in the order in which they were recorded."""
        with self._unpacker.unpacked(self._path) as file:
            if self._is_indexed:
                yield from self._indexed(file, topics)
            elif self.contents.lag_ns <= _MAX_LAG_NS:
                yield from self._scanned(file, topics)
            else:
                streams = [self._scanned(file, [topic]) for topic in dict.fromkeys(topics)]
                yield from heapq.merge(*streams, key=lambda record: record.t_ns)

    def _indexed(self, file: Path, topics: Collection[Topic]) -> Iterator[Record]:
        """Yield records through the index, and scan for the rest if the file proves damaged."""
        last_ns = -1
        try:
            for record in indexed_records(file, topics):
                last_ns = record.t_ns
                yield record
        except Exception:
            self._warn(f"{self._path} is damaged; using the messages that are whole")
            yield from (record for record in self._scanned(file, topics) if record.t_ns > last_ns)

    def _scanned(self, file: Path, topics: Collection[Topic]) -> Iterator[Record]:
        """Scan up to the last message wanted, which for a latched topic is near the start."""
        wanted = (record for record in salvaged_records(file) if record.topic in topics)
        return islice(wanted, self.count(topics))


def _try_index(file: Path) -> Contents | None:
    """Return the contents by the file's index, or None if that is missing, stale or damaged."""
    with suppress(Exception):
        return None if has_write_ahead_log(file) else indexed_contents(file)
    return None
