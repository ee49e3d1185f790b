"""Group the cameras' images into frame sets by their stamps."""

from collections import deque
from dataclasses import dataclass, field
from statistics import median

from mcvo.capture.phases import Phases
from mcvo.config import CaptureConfig
from mcvo.core.arrays import Image
from mcvo.measurements import Frame, FrameSet
from mcvo.rig import Rig

_MAX_OPEN_SETS = 32
_MISSES_UNTIL_DEAD = 3
_FAR_AHEAD_NS = 500_000_000
_FAR_AHEAD_PERIODS = 5


def is_far_ahead(interval_ns: float, period_ns: float) -> bool:
    """Whether a stamp is so far past the one before that it may be wrong."""
    return interval_ns > max(_FAR_AHEAD_NS, _FAR_AHEAD_PERIODS * period_ns)


@dataclass
class CameraCounts:
    """What became of one camera's images."""

    received: int = 0
    late: int = 0
    """Dropped for a wild stamp, or because their set had gone or had this camera's image."""
    missing: int = 0
    """Sets that went without this camera."""
    missing_in_a_row: int = 0
    newest_ns: int | None = None


@dataclass
class _OpenSet:
    t_ns: int
    stamps: dict[int, int] = field(default_factory=dict)
    images: dict[int, Image] = field(default_factory=dict)


class Assembler:
    """Releases frame sets in time order, each as soon as no more of its images can be expected.

    A camera is not waited for once it has sent a later image, or when patience has run out. One
    that has missed several sets in a row counts as dead and delays nothing until it sends again.
    A set stamped far ahead waits for the next image, which shows whether its stamp was wild.
    Cameras without a common trigger are grouped by their `Phases`.
    Sets are stamped on the IMU's clock, with Kalibr's time shift applied.
    """

    def __init__(self, rig: Rig, config: CaptureConfig) -> None:
        self._rig = rig
        self._config = config
        self.counts = [CameraCounts() for _ in rig.cameras]
        self._open: list[_OpenSet] = []
        self._released_ns: int | None = None
        self._last_cameras: set[int] = set()
        self._phases = Phases(len(rig.cameras), config.patience_ms * 1e6 / 2)
        self._slots_ns = [0] * len(rig.cameras)
        """Of each camera's newest image."""
        self._periods: deque[int] = deque(maxlen=15)

    def add(self, frame: Frame) -> list[FrameSet]:
        """Take an image, and return the sets that are ready."""
        camera = self._rig.cameras[frame.camera]
        counts = self.counts[frame.camera]
        camera.check_size(frame.image)
        t_ns = frame.t_ns + camera.time_shift_ns
        counts.received += 1
        if (
            counts.newest_ns is not None
            and counts.newest_ns - t_ns > self._config.patience_ms * 1e6
        ):
            self._withdraw(frame.camera, t_ns)
        if counts.newest_ns is None or t_ns > counts.newest_ns:
            if counts.newest_ns is not None:
                self._periods.append(t_ns - counts.newest_ns)
            counts.newest_ns = t_ns
            counts.missing_in_a_row = 0
        slot_ns = self._phases.slot(frame.camera, t_ns, self._tolerance_ns)
        if t_ns == counts.newest_ns:
            self._slots_ns[frame.camera] = slot_ns
        if not self._file(frame, t_ns, slot_ns):
            counts.late += 1
        ready = []
        while self._open and self._is_ready(self._open[0]):
            if self._is_stray(self._open[0]):
                for index in self._open.pop(0).images:
                    self.counts[index].late += 1
            else:
                ready.append(self._release())
        return ready

    def flush(self) -> list[FrameSet]:
        """All sets that are still waiting: for the end of a recording, or a timeout."""
        return [self._release() for _ in range(len(self._open))]

    @property
    def is_waiting(self) -> bool:
        """Whether `flush` would release a set."""
        return bool(self._open)

    @property
    def _tolerance_ns(self) -> float:
        limit = self._config.tolerance_ms * 1e6
        return min(limit, 0.4 * median(self._periods)) if self._periods else limit

    def _file(self, frame: Frame, t_ns: int, slot_ns: int) -> bool:
        """Put an image in its set, if it is not too late for that."""
        if self._released_ns is not None and slot_ns <= self._released_ns + self._tolerance_ns:
            return False
        home = min(self._open, key=lambda candidate: abs(candidate.t_ns - slot_ns), default=None)
        if home is None or abs(home.t_ns - slot_ns) > self._tolerance_ns:
            home = _OpenSet(slot_ns)
            self._open = sorted([*self._open, home], key=lambda candidate: candidate.t_ns)
        if frame.camera in home.images:
            return False
        home.stamps[frame.camera] = t_ns
        home.images[frame.camera] = frame.image
        return True

    def _withdraw(self, camera: int, after_ns: int) -> None:
        """Drop images stamped far ahead of their successor; they would use up all patience."""
        for waiting in self._open:
            if waiting.stamps.get(camera, after_ns) > after_ns:
                del waiting.stamps[camera], waiting.images[camera]
                self.counts[camera].late += 1
        self._open = [waiting for waiting in self._open if waiting.images]
        self.counts[camera].newest_ns = None

    def _is_ready(self, oldest: _OpenSet) -> bool:
        if oldest is self._open[-1] and self._is_far_ahead(oldest.t_ns):
            return False
        waited_ms = (self._open[-1].t_ns - oldest.t_ns) / 1e6
        if waited_ms > self._config.patience_ms or len(self._open) > _MAX_OPEN_SETS:
            return True
        return all(
            camera in oldest.images
            or counts.missing_in_a_row >= _MISSES_UNTIL_DEAD
            or (counts.newest_ns is not None and self._slots_ns[camera] > oldest.t_ns + 1)
            for camera, counts in enumerate(self.counts)
        )

    def _is_stray(self, candidate: _OpenSet) -> bool:
        """Whether it has only cameras that expose between the sets, at a phase not yet known."""
        if (
            self._released_ns is None
            or not self._periods
            or candidate.images.keys() & self._last_cameras
        ):
            return False
        soon_ns = min(0.95 * min(self._periods), 0.65e6 * self._config.patience_ms)
        return candidate.t_ns - self._released_ns < soon_ns

    def _is_far_ahead(self, t_ns: int) -> bool:
        if self._released_ns is None or len(self._periods) < 3:
            return False
        return is_far_ahead(t_ns - self._released_ns, median(self._periods))

    def _release(self) -> FrameSet:
        done = self._open.pop(0)
        for camera, counts in enumerate(self.counts):
            if camera not in done.images:
                counts.missing += 1
                counts.missing_in_a_row += 1
        on_time = [
            c for c, t_ns in done.stamps.items() if abs(t_ns - done.t_ns) <= self._tolerance_ns
        ]
        t_ns = done.stamps[min(on_time)] if on_time else done.t_ns
        if self._released_ns is not None:
            t_ns = max(t_ns, self._released_ns + 1)
        self._released_ns = t_ns
        self._last_cameras = set(done.images)
        cameras = range(len(self.counts))
        delays_ns = tuple(done.stamps.get(camera, t_ns) - t_ns for camera in cameras)
        return FrameSet(
            t_ns, tuple(map(done.images.get, cameras)), delays_ns if any(delays_ns) else ()
        )
