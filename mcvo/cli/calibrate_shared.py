"""What the calibration commands share: choices of parameters, progress, and the results."""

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

_WORST_FIT_PX = 4.0


@dataclass(frozen=True)
class Destination:
    """Where a camchain and its report go. It is checked at once, not after minutes of work."""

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
        """Another one beside this."""
        return Destination(self.path.with_stem(f"{self.path.stem}-{number}"), self.force)

    def deliver(
        self, outcome: CalibrationResult, command: str, source: Path, warnings: Sequence[str]
    ) -> None:
        """Write both files, and print the estimates."""
        findings = outcome.findings()
        report = self.path.with_suffix(".html")
        if not findings.residuals.rms < _WORST_FIT_PX:
            raise InputError(
                f"the calibration misses the images by {findings.residuals.rms:.1f} px RMS, so "
                "none is written; check the lenses, the cameras' order and what is fixed"
            )
        outcome.write(self.path, command)
        title = f"Calibration of the {command} from {source.resolve().name}"
        write_atomically(report, calibration_report(title, findings, warnings))
        for group, estimates in findings.groups():
            print(f"{group:<16}{'value':>16}{'std':>14}{'change':>12}")
            for estimate in estimates:
                print("  {:<14}{:>16}{:>14}{:>12}".format(estimate.name, *estimate.cells))
        rows = findings.headlines | {"Camchain": str(self.path), "Report": str(report)}
        print("\n".join(f"{label:<18}{text}" for label, text in rows.items()))
        for note in findings.notes:
            print(f"{'Note':<18}{note}")


def parse_choices(
    fix: Sequence[str] | None, free: Sequence[str] | None, priors: Sequence[str] | None
) -> list[tuple[str, float]]:
    """In the order in which they overrule each other: --free, then --prior, then --fix."""
    choices = [(name, FREE) for name in free or ()]
    for text in priors or ():
        name, _, value = text.partition("=")
        if (sigma := parse_number(value)) is None or sigma <= 0:
            raise InputError(f"--prior {text}: write NAME=SIGMA, such as cam1.rotation=0.1")
        choices.append((name, sigma))
    return choices + [(name, FIXED) for name in fix or ()]


def say(step: str) -> None:
    """Show the step that begins."""
    print(step, file=sys.stderr, flush=True)


def excerpt(
    measurements: Iterable[Measurement], skip: float, duration: float | None
) -> Iterator[Measurement]:
    """The images of a span of time, and the other sensors up to its end."""
    first_ns = None
    for measurement in measurements:
        if isinstance(measurement, Frame):
            first_ns = measurement.t_ns if first_ns is None else first_ns
            seconds = (measurement.t_ns - first_ns) / 1e9 - skip
            if duration is not None and seconds > duration:
                return
            if seconds < 0:
                continue
        yield measurement
