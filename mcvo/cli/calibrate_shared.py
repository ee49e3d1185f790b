"""Shared by the calibration commands: parameter choices, progress lines and result files."""

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mcvo.calibration.adjustment.parameter_mask import FIXED, FREE
from mcvo.calibration.result import CalibrationResult
from mcvo.errors import InputError
from mcvo.formats.atomic import write_atomically
from mcvo.formats.text.decoding import parse_number
from mcvo.measurements import Frame, Measurement
from mcvo.report.calibration import calibration_report

_MAX_RMS_PX = 4.0
"""The RMS reprojection error, in pixels, from which a calibration counts as failed."""


@dataclass(frozen=True)
class Destination:
    """The path of a camchain and its report, checked before the minutes of work begin."""

    path: Path
    force: bool

    def __post_init__(self) -> None:
        if self.path.suffix.lower() not in (".yaml", ".yml") or self.path.is_dir():
            raise InputError(f"--out {self.path}: name a file that ends in .yaml")
        if self.path.exists() and not self.force:
            raise InputError(f"{self.path} exists; name another file, or add --force")
        folder = next(parent for parent in self.path.resolve().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"--out {self.path}: cannot write into {folder}")

    def numbered(self, number: int) -> "Destination":
        """Return the destination NAME-`number`.yaml beside this one."""
        return Destination(self.path.with_stem(f"{self.path.stem}-{number}"), self.force)

    def write_result(
        self, result: CalibrationResult, command: str, source: Path, warnings: Sequence[str]
    ) -> None:
        """Write the camchain and its report, and print the estimates."""
        summary = result.summary()
        report = self.path.with_suffix(".html")
        if not summary.residuals.rms < _MAX_RMS_PX:
            raise InputError(
                f"the reprojection error is {summary.residuals.rms:.1f} px RMS, so "
                "none is written; check the lenses, the cameras' order and what is fixed"
            )
        result.write(self.path, command)
        title = f"Calibration of the {command} from {source.resolve().name}"
        write_atomically(report, calibration_report(title, summary, warnings))
        for group, estimates in summary.groups():
            print(f"{group:<16}{'value':>16}{'std':>14}{'change':>12}")
            for estimate in estimates:
                print("  {:<14}{:>16}{:>14}{:>12}".format(estimate.name, *estimate.cells))
        rows = summary.headlines | {"Camchain": str(self.path), "Report": str(report)}
        print("\n".join(f"{label:<18}{text}" for label, text in rows.items()))
        for note in summary.notes:
            print(f"{'Note':<18}{note}")


def parse_choices(
    fix: Sequence[str] | None, free: Sequence[str] | None, priors: Sequence[str] | None
) -> list[tuple[str, float]]:
    """Return (name, sigma) pairs in rising precedence: --free, then --prior, then --fix."""
    choices = [(name, FREE) for name in free or ()]
    for text in priors or ():
        name, _, value = text.partition("=")
        sigma = parse_number(value)
        if sigma is None or sigma <= 0:
            raise InputError(f"--prior {text}: write NAME=SIGMA, such as cam1.rotation=0.1")
        choices.append((name, sigma))
    return choices + [(name, FIXED) for name in fix or ()]


def print_step(step: str) -> None:
    """Print the name of the step that begins to stderr."""
    print(step, file=sys.stderr, flush=True)


def select_time_span(
    measurements: Iterable[Measurement], skip: float, duration: float | None
) -> Iterator[Measurement]:
    """Yield the images of `duration` s after `skip` s, and all other data up to their end."""
    first_ns = None
    for measurement in measurements:
        if isinstance(measurement, Frame):
            if first_ns is None:
                first_ns = measurement.t_ns
            seconds = (measurement.t_ns - first_ns) / 1e9 - skip
            if duration is not None and seconds > duration:
                return
            if seconds < 0:
                continue
        yield measurement
