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
    """A run's flight log. It replaces that of an earlier run only at the first frame set."""

    def __init__(self, folder: Path, rig: Rig, config: Config, saved: SavedMap | None) -> None:
        self.path = folder / FILE_NAME
        self.header = Header.of(time.time_ns(), rig, config)
        self._saved = saved
        self._writer: LogWriter | None = None

    def add(self, backend_input: BackendInput) -> None:
        """Append a frame set, without waiting."""
        if self._writer is None:
            self._writer = LogWriter(self._prepare_path)
            self._writer.add(self.header)
            if self._saved:
                self._writer.add(self._saved)
        self._writer.add(backend_input)

    @property
    def warnings(self) -> list[str]:
        """The writer's warning if the disk has failed, and otherwise an empty list."""
        return self._writer.warnings if self._writer else []

    def close(self) -> None:
        """Write and sync the remaining records."""
        if self._writer:
            self._writer.close()

    def remove(self) -> None:
        """Close and delete the log. Call this once the run's files are complete."""
        self.close()
        if self._writer:
            remove_log(self.path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _prepare_path(self) -> Path:
        """Delete the log of an earlier run, and return the path."""
        self.path.unlink(missing_ok=True)
        return self.path
