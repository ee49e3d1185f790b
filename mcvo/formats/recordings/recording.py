"""The interface that bags and data set folders share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats.recordings.ordering import in_stamp_order
from mcvo.measurements import Frame, Measurement
from mcvo.rig import Rig


class Warnings(list[str]):
    """A list of one-line warnings that keeps only the first for each fault."""

    def __init__(self) -> None:
        super().__init__()
        self._faults = set[object]()

    def add(self, text: str, fault: object = None) -> None:
        """Add a warning, unless one with this text or this `fault` was added before."""
        if (fault or text) not in self._faults:
            self._faults.add(fault or text)
            self.append(" ".join(text.split()))


@dataclass(frozen=True)
class Source:
    """The sensors chosen from a bag or a folder, and a function that reads them from the start."""

    read: Callable[[], Iterator[Measurement]]
    frame_count: int
    has_imu: bool = False
    has_gnss: bool = False


class Recording:
    """The measurements of a bag or folder in order of arrival. It may be iterated repeatedly.

    Stamps are the sensors' own, with no time shift applied, and rise strictly for each sensor.
    """

    def __init__(
        self, path: Path, rig: Rig, source: Source, warnings: Warnings, choices: Sequence[str] = ()
    ) -> None:
        self.path = path
        self.rig = rig
        self.frame_count = source.frame_count
        """The number of images of all cameras together."""
        self.has_imu = source.has_imu
        self.has_gnss = source.has_gnss
        self.warnings = warnings
        """The warnings so far, which may grow while the recording is read."""
        self.choices = choices
        """Which topics or folders are read, and why the others are not: a line each."""
        self._source = source

    def __iter__(self) -> Iterator[Measurement]:
        names = [camera.name for camera in self.rig.cameras]
        any_frame = False
        for measurement in in_stamp_order(self._source.read(), names, self.warnings.add):
            any_frame = any_frame or isinstance(measurement, Frame)
            yield measurement
        if not any_frame:
            cause = self.warnings[-1] if self.warnings else "there is none"
            raise InputError(f"{self.path}: no image could be read: {cause}")
