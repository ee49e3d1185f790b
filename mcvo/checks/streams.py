"""What can be checked without a calibration: stamps, image sizes and exposure."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from mcvo.checks import timing
from mcvo.checks.exposure import check_exposure, levels
from mcvo.checks.findings import Finding, FindingFactory
from mcvo.core.arrays import Floats, Ints
from mcvo.measurements import Frame
from mcvo.rig import Camera, Rig

MAX_STAMPS = 100_000
"""The most stamps that are kept of each sensor, which bounds the memory of a long run."""
_EXPOSURE_EVERY = 5
"""Images between samples of the exposure, so that the samples span more than a moment."""
_EXPOSURE_SAMPLES = 9
"""The number of a camera's images whose median levels decide the exposure check."""


class StreamChecks:
    """Collects each camera's stamps, its image size, and the grey levels of its first images."""

    def __init__(self, rig: Rig | None) -> None:
        self._cameras = dict(enumerate(rig.cameras)) if rig else {}
        self._stamps: dict[int, list[int]] = defaultdict(list, {c: [] for c in self._cameras})
        self._levels: dict[int, list[Floats]] = defaultdict(list)
        self._sizes: dict[int, tuple[int, ...]] = {}

    @property
    def stamps(self) -> Ints:
        """The stamps, in nanoseconds, of the camera that sent the most images."""
        return np.array(max(self._stamps.values(), key=len, default=[]), np.int64)

    def add(self, frame: Frame) -> None:
        """Add an image."""
        camera = self._cameras.get(frame.camera)
        stamps = self._stamps[frame.camera]
        if (
            len(stamps) % _EXPOSURE_EVERY == 0
            and len(self._levels[frame.camera]) < _EXPOSURE_SAMPLES
        ):
            self._levels[frame.camera].append(levels(frame.image, camera.mask if camera else None))
        if len(stamps) < MAX_STAMPS:
            stamps.append(frame.t_ns + (camera.time_shift_ns if camera else 0))
        if frame.camera not in self._sizes or not self.fits(frame):
            self._sizes[frame.camera] = frame.image.shape[::-1]

    def fits(self, frame: Frame) -> bool:
        """Return whether an image has the size of its calibration."""
        camera = self._cameras.get(frame.camera)
        return camera is None or frame.image.shape == (camera.height, camera.width)

    def findings(self) -> Iterator[Finding]:
        """Yield the findings on each camera's timing, image size and exposure."""
        names = {
            c: self._cameras[c].name if self._cameras else f"cam{c}" for c in sorted(self._stamps)
        }
        stamps = {name: np.unique(np.array(self._stamps[c], np.int64)) for c, name in names.items()}
        if stamps:
            yield from timing.check_cameras(stamps)
        for index, (width, height) in sorted(self._sizes.items()):
            yield _check_size(
                FindingFactory("Image size", names[index]), width, height, self._cameras.get(index)
            )
        for index, samples in sorted(self._levels.items()):
            yield check_exposure(names[index], samples)


def _check_size(report: FindingFactory, width: int, height: int, camera: Camera | None) -> Finding:
    if camera is None or (width, height) == (camera.width, camera.height):
        return report.ok(f"{width} x {height}")
    text = f"the images are {width} x {height}, but calibrated as {camera.width} x {camera.height}"
    if (height, width) == (camera.width, camera.height):
        return report.problem(f"{text}; the resolution is written as width, then height")
    if abs(width / camera.width - height / camera.height) < 0.005:
        return report.problem(
            f"{text}; if they were scaled or binned, multiply the resolution, the focal lengths "
            f"and the centre by {width / camera.width:.4g}"
        )
    return report.problem(f"{text}; use the calibration of this camera in this mode")
