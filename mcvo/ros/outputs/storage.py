"""One run of the nodes on the disk: its folder, its flight log and its results."""

from pathlib import Path
from threading import Lock
from typing import NoReturn

from mcvo.backend.inputs import BackendInput
from mcvo.backend.timed import TimedBackend
from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.formats.flight_log import FILE_NAME, FlightLog, Header, LogWriter, remove_log
from mcvo.formats.flight_log.replay import replay_log
from mcvo.formats.run_folder import RunFolder, numbered_folders, saved_until_ns
from mcvo.result import Result, SavedMap


class RunStorage:
    """Continues the log that an earlier process left of the same run, or claims a new folder.

    Only `save` raises if the disk fails.
    """

    def __init__(
        self, out: Path, header: Header, config: Config, saved_map: SavedMap | None
    ) -> None:
        self._out = out
        self._header = header
        self._config = config
        self._saved_map = saved_map
        self.inherited_folder, self.last_ns = _earlier_records(out, header.run_id)
        """The folder with an earlier process's log, and the last frame set that is stored."""
        self._folder: RunFolder | None = None
        self._claim_lock = Lock()
        self._writer = LogWriter(self._log_path)
        self._has_header = False
        self._saved_ns = None if self.inherited_folder else self.last_ns
        self._saved_in: Path | None = None
        self._partial_folder: RunFolder | None = None
        self.is_backend_complete = self.inherited_folder is None
        """Whether the running backend gets every frame set that the log has."""

    @property
    def warnings(self) -> list[str]:
        """A warning if the flight log cannot be written."""
        return self._writer.warnings

    def is_new(self, t_ns: int) -> bool:
        """Return whether a frame set is later than all that are stored."""
        return self.last_ns is None or t_ns > self.last_ns

    def add(self, backend_input: BackendInput) -> None:
        """Append a frame set to the log, without waiting."""
        if not self._has_header:
            self._has_header = True
            self._writer.add(self._header)
            if self._saved_map and (self.last_ns is None or not self.inherited_folder):
                self._writer.add(self._saved_map)
        self._writer.add(backend_input)
        self.last_ns = backend_input.estimate.t_ns

    def save(self, backend: TimedBackend) -> Path | None:
        """Write the run so far, and return its folder; None if there is nothing to write.

        If the backend has missed a part, the result comes from the log.
        """
        if self.last_ns == self._saved_ns:
            return self._saved_in
        is_log_complete = self._writer.flush()
        if self.is_backend_complete:
            result = backend.result()
        elif is_log_complete:
            result = self._replayed()
        else:
            self._save_part(backend)
        folder = self._claim()
        folder.write(result, title=folder.path.name, run_id=self._header.run_id)
        self._saved_ns = int(result.online.t_ns[-1])
        self._saved_in = folder.path.resolve()
        return self._saved_in

    def close(self) -> bool:
        """Close the log, and remove it if the results hold all of it. Return whether they do."""
        self._writer.close()
        is_saved = self._saved_ns == self.last_ns
        if is_saved and self._saved_in:
            remove_log(self._saved_in / FILE_NAME)
        return is_saved

    def _replayed(self) -> Result:
        log = FlightLog(self._claim().path / FILE_NAME)
        header = log.header()
        if header is None or log.last_ns() is None:
            raise InputError(f"{log.path} is damaged")
        return replay_log(log, header)

    def _save_part(self, backend: TimedBackend) -> NoReturn:
        """Write the backend's part of the run to a folder of its own, and raise InputError.

        For when neither the backend nor the log has the whole run.
        """
        folder = self._partial_folder or RunFolder(self._out, self._config, "number")
        self._partial_folder = folder
        folder.write(backend.result(), title=folder.path.name, complete=False)
        raise InputError(
            f"the flight log has a gap, so {folder.path} has only a part of the run; "
            f"`mcvo recover {self._out}` writes what the log has"
        )

    def _claim(self) -> RunFolder:
        """Return the run's folder, which the first call claims."""
        with self._claim_lock:
            if self._folder is None and self.inherited_folder:
                self._folder = RunFolder(self.inherited_folder, self._config, "replace")
            elif self._folder is None:
                self._folder = RunFolder(self._out, self._config, "number")
            return self._folder

    def _log_path(self) -> Path:
        try:
            return self._claim().path / FILE_NAME
        except InputError as error:
            raise OSError(str(error)) from None


def _earlier_records(out: Path, run_id: int) -> tuple[Path | None, int | None]:
    """Return the folder with a log of this run, if any, and the last stamp logged or saved."""
    saved_ns = None
    for folder in reversed(numbered_folders(out)):
        log = FlightLog(folder / FILE_NAME)
        try:
            header = log.header() if log.path.is_file() else None
            if header and header.run_id == run_id:
                return folder, log.last_ns()
        except (InputError, OSError):
            continue
        saved_ns = saved_ns or saved_until_ns(folder, run_id)
    return None, saved_ns
