"""The whole estimator in one process: capture, tracking, resection and backend in a row."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mcvo.backend import Backend
from mcvo.backend.inputs import MAX_READINGS, BackendInput, SensorMeasurement
from mcvo.capture import Assembler
from mcvo.capture.stamp_filter import StampFilter
from mcvo.config import Config
from mcvo.measurements import Frame, FrameSet, ImuSample, Measurement
from mcvo.messages import Estimate, Resected, TrackedSet
from mcvo.resection import Resection
from mcvo.result import Result, SavedMap, Snapshot
from mcvo.rig import Rig
from mcvo.tracking import Tracker
from mcvo.warmup import warm_up

_SNAPSHOTS = 3


class Pipeline:
    """Feed it measurements in the order of their arrival. The same input gives the same output."""

    def __init__(
        self, rig: Rig, config: Config | None = None, saved: SavedMap | None = None
    ) -> None:
        self._config = config = config or Config()
        self._capture = Assembler(rig, config.capture)
        self._given_tracks = StampFilter[TrackedSet]()
        self._tracker = Tracker(rig, config)
        self._resection = Resection(rig, config)
        self._backend = Backend(rig, config, saved)
        self._tracker.set_calibration(self._resection.calibration)
        self._cpu_ms: dict[str, list[float]] = defaultdict(list)
        self._snapshots: list[Snapshot] = []
        self._sets = 0
        self._snapshot_every = 1
        self.callbacks: list[Callable[[FrameSet, TrackedSet], None]] = []
        """Each is shown every frame set with its tracks."""
        self.on_backend_input: Callable[[BackendInput], None] | None = None
        """Is given all that the backend gets, as for a flight log."""
        self._readings: deque[SensorMeasurement] = deque(maxlen=MAX_READINGS)
        warm_up()

    def add(self, measurement: Measurement | TrackedSet) -> list[Estimate]:
        """Take a measurement, and return the estimates of the frame sets that it completes.

        Tracks from elsewhere may stand in for the images.
        """
        if isinstance(measurement, TrackedSet):
            return [self._estimate(tracked) for tracked in self._given_tracks.add(measurement)]
        if isinstance(measurement, Frame):
            return [self._process(frame_set) for frame_set in self._capture.add(measurement)]
        if isinstance(measurement, ImuSample):
            if self._config.imu.enabled:
                for stage in (self._tracker, self._resection, self._backend):
                    stage.add_imu(measurement)
                self._readings.append(measurement)
        elif self._config.gnss.enabled:
            self._backend.add_gnss(measurement)
            self._readings.append(measurement)
        return []

    def finish(self) -> Result:
        """Process what is still waiting, and smooth the whole flight."""
        for frame_set in self._capture.flush():
            self._process(frame_set)
        for tracked in self._given_tracks.flush():
            self._estimate(tracked)
        whole = min(map(len, self._cpu_ms.values()), default=0)  # A stage may have raised.
        cpu_ms = {stage: np.array(times[:whole]) for stage, times in self._cpu_ms.items()}
        return replace(
            self._backend.result(),
            cpu_ms=cpu_ms,
            missing_images=tuple(c.missing for c in self._capture.counts),
            snapshots=tuple(self._snapshots),
        )

    def _process(self, frame_set: FrameSet) -> Estimate:
        with self._timed("tracking"):
            tracked = self._tracker.track(frame_set)
        for look in (self._keep_snapshot, *self.callbacks):
            look(frame_set, tracked)
        return self._estimate(tracked)

    def _estimate(self, tracked: TrackedSet) -> Estimate:
        with self._timed("resection"):
            resected = self._resection.locate(tracked)
            self._tracker.drop(resected.rejected)
        self._pass_on(resected)
        with self._timed("backend"):
            for update in self._backend.add(resected.estimate, resected.keyframe):
                self._resection.apply(update)
            self._tracker.set_calibration(self._resection.calibration)
        return resected.estimate

    def _pass_on(self, resected: Resected) -> None:
        """Before the backend works, so that a log holds an input at which it fails."""
        if self.on_backend_input:
            cpu_ms = {stage: ms[-1] for stage, ms in self._cpu_ms.items() if stage != "backend"}
            readings = tuple(self._readings)
            given = BackendInput(resected.estimate, resected.keyframe, readings, cpu_ms)
            self.on_backend_input(given)
        self._readings.clear()

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = time.process_time()
        yield
        self._cpu_ms[stage].append(1e3 * (time.process_time() - start))

    def _keep_snapshot(self, frame_set: FrameSet, tracked: TrackedSet) -> None:
        """A few frame sets for the report, evenly spread however long the flight turns out."""
        self._sets += 1
        if self._sets % self._snapshot_every == 0:
            tracks = tracked.tracks
            self._snapshots.append(
                Snapshot(frame_set, tracks.cameras, tracks.ids, tracks.pixels, tracks.flow)
            )
        if len(self._snapshots) > _SNAPSHOTS:
            self._snapshots = self._snapshots[1::2]
            self._snapshot_every = 2 * self._snapshot_every
