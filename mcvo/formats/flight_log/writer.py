"""Appending to a flight log from a thread, so that no pose waits for the disk."""

import errno
import fcntl
import os
import shutil
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from io import FileIO
from pathlib import Path
from threading import Event, Lock, Thread

from mcvo.formats.atomic import sync_folder
from mcvo.formats.flight_log.records import LogRecord, encode

_SYNC_S = 0.5
"""Seconds between two syncs, and between two attempts on a disk that has failed."""
_BATCH_RECORDS = 6
"""The queue length that wakes the thread before the next sync. Waking slows the estimator."""
_MAX_UNWRITTEN_BYTES = 64 << 20
"""The memory for encoded records while the disk fails. Further records are dropped."""
_MAX_QUEUED_RECORDS = 3000
"""The longest queue, which bounds the memory while a write stalls."""
_RESULTS_SHARE = 0.5
"""The log leaves this share of its own size free, which is room for the run's files."""


class LogWriter:
    """Appends records to a log. `add` never waits or raises, and failed writes are retried.

    `locate` gives the file, or raises OSError. It is first called when there is something to write.
    """

    def __init__(self, locate: Callable[[], Path]) -> None:
        self._locate = locate
        self._file: FileIO | None = None
        self._queue: deque[LogRecord] = deque()
        self._unwritten = bytearray()
        self._is_synced = True
        self._sync_due = 0.0
        self._write_lock = Lock()
        self._wake = Event()
        self._is_closed = False
        self.fault = ""
        """Why the last attempt to write failed, if it did."""
        self.dropped = 0
        """The number of records dropped because the disk failed or stalled for too long."""
        self._thread = Thread(target=self._work, name="flight log", daemon=True)
        self._thread.start()

    @property
    def warnings(self) -> list[str]:
        """A warning if writing fails now or records were dropped, and otherwise an empty list."""
        if self.fault:
            return [f"the flight log is not being written: {self.fault}"]
        return ["the flight log has a gap, as its disk failed for too long"] if self.dropped else []

    def add(self, record: LogRecord) -> None:
        """Queue a record, which must not change afterwards."""
        if len(self._queue) < _MAX_QUEUED_RECORDS:
            self._queue.append(record)
        else:
            self.dropped += 1
        if self._file is None or len(self._queue) >= _BATCH_RECORDS:
            self._wake.set()

    def flush(self) -> bool:
        """Write and sync now. Return whether the file has every record that was added."""
        self._attempt(sync=True)
        return not self.fault and not self.dropped

    def close(self) -> None:
        """Flush, stop the thread and close the file."""
        if self._is_closed:
            return
        self._is_closed = True
        self._wake.set()
        self._thread.join()
        self.flush()
        if self._file:
            with suppress(OSError):
                self._file.close()

    def _work(self) -> None:
        while not self._is_closed:
            self._wake.wait(max(self._sync_due - time.monotonic(), 0))
            self._wake.clear()
            is_due = time.monotonic() >= self._sync_due
            if is_due or not self.fault:
                self._attempt(sync=is_due)

    def _attempt(self, sync: bool) -> None:
        """Try to write the queued records, and keep the cause of a failure in `fault`."""
        with self._write_lock:
            if sync:
                self._sync_due = time.monotonic() + _SYNC_S
            self._encode_queue()
            try:
                self._write()
                if sync and self._file and not self._is_synced:
                    os.fsync(self._file.fileno())
                    self._is_synced = True
                self.fault = ""
            except OSError as error:
                self.fault = error.strerror or str(error)

    def _encode_queue(self) -> None:
        while self._queue:
            record = self._queue.popleft()
            if self.fault and len(self._unwritten) > _MAX_UNWRITTEN_BYTES:
                self.dropped += 1
            else:
                self._unwritten += encode(record)

    def _write(self) -> None:
        """Write the encoded bytes. After a failure, the next call resumes at the same byte."""
        while self._unwritten:
            file = self._file or self._open()
            _check_free_space(file)
            written = file.write(self._unwritten)
            self._is_synced = False
            del self._unwritten[:written]

    def _open(self) -> FileIO:
        path = self._locate()
        self._file = FileIO(path, "a")
        with suppress(OSError):  # Not every file system has locks.
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        for folder in path.resolve().parents:  # The run may have made several of them.
            with suppress(OSError):
                sync_folder(folder)
        return self._file


def remove_log(path: Path) -> None:
    """Delete a closed log, once the names of the files that replace it are on the disk."""
    with suppress(OSError):
        sync_folder(path.parent)
        path.unlink()


def _check_free_space(file: FileIO) -> None:
    """Raise OSError if the disk lacks the room that is reserved for the run's files."""
    disk = shutil.disk_usage(file.fileno())
    if disk.total and disk.free < _RESULTS_SHARE * file.tell():
        raise OSError(errno.ENOSPC, "the disk is nearly full, and the rest is kept for the results")
