"""Group the cameras' images into frame sets by their stamps."""

from collections import deque
from dataclasses import dataclass, field
from statistics import median

from mcvo.capture.phases import CameraPhases
from mcvo.config import CaptureConfig
from mcvo.core.arrays import Image
from mcvo.measurements import Frame, FrameSet
from mcvo.rig import Rig

_MAX_OPEN_SETS = 32
"""The most frame sets that may wait at once, which bounds the memory that their images take."""
_MISSING_UNTIL_DEAD = 3
"""Consecutive sets without a camera, after which it is not waited for. Fewer may be mere drops."""
_FAR_AHEAD_NS = 500_000_000
"""The shortest jump of the stamps, in nanoseconds, that must be confirmed by the next image."""
_FAR_AHEAD_PERIODS = 5
"""The same limit in frame periods, so that the intervals of a slow camera are not jumps."""
_PERIOD_HISTORY = 15
"""Frame intervals, of all cameras together, whose median is the period despite a few drops."""
_MAX_TOLERANCE_PERIODS = 0.4
"""The cap on the tolerance in frame periods. Below a half, it keeps successive exposures apart."""


def is_far_ahead(interval_ns: float, period_ns: float) -> bool:
    """Return whether a stamp is so far past the previous one that it may be wrong."""
    return interval_ns > max(_FAR_AHEAD_NS, _FAR_AHEAD_PERIODS * period_ns)


@dataclass
class CameraCounts:
    """Statistics of one camera's images."""

    received: int = 0
    late: int = 0
    """Images dropped for an outlier stamp, or because their set was released or had one already."""
    missing: int = 0
    """Sets released without this camera's image."""
    missing_in_a_row: int = 0
    newest_ns: int | None = None


@dataclass
class _OpenSet:
    """A frame set that is still waiting for images. Both dictionaries are keyed by camera."""

    t_ns: int
    stamps: dict[int, int] = field(default_factory=dict)
    images: dict[int, Image] = field(default_factory=dict)


class Assembler:
    """Release frame sets in time order, each as soon as no more of its images can be expected.

    A set stops waiting for a camera that has sent a later image, or after `patience_ms`. A camera
    that has missed several sets in a row counts as dead, and delays nothing until it sends again.
    A set stamped far ahead waits for the next image, which shows whether its stamp was an outlier.
    Cameras without a common trigger are grouped by their `CameraPhases`.
    Sets are stamped on the IMU's clock, with Kalibr's time shift applied.
    """

    def __init__(self, rig: Rig, config: CaptureConfig) -> None:
        self._rig = rig
        self._config = config
        self.counts = [CameraCounts() for _ in rig.cameras]
        self._open: list[_OpenSet] = []
        self._released_ns: int | None = None
        self._last_cameras: set[int] = set()
        self._phases = CameraPhases(len(rig.cameras), config.patience_ms * 1e6 / 2)
        self._slots_ns = [0] * len(rig.cameras)
        """By camera, the time of the set to which its newest image was assigned."""
        self._periods: deque[int] = deque(maxlen=_PERIOD_HISTORY)
        """Recent intervals between two images of one camera, in nanoseconds."""

    def add(self, frame: Frame) -> list[FrameSet]:
        """Add an image, and return the sets that are ready."""
        camera = self._rig.cameras[frame.camera]
        counts = self.counts[frame.camera]
        camera.check_size(frame.image)
        t_ns = frame.t_ns + camera.time_shift_ns
        counts.received += 1
        patience_ns = self._config.patience_ms * 1e6
        if counts.newest_ns is not None and counts.newest_ns - t_ns > patience_ns:
            self._drop_future_images(frame.camera, t_ns)
        if counts.newest_ns is None or t_ns > counts.newest_ns:
            if counts.newest_ns is not None:
                self._periods.append(t_ns - counts.newest_ns)
            counts.newest_ns = t_ns
            counts.missing_in_a_row = 0
        slot_ns = self._phases.slot(frame.camera, t_ns, self._tolerance_ns)
        if t_ns == counts.newest_ns:
            self._slots_ns[frame.camera] = slot_ns
        is_inserted = self._insert(frame, t_ns, slot_ns)
        if not is_inserted:
            counts.late += 1
        ready = []
        while self._open and self._is_ready(self._open[0]):
            if self._is_stray(self._open[0]):
                stray = self._open.pop(0)
                for index in stray.images:
                    self.counts[index].late += 1
            else:
                ready.append(self._release())
        return ready

    def flush(self) -> list[FrameSet]:
        """Release all waiting sets, at the end of a recording or after a timeout."""
        return [self._release() for _ in range(len(self._open))]

    @property
    def is_waiting(self) -> bool:
        """Whether `flush` would release a set."""
        return bool(self._open)

    @property
    def _tolerance_ns(self) -> float:
        """The largest difference between the stamps of images that count as simultaneous."""
        limit = self._config.tolerance_ms * 1e6
        if not self._periods:
            return limit
        return min(limit, _MAX_TOLERANCE_PERIODS * median(self._periods))

    def _insert(self, frame: Frame, t_ns: int, slot_ns: int) -> bool:
        """Put an image into its set. Return False if it is too late, or a duplicate."""
        if self._released_ns is not None and slot_ns <= self._released_ns + self._tolerance_ns:
            return False
        open_set = min(
            self._open, key=lambda candidate: abs(candidate.t_ns - slot_ns), default=None
        )
        if open_set is None or abs(open_set.t_ns - slot_ns) > self._tolerance_ns:
            open_set = _OpenSet(slot_ns)
            self._open = sorted([*self._open, open_set], key=lambda candidate: candidate.t_ns)
        if frame.camera in open_set.images:
            return False
        open_set.stamps[frame.camera] = t_ns
        open_set.images[frame.camera] = frame.image
        return True

    def _drop_future_images(self, camera: int, after_ns: int) -> None:
        """Drop a camera's images stamped after `after_ns`, which would time out all other sets."""
        for waiting in self._open:
            if waiting.stamps.get(camera, after_ns) > after_ns:
                del waiting.stamps[camera]
                del waiting.images[camera]
                self.counts[camera].late += 1
        self._open = [waiting for waiting in self._open if waiting.images]
        self.counts[camera].newest_ns = None

    def _is_ready(self, oldest: _OpenSet) -> bool:
        """Return whether the oldest set has timed out, or can expect no further image."""
        if oldest is self._open[-1] and self._is_far_ahead(oldest.t_ns):
            return False
        waited_ms = (self._open[-1].t_ns - oldest.t_ns) / 1e6
        if waited_ms > self._config.patience_ms or len(self._open) > _MAX_OPEN_SETS:
            return True
        return all(
            camera in oldest.images
            or counts.missing_in_a_row >= _MISSING_UNTIL_DEAD
            or (counts.newest_ns is not None and self._slots_ns[camera] > oldest.t_ns + 1)
            for camera, counts in enumerate(self.counts)
        )

    def _is_stray(self, candidate: _OpenSet) -> bool:
        """Return whether a set has only cameras that expose between sets, at an unknown phase."""
        if (
            self._released_ns is None
            or not self._periods
            or candidate.images.keys() & self._last_cameras
        ):
            return False
        min_interval_ns = min(0.95 * min(self._periods), 0.65e6 * self._config.patience_ms)
        return candidate.t_ns - self._released_ns < min_interval_ns

    def _is_far_ahead(self, t_ns: int) -> bool:
        if self._released_ns is None or len(self._periods) < 3:
            return False
        return is_far_ahead(t_ns - self._released_ns, median(self._periods))

    def _release(self) -> FrameSet:
        """Remove the oldest set, and stamp it with the time of its first on-time camera."""
        oldest = self._open.pop(0)
        for camera, counts in enumerate(self.counts):
            if camera not in oldest.images:
                counts.missing += 1
                counts.missing_in_a_row += 1
        on_time = [
            camera
            for camera, t_ns in oldest.stamps.items()
            if abs(t_ns - oldest.t_ns) <= self._tolerance_ns
        ]
        t_ns = oldest.stamps[min(on_time)] if on_time else oldest.t_ns
        if self._released_ns is not None:
            t_ns = max(t_ns, self._released_ns + 1)
        self._released_ns = t_ns
        self._last_cameras = set(oldest.images)
        cameras = range(len(self.counts))
        delays_ns = tuple(oldest.stamps.get(camera, t_ns) - t_ns for camera in cameras)
        images = tuple(oldest.images.get(camera) for camera in cameras)
        return FrameSet(t_ns, images, delays_ns if any(delays_ns) else ())
