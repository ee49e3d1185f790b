"""All checks together, as an onlooker beside the tracker."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from mcvo.capture import Assembler
from mcvo.checks import timing
from mcvo.checks.findings import Finding, FindingFactory, pair_name
from mcvo.checks.imu import check_imu
from mcvo.checks.mounts import check_mounts
from mcvo.checks.overlap import check_overlap
from mcvo.checks.steps import FrameStep, measure_step
from mcvo.checks.stereo import StereoCheck
from mcvo.checks.streams import MAX_STAMPS, StreamChecks
from mcvo.config import Config
from mcvo.measurements import Frame, FrameSet, ImuSample, Measurement
from mcvo.messages import TrackedSet
from mcvo.resection.motion_model import MotionModel
from mcvo.rig import Rig
from mcvo.tracking import Tracker

_OPENING_NS = 3 * 10**9
_STEREO_SETS = 3
_STEREO_EVERY_NS = 10**9
_STILL_S = 1.5
_MOVING_S = 3.0
_MOVING_PX = 1.5
"""The flow that a quarter of the tracks must exceed."""
_IMU_SAMPLES = 20_000


class Inspector:
    """Show it the measurements and the tracker's results, and read its `warnings` as they grow.

    It looks at the first seconds, and at the first `moving_s` seconds in motion, whenever those
    come. From then on it only keeps stamps. Shown no single images, it leaves out what `StreamChecks`
    checks. In `real_time` it does a small piece of its work with each frame set, so that none is
    held up, and the warnings come some sets later.
    """

    def __init__(
        self, rig: Rig, config: Config, moving_s: float = _MOVING_S, real_time: bool = False
    ) -> None:
        self._real_time = real_time
        self._chores = deque[Iterator[None]]()
        self._rig = rig
        self._config = config
        self._moving_s = moving_s
        self.streams = StreamChecks(rig)
        self._stereo = StereoCheck(rig)
        self._first_ns: int | None = None
        self._stereo_due_ns: int | None = None
        self._samples: deque[ImuSample] = deque(maxlen=_IMU_SAMPLES)
        self._imu_ns: list[int] = []
        self._steps: list[FrameStep] = []
        self._before: TrackedSet | None = None
        self._moving = self._opened = self._done = False
        self._problems: dict[tuple[str, str], str] = {}

    @property
    def warnings(self) -> list[str]:
        """The problems so far, a line each."""
        return list(self._problems.values())

    @property
    def has_imu_samples(self) -> bool:
        """Whether any have been shown."""
        return bool(self._imu_ns)

    def add(self, measurement: Measurement) -> None:
        """Take a measurement as it arrives."""
        if isinstance(measurement, Frame):
            self.streams.add(measurement)
        elif isinstance(measurement, ImuSample) and self._config.imu.enabled:
            if len(self._imu_ns) < MAX_STAMPS:
                self._imu_ns.append(measurement.t_ns)
            is_later = not self._samples or measurement.t_ns > self._samples[-1].t_ns
            if (
                is_later
                and not self._done
                and np.isfinite(measurement.gyro + measurement.accel).all()
            ):
                self._samples.append(measurement)

    def add_tracks(self, frame_set: FrameSet, tracked: TrackedSet) -> None:
        """Take a frame set, and what the tracker made of it."""
        self._first_ns = frame_set.t_ns if self._first_ns is None else self._first_ns
        if not self._done:
            self._sample(frame_set)
            self._step(tracked)
        opens = not self._opened and frame_set.t_ns - self._first_ns >= _OPENING_NS
        ends = not self._done and self._moving and self._stepped_s >= self._moving_s
        if opens or ends:
            self._chores.append(self._warn(self._news()))
            self._opened = True
            self._done = ends
        self._work(all_of_it=not self._real_time)

    def update_warnings(self) -> None:
        """Bring the `warnings` up to date, as at the end of a recording."""
        self._chores.append(self._warn(self._news()))
        self._work(all_of_it=True)

    def findings(self) -> list[Finding]:
        """The result of every check, on what has been seen so far."""
        self._work(all_of_it=True)
        return [*self._of_streams(), *self._of_calibration()]

    def _work(self, all_of_it: bool) -> None:
        while self._chores:
            for _ in self._chores[0]:
                if not all_of_it:
                    return
            self._chores.popleft()

    def _news(self) -> Iterator[Finding]:
        return chain(self._of_streams(), () if self._done else self._of_calibration())

    @property
    def _stepped_s(self) -> float:
        return sum(step.seconds for step in self._steps)

    def _sample(self, frame_set: FrameSet) -> None:
        """A set that lacks a camera is used only once a whole one is overdue."""
        due_ns = self._stereo_due_ns = self._stereo_due_ns or frame_set.t_ns
        whole = all(image is not None for image in frame_set.images)
        wait_ns = 0 if whole else _STEREO_EVERY_NS // 2
        if len(self._stereo) < _STEREO_SETS and frame_set.t_ns >= due_ns + wait_ns:
            self._chores.append(self._stereo.add_slowly(frame_set))
            self._stereo_due_ns = frame_set.t_ns + _STEREO_EVERY_NS

    def _step(self, tracked: TrackedSet) -> None:
        if not self._moving and _moves(tracked):
            self._moving = True
            self._steps = []
        if self._before and (self._moving or self._stepped_s < _STILL_S):
            self._steps.append(measure_step(self._rig, self._before, tracked))
        self._before = tracked

    def _of_streams(self) -> Iterator[Finding]:
        if len(stamps := self.streams.stamps):
            yield from self.streams.findings()
            yield from timing.check_imu(np.unique(self._imu_ns), stamps) if self._imu_ns else ()

    def _of_calibration(self) -> Iterator[Finding]:
        yield from (stereo := list(self._stereo.findings()))
        yield from check_overlap(self._rig)
        faulty = {finding.where for finding in stereo if finding.is_problem}
        names = [pair_name(self._rig, pair.first, pair.second) for pair in self._rig.pairs]
        steps = [
            replace(step, motions={p: m for p, m in step.motions.items() if names[p] not in faulty})
            for step in self._steps
        ]
        yield from check_mounts(self._rig, steps, self._moving)
        if self._rig.imu:
            navigator = MotionModel(self._rig, self._config.imu).filter
            yield from check_imu(self._rig.imu, navigator, list(self._samples), steps)

    def _warn(self, findings: Iterable[Finding]) -> Iterator[None]:
        for finding in findings:
            if finding.is_problem:
                self._problems.setdefault((finding.check, finding.where), str(finding))
            yield


def inspect(
    measurements: Iterable[Measurement], rig: Rig | None, config: Config | None = None
) -> list[Finding]:
    """Track all the measurements, and check them. Without a rig, only the images are checked."""
    config = config or Config()
    if rig is None:
        streams = StreamChecks(None)
        for frame in measurements:
            if isinstance(frame, Frame):
                streams.add(frame)
        return [
            *streams.findings(),
            FindingFactory("Stereo", "rig").note("not checked: no calibration"),
        ]
    inspector = Inspector(rig, config, moving_s=np.inf)
    assembler = Assembler(rig, config.capture)
    tracker = Tracker(rig, config)
    for measurement in measurements:
        inspector.add(measurement)
        if isinstance(measurement, Frame) and inspector.streams.fits(measurement):
            for frame_set in assembler.add(measurement):
                inspector.add_tracks(frame_set, tracker.track(frame_set))
    for frame_set in assembler.flush():
        inspector.add_tracks(frame_set, tracker.track(frame_set))
    return inspector.findings()


def _moves(tracked: TrackedSet) -> bool:
    flow = np.linalg.norm(tracked.tracks.flow, axis=1)
    return bool(len(flow)) and bool(np.mean(flow > _MOVING_PX) > 0.25)
