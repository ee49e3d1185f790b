"""What a long command needs of its terminal: warnings, a progress bar and a gentle Ctrl-C."""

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
_PATIENCE = 2
"""So many signals are deferred; the next one ends the command at once."""


class WarningLog(logging.Handler):
    """Prints each warning once and keeps it. Inside `with`, it also hears the logger "mcvo"."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def add(self, *texts: str) -> None:
        """Print those that are new."""
        for text in texts:
            if text not in self.lines:
                self.lines.append(text)
                print(f"mcvo: warning: {text}", file=sys.stderr)

    def tell(self, lines: Iterable[str]) -> None:
        """Print lines that are no warnings."""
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
    """Ctrl-C and SIGTERM are only noted, in the list that this gives."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        received.append(number)
        if len(received) > _PATIENCE:
            raise KeyboardInterrupt

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def progress_bar(
    measurements: Iterable[Measurement], images: int, label: str
) -> Iterator[Iterator[Measurement]]:
    """The same measurements, while a bar counts the images among them.

    It is drawn between measurements, since a thread of its own would add to the measured CPU time.
    """
    bar = Progress(console=Console(stderr=True, soft_wrap=True), auto_refresh=False)
    task = bar.add_task(label, total=images)
    is_drawn = bar.console.is_terminal

    def counted() -> Iterator[Measurement]:
        due = 0.0
        count = 0
        for measurement in measurements:
            if not bar.live.is_started:
                bar.start()
            yield measurement
            count += isinstance(measurement, Frame)
            if time.monotonic() > due:
                bar.update(task, completed=count, refresh=is_drawn)
                due = time.monotonic() + _REFRESH_S
        bar.update(task, completed=images)

    try:
        yield counted()
    finally:
        if bar.live.is_started:
            bar.stop()
