"""The work of `mcvo recover`: finding the logs, and choosing where the results go."""

from dataclasses import replace
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from mcvo.cli.replay import print_figures
from mcvo.cli.terminal import WarningLog
from mcvo.cli.warmup import warm_up_with_progress
from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.formats.flight_log import FILE_NAME, FlightLog, Header, is_being_written
from mcvo.formats.flight_log.replay import replay_log
from mcvo.formats.run_folder import (
    RunFolder,
    folders_with_flight_log,
    numbered_folders,
    run_files,
    saved_until_ns,
)
from mcvo.result import Result

_SUBFOLDER = "recovered"


def folders_with_logs(path: Path) -> list[Path]:
    """Return those of path, path-2, ... that hold a flight log. `path` may also be the log."""
    if path.name == FILE_NAME and path.is_file():
        return [path.parent]
    logged = folders_with_flight_log(path)
    if logged:
        return logged
    folders = numbered_folders(path)
    if any((folder / "summary.json").is_file() for folder in folders):
        raise InputError(f"{path} has its results and no {FILE_NAME}; there is nothing to recover")
    problem = f"has no {FILE_NAME}" if folders else "is no folder"
    raise InputError(f"{path} {problem}; name the --out folder of the run that was killed")


def recover_folder(path: Path, out: Path | None) -> None:
    """Write and print the results of one log, unless that has been done."""
    log = FlightLog(path / FILE_NAME)
    if is_being_written(log.path):
        raise InputError(f"{path}: the run is still going; end it with Ctrl-C, which saves it")
    header = log.header()
    last_ns = log.last_ns()
    if last_ns is None:
        raise InputError(f"{log.path} holds no whole frame set, so there is nothing to recover")
    if header is None:
        raise InputError(f"{log.path}: its first record, with the rig, is damaged; copy it again")
    candidates = numbered_folders(out) if out else [path, *numbered_folders(path / _SUBFOLDER)]
    for earlier in candidates:
        saved_ns = saved_until_ns(earlier, header.run_id)
        if saved_ns is not None and saved_ns >= last_ns:
            print(f"{earlier} already has all that {log.path} holds")
            return
    with _claim(path, out, header.config()) as folder:
        result = _replay(log, header, last_ns)
        line = f"recovered from the flight log, which ends after {len(result.online):,} frame sets"
        result = replace(result, warnings=(*result.warnings, line))
        title = path.resolve().name
        summary = folder.write(result, title=title, complete=False, run_id=header.run_id)
    WarningLog().add(*summary.warnings)
    print_figures(summary, folder.path)


def _claim(path: Path, out: Path | None, config: Config) -> RunFolder:
    """Claim the output folder: `out` if it is given, and otherwise the log's own.

    A subfolder is used if the log's folder holds results, of an earlier save or an earlier run.
    """
    if out:
        return RunFolder(out, config, "number")
    try:
        if set(run_files(path)) - {FILE_NAME, "config.yaml"}:
            return RunFolder(path / _SUBFOLDER, config, "number")
        return RunFolder(path, config, "replace")
    except InputError as error:
        raise InputError(f"{error} with --out") from None


def _replay(log: FlightLog, header: Header, last_ns: int) -> Result:
    """Replay a log through a new backend, with a progress bar."""
    warm_up_with_progress()
    first_ns: int | None = None
    with Progress(console=Console(stderr=True, soft_wrap=True), refresh_per_second=2) as bar:
        task = bar.add_task("Recovering")

        def show(t_ns: int) -> None:
            nonlocal first_ns
            if first_ns is None:
                first_ns = t_ns
            bar.update(task, completed=t_ns - first_ns + 1, total=last_ns - first_ns + 1)

        return replay_log(log, header, show)
