"""All checks together, run beside the tracker on its input and its output."""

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
"""Nanoseconds. The first warnings come after this long, even if the rig has not moved."""
_STEREO_SETS = 3
"""The number of frame sets that are matched for the stereo check, as matching is costly."""
_STEREO_EVERY_NS = 10**9
"""Nanoseconds between those frame sets, so that they show different views."""
_STILL_S = 1.5
"""Seconds of steps that are measured while the rig is at rest, for the IMU's checks."""
_MOVING_S = 3.0
"""Seconds of steps that are measured in motion by default, after which the checks stop."""
_MOVING_PX = 1.5
"""Pixels per frame. The rig counts as moving once a quarter of the tracks have more flow."""
_IMU_SAMPLES = 20_000
"""The most IMU samples that are kept, which bounds the memory while the rig is at rest."""


class Inspector:
    """Checks the measurements and the tracker's results as they come, and collects `warnings`.

    It examines the first seconds, and the first `moving_s` seconds in motion, whenever those come.
    From then on it only keeps stamps. If `add` gets no images, the `StreamChecks` are left out. In
    `real_time` it does a small part of its work with each frame set, so that none is delayed, and
    the warnings come some sets later.
    """

    def __init__(
        self, rig: Rig, config: Config, moving_s: float = _MOVING_S, real_time: bool = False
    ) -> None:
        self._real_time = real_time
        self._pending_tasks = deque[Iterator[None]]()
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
        self._moving = False
        self._opening_checked = False
        self._done = False
        self._problems: dict[tuple[str, str], str] = {}

    @property
    def warnings(self) -> list[str]:
        """The problems so far, a line each."""
        return list(self._problems.values())

    @property
    def has_imu_samples(self) -> bool:
        """Whether any IMU samples have been added."""
        return bool(self._imu_ns)

    def add(self, measurement: Measurement) -> None:
        """Add a measurement as it arrives."""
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
        """Add a frame set and its tracks."""
        if self._first_ns is None:
            self._first_ns = frame_set.t_ns
        if not self._done:
            self._sample_stereo(frame_set)
            self._add_step(tracked)
        opening_is_due = (
            not self._opening_checked and frame_set.t_ns - self._first_ns >= _OPENING_NS
        )
        is_finished = not self._done and self._moving and self._measured_s >= self._moving_s
        if opening_is_due or is_finished:
            self._pending_tasks.append(self._record_problems(self._current_findings()))
            self._opening_checked = True
            self._done = is_finished
        self._run_tasks(to_completion=not self._real_time)

    def update_warnings(self) -> None:
        """Bring the `warnings` up to date, as at the end of a recording."""
        self._pending_tasks.append(self._record_problems(self._current_findings()))
        self._run_tasks(to_completion=True)

    def findings(self) -> list[Finding]:
        """Return the result of every check on the data so far."""
        self._run_tasks(to_completion=True)
        return [*self._stream_findings(), *self._calibration_findings()]

    def _run_tasks(self, to_completion: bool) -> None:
        """Advance the pending tasks, which are generators: by one step, or until all are done."""
        while self._pending_tasks:
            for _ in self._pending_tasks[0]:
                if not to_completion:
                    return
            self._pending_tasks.popleft()

    def _current_findings(self) -> Iterator[Finding]:
        return chain(self._stream_findings(), () if self._done else self._calibration_findings())

    @property
    def _measured_s(self) -> float:
        return sum(step.seconds for step in self._steps)

    def _sample_stereo(self, frame_set: FrameSet) -> None:
        """Queue a set for the stereo check if one is due; an incomplete one only if overdue."""
        due_ns = self._stereo_due_ns or frame_set.t_ns
        self._stereo_due_ns = due_ns
        is_complete = all(image is not None for image in frame_set.images)
        wait_ns = 0 if is_complete else _STEREO_EVERY_NS // 2
        if len(self._stereo) < _STEREO_SETS and frame_set.t_ns >= due_ns + wait_ns:
            self._pending_tasks.append(self._stereo.add_incrementally(frame_set))
            self._stereo_due_ns = frame_set.t_ns + _STEREO_EVERY_NS

    def _add_step(self, tracked: TrackedSet) -> None:
        """Measure the motion since the last set. Steps at rest are dropped once the rig moves."""
        if not self._moving and _is_moving(tracked):
            self._moving = True
            self._steps = []
        if self._before and (self._moving or self._measured_s < _STILL_S):
            self._steps.append(measure_step(self._rig, self._before, tracked))
        self._before = tracked

    def _stream_findings(self) -> Iterator[Finding]:
        stamps = self.streams.stamps
        if len(stamps):
            yield from self.streams.findings()
            if self._imu_ns:
                yield from timing.check_imu(np.unique(self._imu_ns), stamps)

    def _calibration_findings(self) -> Iterator[Finding]:
        stereo = list(self._stereo.findings())
        yield from stereo
        yield from check_overlap(self._rig)
        # A pair that fails the stereo check measures a wrong motion, so its steps are left out.
        faulty = {finding.where for finding in stereo if finding.is_problem}
        names = [pair_name(self._rig, pair.first, pair.second) for pair in self._rig.pairs]
        steps = [
            replace(step, motions={p: m for p, m in step.motions.items() if names[p] not in faulty})
            for step in self._steps
        ]
        yield from check_mounts(self._rig, steps, self._moving)
        if self._rig.imu:
            inertial_filter = MotionModel(self._rig, self._config.imu).filter
            yield from check_imu(self._rig.imu, inertial_filter, list(self._samples), steps)

    def _record_problems(self, findings: Iterable[Finding]) -> Iterator[None]:
        """Keep the first problem of each check and subject, pausing after each finding."""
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


def _is_moving(tracked: TrackedSet) -> bool:
    flow = np.linalg.norm(tracked.tracks.flow, axis=1)
    return bool(len(flow)) and bool(np.mean(flow > _MOVING_PX) > 0.25)
