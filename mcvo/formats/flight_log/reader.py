"""Reading a flight log, which may be cut short or damaged anywhere."""

import fcntl
import mmap
from collections.abc import Iterator
from pathlib import Path

from mcvo.backend.inputs import BackendInput
from mcvo.errors import InputError
from mcvo.formats.flight_log.records import MAGIC, Header, LogRecord, decode, record_end


class FlightLog:
    """The intact records of a log. After any damage, reading goes on at the next one."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.damaged_bytes = 0
        """The bytes skipped between records in the last reading, without a damaged tail."""

    def __iter__(self) -> Iterator[LogRecord]:
        for data in self._intact_records():
            record = self._decode(data)
            if record:
                yield record

    def header(self) -> Header | None:
        """Return the first header, or None if the log has no intact one."""
        return next((record for record in self if isinstance(record, Header)), None)

    def last_ns(self) -> int | None:
        """Return the time of the last frame set, or None. Only the log's end is read."""
        for data in self._intact_records_backwards():
            record = self._decode(data)
            if isinstance(record, BackendInput):
                return record.estimate.t_ns
        return None

    def _decode(self, data: bytes) -> LogRecord | None:
        try:
            return decode(data)
        except InputError as error:
            raise InputError(f"{self.path}: {error}; use the mcvo that wrote it") from None

    def _intact_records(self) -> Iterator[bytes]:
        self.damaged_bytes = 0
        data = self._mapped()
        last_end = 0
        start = data.find(MAGIC, 0)
        while start >= 0:
            end = record_end(data, start)
            if end:
                self.damaged_bytes += start - last_end
                last_end = end
                yield data[start:end]
            start = data.find(MAGIC, end or start + 1)

    def _intact_records_backwards(self) -> Iterator[bytes]:
        data = self._mapped()
        start = data.rfind(MAGIC, 0, len(data))
        while start >= 0:
            end = record_end(data, start)
            if end:
                yield data[start:end]
            start = data.rfind(MAGIC, 0, start)

    def _mapped(self) -> mmap.mmap | bytes:
        if not self.path.stat().st_size:
            return b""
        with self.path.open("rb") as file:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def is_being_written(path: Path) -> bool:
    """Return whether a running process holds the log's lock."""
    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False
