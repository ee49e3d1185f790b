"""Feed measurements to the pipeline and save the results, for `mcvo run` and `mcvo demo`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import typer

from mcvo.checks import Inspector
from mcvo.cli.run_log import RunLog
from mcvo.cli.terminal import WarningLog, deferred_signals, progress_bar
from mcvo.cli.warmup import warm_up_with_progress
from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.formats.maps import configured_map
from mcvo.formats.run_folder import RunFolder, Summary
from mcvo.geometry.trajectory import Trajectory
from mcvo.measurements import Measurement
from mcvo.pipeline import Pipeline
from mcvo.report.page import length
from mcvo.rig import Rig


@dataclass(frozen=True)
class ReplayInput:
    """A recording or a rendered flight. Its `truth` goes to the report, never to the pipeline."""

    title: str
    rig: Rig
    measurements: Iterable[Measurement]
    images: int
    """The number of images of all cameras together, for the progress bar."""
    truth: Trajectory | None = None
    warnings: Sequence[str] = ()
    """The source's warnings, which may grow while the measurements are read."""
    choices: Sequence[str] = ()
    """Lines that say which topics or folders are read, as in `Recording.choices`."""


def claim_folder(out: Path | None, name: str, config: Config, force: bool) -> RunFolder:
    """Claim the folder `out`, or else the first free one of out/NAME, out/NAME-2 and so on."""
    if out is None:
        return RunFolder(Path("out", name), config, "number")
    return RunFolder(out, config, "replace" if force else "refuse")


def replay(source: ReplayInput, config: Config, folder: RunFolder, log: WarningLog) -> None:
    """Run the pipeline, then write and print the results, even after a signal or an exception."""
    saved_map = configured_map(config.loops)
    log.print_info(source.choices)
    log.add(*source.warnings)
    warm_up_with_progress()
    pipeline = Pipeline(source.rig, config, saved_map)
    inspector = Inspector(source.rig, config)
    with (
        deferred_signals() as signals,
        RunLog(folder.path, source.rig, config, saved_map) as run_log,
    ):
        pipeline.on_backend_input = run_log.add
        try:
            _feed(pipeline, inspector, source, log=log, run_log=run_log, signals=signals)
        except Exception as error:
            fault = f"a fault ({error})"
            _save(pipeline, source, folder, log=log, run_log=run_log, stopped_by=fault)
            raise
        stopped_by = "a signal" if signals else None
        summary = _save(pipeline, source, folder, log=log, run_log=run_log, stopped_by=stopped_by)
    if signals:
        raise typer.Exit(128 + signals[0])
    if not summary or not summary.tracked:
        cause = _why_no_pose(source.rig, inspector.has_imu_samples)
        raise InputError(f"{source.title}: no pose could be estimated; {cause}")


def _why_no_pose(rig: Rig, has_imu_samples: bool) -> str:
    """Return advice for a run that estimated no pose."""
    advice = "check that the calibration is that of these images, and that they show texture"
    if rig.pairs:
        return advice
    motion = "move and change its speed" if has_imu_samples else "move"
    return f"a rig with no stereo pair must {motion}; if it did, {advice}"


def _feed(
    pipeline: Pipeline,
    inspector: Inspector,
    source: ReplayInput,
    log: WarningLog,
    run_log: RunLog,
    signals: list[int],
) -> None:
    """Pass every measurement to the pipeline and print new warnings. Stop at a signal."""
    pipeline.callbacks.append(inspector.add_tracks)
    with progress_bar(source.measurements, source.images, "Estimating") as measurements:
        for measurement in measurements:
            inspector.add(measurement)
            estimates = pipeline.add(measurement)
            if estimates:
                warnings = [warning for estimate in estimates for warning in estimate.warnings]
                log.add(*source.warnings, *inspector.warnings, *warnings, *run_log.warnings)
            elif source.warnings:
                log.add(*source.warnings)
            if signals:
                return
    inspector.update_warnings()
    log.add(*inspector.warnings)


def _save(
    pipeline: Pipeline,
    source: ReplayInput,
    folder: RunFolder,
    log: WarningLog,
    run_log: RunLog,
    stopped_by: str | None,
) -> Summary | None:
    """Finish the pipeline and write the run's files.

    `stopped_by` names what ended the run early. Return None if that came before any frame set.
    """
    result = pipeline.finish()
    if not len(result.online) and stopped_by:
        return None
    log.add(*source.warnings, *result.warnings)
    if stopped_by:
        log.add(f"stopped by {stopped_by} after {len(result.online):,} frame sets")
    result = replace(result, warnings=tuple(log.lines))
    run_log.close()
    try:
        summary = folder.write(
            result,
            truth=source.truth,
            title=source.title,
            complete=not stopped_by,
            run_id=run_log.header.run_id,
        )
    except OSError as error:
        advice = f"; with room, `mcvo recover {folder.path}` writes what the flight log holds"
        raise InputError(
            f"the results are not saved: {error.filename or folder.path}: {error.strerror}"
            + (advice if run_log.path.is_file() else "")
        ) from None
    run_log.remove()
    log.add(*summary.warnings)
    print_figures(summary, folder.path)
    return summary


def print_figures(summary: Summary, folder: Path) -> None:
    """Print a run's main figures and the path of its report."""
    rows = _figures(summary) | {"Report": str(folder / "report.html")}
    print("\n".join(f"{label:<16}{figure}" for label, figure in rows.items()))


def _figures(summary: Summary) -> dict[str, str]:
    states = ", ".join(f"{count:,} {state}" for state, count in summary.states.items() if count)
    rows = {
        "Frame sets": f"{summary.frame_sets:,} ({states or 'none'})",
        "Path": length(summary.path_length_m),
        "Keyframes": f"{summary.keyframes:,}",
        "Loop closures": f"{summary.loop_closures:,}",
        "CPU": f"{summary.cpu_ms_per_frame_set:.1f} ms per frame set",
    }
    moved = [change for change in summary.calibration or () if change.moved]
    if moved:
        rows["Cameras moved"] = ", ".join(
            f"{change.camera} by {change.rotation_deg:.2f} deg" for change in moved
        )
    if summary.origin:
        rows["Origin"] = "{:.8f}, {:.8f}, {:.3f} m".format(*summary.origin)
    if errors := summary.rmse_m:
        rows["Position RMSE"] = "; ".join(f"{length(rmse)} {name}" for name, rmse in errors.items())
    return rows
