"""Terminal output of long commands: warnings, a progress bar and a deferred Ctrl-C."""

import logging
import signal
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from mcvo.measurements import Frame, Measurement

_REFRESH_S = 0.2
"""Seconds between redraws of the progress bar, each of which costs CPU time."""
_MAX_DEFERRED_SIGNALS = 2
"""The number of signals that are deferred. The next one ends the command at once."""


class WarningLog(logging.Handler):
    """Prints each warning once and keeps it. Inside `with`, it handles the logger "mcvo" too."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def add(self, *texts: str) -> None:
        """Print and keep the warnings that are new."""
        for text in texts:
            if text not in self.lines:
                self.lines.append(text)
                print(f"mcvo: warning: {text}", file=sys.stderr)

    def print_info(self, lines: Iterable[str]) -> None:
        """Print informational lines, which are not kept."""
        for line in lines:
            print(f"mcvo: {line}", file=sys.stderr)

    def emit(self, record: logging.LogRecord) -> None:
        self.add(record.getMessage())

    def __enter__(self) -> "WarningLog":
        logging.getLogger("mcvo").addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("mcvo").removeHandler(self)


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Record Ctrl-C and SIGTERM in the yielded list, in place of ending the process."""
    received: list[int] = []

    def record_signal(number: int, _: object) -> None:
        received.append(number)
        if len(received) > _MAX_DEFERRED_SIGNALS:
            raise KeyboardInterrupt

    previous_handlers = {}
    for number in (signal.SIGINT, signal.SIGTERM):
        previous_handlers[number] = signal.signal(number, record_signal)
    try:
        yield received
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


@contextmanager
def progress_bar(
    measurements: Iterable[Measurement], images: int, label: str
) -> Iterator[Iterator[Measurement]]:
    """Yield an iterator over the measurements that advances a bar for each image.

    The bar is drawn between measurements, since a thread would add to the measured CPU time.
    """
    bar = Progress(console=Console(stderr=True, soft_wrap=True), auto_refresh=False)
    task = bar.add_task(label, total=images)
    is_drawn = bar.console.is_terminal

    def counted() -> Iterator[Measurement]:
        next_refresh_s = 0.0
        count = 0
        for measurement in measurements:
            if not bar.live.is_started:
                bar.start()
            yield measurement
            count += isinstance(measurement, Frame)
            if time.monotonic() > next_refresh_s:
                bar.update(task, completed=count, refresh=is_drawn)
                next_refresh_s = time.monotonic() + _REFRESH_S
        bar.update(task, completed=images)

    try:
        yield counted()
    finally:
        if bar.live.is_started:
            bar.stop()
