"""`mcvo check`: find problems in a recording or its calibration."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from mcvo.errors import InputError

if TYPE_CHECKING:
    from mcvo.checks import Finding
    from mcvo.measurements import Measurement

_RIG = "The calibration; by default the one in or beside INPUT. May be repeated."
_MIN_IMAGES = 12
"""The fewest images to read, so that a short span or a slow camera leaves some to check."""


def check(
    path: Annotated[Path, Argument(metavar="INPUT", help="A bag or a data set folder.")],
    rig: Annotated[list[Path] | None, Option(metavar="FILE", help=_RIG)] = None,
    start: Annotated[float, Option(min=0, help="Seconds to skip, until the rig moves.")] = 0.0,
    seconds: Annotated[float, Option(min=0.1, help="How many seconds to read.")] = 6.0,
) -> None:
    """Read a few seconds and name what is wrong. The exit status is 1 if anything is."""
    from mcvo.cli.terminal import WarningLog
    from mcvo.formats.recordings import open_recording, read_frames
    from mcvo.formats.rigs.finding import NoCalibration

    with WarningLog() as log:
        from mcvo.checks import inspect

        try:
            recording = open_recording(path, rig_files=rig or ())
        except NoCalibration as error:
            if rig:
                raise
            log.add(str(error))
            findings = inspect(_between(read_frames(path), start, seconds, path), None)
        else:
            log.print_info(recording.choices)
            findings = inspect(_between(recording, start, seconds, path), recording.rig)
            log.add(*recording.warnings)
    print("\n".join(_table(findings)))
    problems = sum(finding.is_problem for finding in findings)
    noun = "problem" if problems == 1 else "problems"
    print(f"\n{problems or 'No'} {noun} found.")
    raise typer.Exit(int(problems > 0))


def _between(
    measurements: "Iterable[Measurement]", start: float, seconds: float, path: Path
) -> "Iterator[Measurement]":
    """Yield the measurements from `start` to `start + seconds`, counted from the first image.

    Time is measured by the first image's camera, because the cameras' clocks may differ.
    """
    from mcvo.measurements import Frame

    first = None
    elapsed = 0.0
    images = 0
    for measurement in measurements:
        if isinstance(measurement, Frame):
            first = first or measurement
            # Should that camera stop, the others end the span, unless they are on another clock.
            since = (measurement.t_ns - first.t_ns) / 1e9
            if measurement.camera == first.camera or elapsed < since < elapsed + 1:
                elapsed = since
        if elapsed > start + seconds and images >= _MIN_IMAGES:
            return
        if elapsed >= start:
            if isinstance(measurement, Frame):
                images += 1
            yield measurement
    if not images:
        raise InputError(f"{path} lasts {elapsed:.1f} s; choose a --start before its end")


def _table(findings: "list[Finding]") -> Iterator[str]:
    """Yield a line for each finding, grouped by check. Problems come last, to be seen first."""
    checks = list(dict.fromkeys(finding.check for finding in findings))
    width = max((len(finding.where) for finding in findings), default=0)
    for finding in sorted(findings, key=lambda each: (each.is_problem, checks.index(each.check))):
        columns = f"{finding.verdict.value:<8} {finding.check:<12} {finding.where:<{width}}"
        yield f"{columns}  {finding.text}"
