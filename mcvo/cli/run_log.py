"""The flight log of `mcvo run` and `mcvo demo`."""

import time
from pathlib import Path
from typing import Self

from mcvo.backend.inputs import BackendInput
from mcvo.config import Config
from mcvo.formats.flight_log import FILE_NAME, Header, LogWriter, remove_log
from mcvo.result import SavedMap
from mcvo.rig import Rig


class RunLog:
    """Begins with the first frame set. Only then does it replace the log of an earlier run."""

    def __init__(self, folder: Path, rig: Rig, config: Config, saved: SavedMap | None) -> None:
        self.path = folder / FILE_NAME
        self.header = Header.of(time.time_ns(), rig, config)
        self._saved = saved
        self._writer: LogWriter | None = None

    def add(self, given: BackendInput) -> None:
        """Append a frame set, without waiting."""
        if self._writer is None:
            self._writer = LogWriter(self._emptied)
            self._writer.add(self.header)
            if self._saved:
                self._writer.add(self._saved)
        self._writer.add(given)

    @property
    def warnings(self) -> list[str]:
        """A line if the disk has failed."""
        return self._writer.warnings if self._writer else []

    def close(self) -> None:
        """Write and sync the rest."""
        if self._writer:
            self._writer.close()

    def remove(self) -> None:
        """For when the run's files are whole."""
        self.close()
        if self._writer:
            remove_log(self.path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _emptied(self) -> Path:
        self.path.unlink(missing_ok=True)
        return self.path
