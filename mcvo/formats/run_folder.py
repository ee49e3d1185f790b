"""The folder that a run leaves: claimed before the run, written after it, read by other tools."""

import json
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count, takewhile
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ValidationError

import mcvo
from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.formats.atomic import write_atomically
from mcvo.formats.config_file import config_text
from mcvo.formats.flight_log import FILE_NAME as FLIGHT_LOG
from mcvo.formats.frame_table import FrameTable, frame_table_text, read_frame_table
from mcvo.formats.geojson import geojson_text
from mcvo.formats.maps import write_map
from mcvo.formats.point_cloud import point_cloud_text
from mcvo.formats.rigs import load_rig, write_camchain
from mcvo.formats.text.decoding import read_text
from mcvo.formats.trajectories import write_trajectory
from mcvo.geometry.trajectory import Trajectory
from mcvo.report import run_report
from mcvo.report.accuracy import run_evaluations
from mcvo.result import Result, State
from mcvo.rig import Rig
from mcvo.self_calibration import CalibratedRig, SensorModel
from mcvo.self_calibration.changes import CameraChange, camera_changes

FORMAT_VERSION = 1
"""The version of summary.json, and of the folder as a whole."""
FILES = (
    "config.yaml",
    "online.tum",
    "trajectory.tum",
    "frames.csv",
    "map.ply",
    "summary.json",
    "report.html",
)
REFINED_RIG = "refined-rig.yaml"


class Summary(BaseModel):
    """summary.json. docs/results.md explains the keys."""

    format_version: int
    mcvo_version: str
    complete: bool
    frame_sets: int
    tracked: int
    states: dict[str, int]
    missing_images: tuple[int, ...] = ()
    keyframes: int
    loop_closures: int
    path_length_m: float
    cpu_ms_per_frame_set: float
    cpu_ms_by_stage: dict[str, float]
    cpu_ms_to_pose_p95: float
    cpu_ms_per_keyframe: float
    georeferenced: bool = False
    georeferenced_ns: int | None = None
    localized_ns: int | None = None
    origin: tuple[float, float, float] | None = None
    rmse_m: dict[str, float] | None = None
    warnings: tuple[str, ...]
    calibration: tuple[CameraChange, ...] | None = None
    run_id: int | None = None
    last_ns: int | None = None


class RunFolder:
    """A folder that is known to be writable, and that no other run will take.

    If `path` holds a run, `if_taken` chooses between an error, the first free one of path-2,
    path-3 and so on, and replacing that run. Close it, or use `with`, so that a run that wrote
    nothing leaves nothing.
    """

    def __init__(
        self,
        path: Path,
        config: Config,
        if_taken: Literal["refuse", "number", "replace"] = "refuse",
    ) -> None:
        self.path = path
        self._config = config
        self._created: list[Path] = []
        self._rig_path: Path | None = None
        try:
            for number in count(2):
                is_claimed = self._claim()
                if is_claimed or if_taken == "replace":
                    break
                if if_taken == "refuse":
                    raise InputError(_taken_message(path))
                self.path = Path(f"{path if path.name else path.resolve()}-{number}")
        except OSError as error:
            self.close()
            cause = "it is a file" if self.path.is_file() else error.strerror
            raise InputError(f"cannot write to {self.path}: {cause}; name another folder") from None

    def write(
        self,
        result: Result,
        truth: Trajectory | None = None,
        title: str = "mcvo run",
        complete: bool = True,
        run_id: int | None = None,
    ) -> Summary:
        """Write every file, the trajectories first. A later call replaces them all.

        `run_id` is that of the run's flight log.
        """
        self._created = []
        write_trajectory(self.path / "online.tum", result.online)
        write_trajectory(self.path / "trajectory.tum", result.smoothed)
        write_atomically(self.path / "config.yaml", config_text(self._config))
        write_atomically(self.path / "frames.csv", frame_table_text(result))
        geojson = self.path / "trajectory.geojson"
        if result.origin:
            write_atomically(geojson, geojson_text(result.smoothed, result.states, result.origin))
        else:
            geojson.unlink(missing_ok=True)
        cloud = point_cloud_text(result.points, result.smoothed.positions)
        write_atomically(self.path / "map.ply", cloud)
        self._write_map(result)
        result = self._write_refined_rig(result)
        summary = summarize(result, truth, complete=complete)
        summary.run_id = run_id
        content = json.dumps(summary.model_dump(exclude_none=True), indent=2)
        write_atomically(self.path / "summary.json", content + "\n")
        write_atomically(self.path / "report.html", run_report(result, truth, title))
        return summary

    def close(self) -> None:
        """Remove the files and folders that the claim created, unless a result was written."""
        for path in self._created:
            with suppress(OSError):
                if path.is_dir():
                    path.rmdir()
                else:
                    path.unlink()
        self._created = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write_map(self, result: Result) -> None:
        """Write the result's map, or delete that of the run that this one replaces.

        A map that was this run's input is left alone if the run never localized in it.
        """
        path = self.path / "map.npz"
        input_map = Path(self._config.loops.map).expanduser().resolve()
        is_input = self._config.loops.map and input_map in (path.resolve(), self.path.resolve())
        if is_input and result.localized_ns is None:
            return
        if result.map:
            write_map(path, result.map)
        else:
            path.unlink(missing_ok=True)

    def _write_refined_rig(self, result: Result) -> Result:
        """Write the refined calibration, under a numbered name if the run's rig file has the usual.

        Return the result, in that case with a warning.
        """
        log = result.calibration
        if log is None:
            return result
        if self._rig_path is None:
            self._rig_path = self.path / REFINED_RIG
            if _describes(self._rig_path, log.rig):
                numbered = (self.path / f"refined-rig-{number}.yaml" for number in count(2))
                self._rig_path = next(path for path in numbered if not path.exists())
        write_camchain(self._rig_path, CalibratedRig(SensorModel(log.rig), log.final).as_rig())
        if self._rig_path.name == REFINED_RIG:
            return result
        line = f"{REFINED_RIG} is this run's rig file and is kept; see {self._rig_path.name}"
        return replace(result, warnings=(*result.warnings, line))

    def _claim(self) -> bool:
        """Try to claim the folder by creating config.yaml, which only one run can do."""
        folders = [self.path, *self.path.parents]
        self._created = list(takewhile(lambda folder: not folder.exists(), folders))
        self.path.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=self.path).close()
        if run_files(self.path):
            return False
        try:
            with (self.path / "config.yaml").open("x") as file:
                self._created.insert(0, self.path / "config.yaml")
                file.write(config_text(self._config))
        except FileExistsError:
            return False
        return True


def run_files(folder: Path) -> list[str]:
    """Return the names of the files in a folder that a run writes."""
    names = (*FILES, "map.npz", REFINED_RIG, FLIGHT_LOG)
    return [name for name in names if (folder / name).exists()]


def numbered_folders(path: Path) -> list[Path]:
    """Return those of path, path-2, path-3 and so on that exist, in that order."""
    first = path if path.name else path.resolve()
    folders = {}
    with suppress(OSError):
        if path.is_dir():
            folders[1] = path
        for sibling in first.parent.iterdir():
            match = re.fullmatch(rf"{re.escape(first.name)}-([2-9]|[1-9][0-9]+)", sibling.name)
            if match and sibling.is_dir():
                folders[int(match[1])] = sibling
    return [folders[number] for number in sorted(folders)]


def folders_with_flight_log(path: Path) -> list[Path]:
    """Return those of `numbered_folders` that hold a flight log."""
    logged = []
    for folder in numbered_folders(path):
        with suppress(OSError):
            if (folder / FLIGHT_LOG).is_file():
                logged.append(folder)
    return logged


def saved_until_ns(folder: Path, run_id: int) -> int | None:
    """Return the time of the last frame set saved in a folder.

    Return None unless the folder has all its files and they belong to the run `run_id`.
    """
    try:
        summary = _read_summary(folder / "summary.json")
        is_complete = all((folder / name).exists() for name in FILES)
    except (InputError, OSError):
        return None
    return summary.last_ns if is_complete and summary.run_id == run_id else None


def _taken_message(path: Path) -> str:
    """Return the error message for a folder that holds an earlier run."""
    present = run_files(path)
    if FLIGHT_LOG in present:
        return (
            f"{path} holds the {FLIGHT_LOG} of an earlier run, which `mcvo recover {path}` reads; "
            "name another folder, or add --force"
        )
    return (
        f"{path} holds files of an earlier run ({', '.join(present)}); "
        "name another folder, or add --force"
    )


def _describes(path: Path, rig: Rig) -> bool:
    """Return whether a calibration file that a run wrote is the one that `rig` was loaded from."""
    try:
        written = load_rig(path).cameras if path.is_file() else ()
    except InputError:
        return False
    return any(
        saved.lens == loaded.lens
        and (saved.sigmas is None) == (loaded.sigmas is None)
        and np.allclose(saved.T_body_cam, loaded.T_body_cam, rtol=0, atol=1e-9)
        for saved, loaded in zip(written, rig.cameras, strict=False)
    )


def summarize(result: Result, truth: Trajectory | None = None, complete: bool = True) -> Summary:
    """Compute the figures of a run. A truth that does not fit the run becomes a warning."""
    states = Counter(result.states)
    stages = {name: float(np.sum(ms)) / max(len(ms), 1) for name, ms in result.cpu_ms.items()}
    to_pose = sum((ms for name, ms in result.cpu_ms.items() if name != "backend"), np.zeros(1))
    backend = zip(result.online.t_ns, result.cpu_ms.get("backend", ()), strict=False)
    keyframes = set(result.keyframes.t_ns)
    at_keyframes = [ms for t_ns, ms in backend if t_ns in keyframes] or [0.0]
    evaluations, notes = run_evaluations(result, truth)
    changes = None
    log = result.calibration
    if log:
        changes = tuple(camera_changes(CalibratedRig(SensorModel(log.rig), log.steady)))
    return Summary(
        format_version=FORMAT_VERSION,
        mcvo_version=mcvo.__version__,
        complete=complete,
        frame_sets=len(result.online),
        tracked=states[State.TRACKING] + states[State.DEGRADED],
        states={state.value: states[state] for state in State},
        missing_images=result.missing_images,
        keyframes=len(result.keyframes),
        loop_closures=len(result.loops),
        path_length_m=round(result.smoothed.length, 3),
        cpu_ms_per_frame_set=round(sum(stages.values()), 3),
        cpu_ms_by_stage={name: round(ms, 3) for name, ms in stages.items()},
        cpu_ms_to_pose_p95=round(float(np.quantile(to_pose if len(to_pose) else 0.0, 0.95)), 3),
        cpu_ms_per_keyframe=round(float(np.median(at_keyframes)), 3),
        georeferenced=result.georeferenced,
        georeferenced_ns=result.georeferenced_ns,
        localized_ns=result.localized_ns,
        origin=result.origin,
        rmse_m={name: evaluation.rmse for name, evaluation in evaluations.items()} or None,
        warnings=(*result.warnings, *notes),
        calibration=changes,
        last_ns=int(result.online.t_ns[-1]) if len(result.online) else None,
    )


@dataclass(frozen=True)
class SavedRun:
    """The summary and the poses that a run's folder holds."""

    summary: Summary
    frames: FrameTable


def read_run(folder: Path) -> SavedRun:
    """Read the summary and the poses from a run's folder."""
    path = folder / "summary.json"
    if not path.is_file():
        is_killed = (folder / FLIGHT_LOG).is_file()
        advice = f"run `mcvo recover {folder}`" if is_killed else "name the --out folder of a run"
        raise InputError(f"{folder} has no summary.json; {advice}")
    summary = _read_summary(path)
    frames = read_frame_table(folder / "frames.csv")
    if len(frames.states) != summary.frame_sets:
        raise InputError(
            f"{folder}: frames.csv has {len(frames.states)} rows, but summary.json counts "
            f"{summary.frame_sets} frame sets; use the files as one run wrote them"
        )
    return SavedRun(summary, frames)


def _read_summary(path: Path) -> Summary:
    try:
        content: Any = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    version = content.get("format_version") if isinstance(content, dict) else None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version is {version!r:.40}, but this mcvo reads {FORMAT_VERSION}"
        )
    try:
        return Summary.model_validate(content)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"{path}: {problem['loc'][0]}: {problem['msg']}") from None
