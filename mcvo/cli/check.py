"""`mcvo check`: what is wrong with a recording or its calibration."""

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
            log.tell(recording.choices)
            findings = inspect(_between(recording, start, seconds, path), recording.rig)
            log.add(*recording.warnings)
    print("\n".join(_table(findings)))
    problems = sum(finding.is_problem for finding in findings)
    print(f"\n{problems or 'No'} problem{'s' * (problems != 1)} found.")
    raise typer.Exit(int(problems > 0))


def _between(
    measurements: "Iterable[Measurement]", start: float, seconds: float, path: Path
) -> "Iterator[Measurement]":
    """What arrives in a span of time. The first image's camera keeps it, as clocks may differ."""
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
            images += isinstance(measurement, Frame)
            yield measurement
    if not images:
        raise InputError(f"{path} lasts {elapsed:.1f} s; choose a --start before its end")


def _table(findings: "list[Finding]") -> Iterator[str]:
    """Findings by check, with the problems last, where the eye lands."""
    checks = list(dict.fromkeys(finding.check for finding in findings))
    width = max((len(finding.where) for finding in findings), default=0)
    for f in sorted(findings, key=lambda f: (f.is_problem, checks.index(f.check))):
        yield f"{f.verdict.value:<8} {f.check:<12} {f.where:<{width}}  {f.text}"
